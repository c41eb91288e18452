//! REST: a rule for each method and path, with amounts from a JSON body or a form.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::{Need, Step};
use crate::gateway::call::{Call, RelayedBody, is_json};
use crate::gateway::details::Description;
use crate::gateway::json::{Json, folded};
use crate::gateway::path::Path;
use crate::gateway::rules::{Rule, no_rule};
use crate::gateway::upstream::{Upstream, parameter_names};
use crate::gateway::{Gateway, currency, form, unsupported};
use crate::guard::Refusal;
use crate::guard::credential::single;
use crate::text::printable;

const MAX_PARTS: usize = 1_000;

pub async fn plan(
    gateway: &Gateway,
    upstream: &Upstream,
    call: &mut Call,
) -> Result<Step, Refusal> {
    let rule = gateway.rules.route(call.head.method.as_str(), &call.path)?;
    let rule = rule.ok_or_else(|| no_rule(&format!("{} {}", call.head.method, call.path)))?;
    check_query(gateway, rule, call.head.uri.query().unwrap_or_default()).await?;
    let need = if rule.reads_fields() {
        let fields = read_fields(call).await?;
        if fields.members().iter().any(|(name, _)| is_override(name)) {
            return Err(overridden());
        }
        let need = Need::of(gateway, rule, &fields).await?;
        need.bound_to(|| describe_target(call).with_fields("body", fields, rule))
    } else {
        let is_form = call
            .media_type()?
            .is_some_and(|kind| kind.contains("urlencoded"));
        if is_form && call.head.method == http::Method::POST {
            call.check_plain()?;
            if parameter_names(&call.bytes().await?).any(|name| is_override(&name)) {
                return Err(overridden());
            }
        }
        let need = Need::of(gateway, rule, &Json::Null).await?;
        match need.action.is_some() && !call.is_anonymous() {
            true => {
                let description = describe_unread_body(call).await?;
                need.bound_to(|| description)
            }
            false => need,
        }
    };
    Ok(Step::forward(upstream.below(&call.path), vec![need]))
}

async fn read_fields(call: &mut Call) -> Result<Json, Refusal> {
    let kind = call.media_type()?.unwrap_or_default();
    if is_json(&kind) {
        return call.json().await;
    }
    if kind == form::MEDIA_TYPE {
        call.check_plain()?;
        let bytes = call.bytes().await?;
        // Many services read JSON whatever its type, and `{"amount":9,"x":"&amount=1&"}` is both.
        if bytes
            .first()
            .is_none_or(|it| it.is_ascii_alphanumeric() || b"_%".contains(it))
        {
            return form::parse(&bytes);
        }
    }
    Err(unsupported(
        "the gateway must read this body, so it must be JSON or a form, with the Content-Type of what it is",
    ))
}

/// A last slash is left out, so that an approved call can follow a redirect that adds one.
fn describe_target(call: &Call) -> Description {
    let path = Path {
        segments: call.path.trimmed().to_vec(),
    };
    let path = Some(path.to_string()).filter(|path| !path.is_empty());
    let description = Description::default()
        .with_text("method", call.head.method.as_str())
        .with_text("path", path.unwrap_or("/".into()));
    match call.head.uri.query().filter(|query| !query.is_empty()) {
        Some(query) => description.with_text("query", query),
        None => description,
    }
}

/// A body that no rule reads may be anything, and none is refused for its form.
async fn describe_unread_body(call: &mut Call) -> Result<Description, Refusal> {
    let target = describe_target(call);
    if call.relayed_body == RelayedBody::Unseen {
        return Ok(target.with_text("body", "(the proxy sent none, so an approval fits any)"));
    }
    let Some(bytes) = call.bytes_unless_streaming().await? else {
        return Ok(target.with_unread("body"));
    };
    if bytes.is_empty() {
        return Ok(target);
    }
    let kind = call.media_type()?.unwrap_or_default();
    let parsed = match call.check_plain() {
        Ok(()) if is_json(&kind) => Json::parse(&bytes).ok(),
        Ok(()) if kind == form::MEDIA_TYPE => form::parse(&bytes).ok(),
        _ => None,
    };
    if let Some(parsed) = parsed {
        return Ok(target.with("body", parsed));
    }
    let headers = &call.head.headers;
    let content_type = single(headers, CONTENT_TYPE)?.unwrap_or_default();
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let target = codings.fold(target, |target, coding| target.binding(coding.as_bytes()));
    // Each sending of a multipart body has a new boundary.
    let boundary = content_type
        .split_once("boundary=")
        .filter(|_| kind.starts_with("multipart/"));
    let parts = boundary.and_then(|(before, boundary)| Some((before, parts_of(&bytes, boundary)?)));
    let Some((before, parts)) = parts else {
        return Ok(target
            .with_text("contentType", content_type)
            .with_bytes("body", &bytes));
    };
    let shown = parts
        .iter()
        .map(|part| Json::Text(String::from_utf8_lossy(part).trim().into()));
    let target = target
        .with_text("contentType", kind)
        .with("body", Json::List(shown.collect()));
    Ok(parts
        .into_iter()
        .fold(target.binding(before.as_bytes()), Description::binding))
}

/// A multipart body, cut at its delimiters. `None` if it is not plainly one.
fn parts_of<'a>(body: &'a [u8], boundary: &str) -> Option<Vec<&'a [u8]>> {
    let delimiter = format!("\n--{}", boundary.trim().trim_matches('"'));
    let body = body.strip_prefix(delimiter.trim_start().as_bytes())?;
    let ends = memchr::memmem::find_iter(body, &delimiter).take(MAX_PARTS);
    let (mut parts, mut start) = (Vec::new(), 0);
    for end in ends.chain([body.len()]) {
        parts.push(body.get(start..end)?);
        start = end + delimiter.len();
    }
    (parts.len() <= MAX_PARTS && !boundary.contains(';')).then_some(parts)
}

/// Rails, PHP and Spring merge the query with the body, so it may not name what the rule reads there.
async fn check_query(gateway: &Gateway, rule: &Rule, query: &str) -> Result<(), Refusal> {
    for name in parameter_names(query.as_bytes()) {
        if is_override(&name) {
            return Err(overridden());
        }
        let spellings = [
            Some(&*name),
            name.split(['[', ']', '.']).find(|part| !part.is_empty()),
        ]
        .map(|name| name.map(folded));
        let mut read = rule
            .pointers()
            .flat_map(|pointer| [pointer.steps.first(), pointer.steps.last()])
            .flatten();
        if read.any(|step| spellings.contains(&Some(folded(step)))) {
            let name = printable(&name, 100);
            return Err(Refusal::invalid(format!(
                "the query may not have `{name}`, which is read from the body"
            )));
        }
    }
    if query.is_empty() {
        return Ok(());
    }
    let pairs = query
        .split(';')
        .flat_map(|part| form_urlencoded::parse(part.as_bytes()));
    let parameters = pairs.map(|(name, value)| (name.into_owned(), Json::Text(value.into_owned())));
    let parameters = Json::Object(parameters.collect());
    currency::check(rule, &parameters, &gateway.guard).await
}

/// PHP reads `.method` and `[method` as `_method` too.
fn is_override(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_alphanumeric()) && folded(name) == "method"
}

fn overridden() -> Refusal {
    Refusal::invalid("the parameter _method is not allowed; use the real method")
}
