//! The REST adapter. Rules match the method and path, and read fields from a JSON or form body.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::{PlannedCall, RuleMatch};
use crate::gateway::call::{IncomingCall, RelayedBody, is_json};
use crate::gateway::details::CallDescription;
use crate::gateway::json::{LosslessJson, fold_name};
use crate::gateway::path::UrlPath;
use crate::gateway::rules::{GatewayRule, no_matching_rule};
use crate::gateway::upstream::{Upstream, parameter_names, parameters};
use crate::gateway::{Gateway, currency, form, unsupported_media_type};
use crate::guard::Refusal;
use crate::guard::credential::single_header;
use crate::text::printable;

const MAX_PARTS: usize = 1_000;

pub async fn plan(
    gateway: &Gateway,
    upstream: &Upstream,
    call: &mut IncomingCall,
) -> Result<PlannedCall, Refusal> {
    let rule = gateway
        .rules
        .find_by_route(call.head.method.as_str(), &call.path)?;
    let rule =
        rule.ok_or_else(|| no_matching_rule(&format!("{} {}", call.head.method, call.path)))?;
    check_query(gateway, rule, call.head.uri.query().unwrap_or_default()).await?;
    let rule_match = if rule.reads_fields() {
        let fields = read_fields(call).await?;
        if fields
            .members()
            .iter()
            .any(|(name, _)| is_method_override(name))
        {
            return Err(method_override_refusal());
        }
        let rule_match = RuleMatch::with_action_from(gateway, rule, &fields).await?;
        rule_match.with_description(|| describe_target(call).with_fields("body", fields, rule))
    } else {
        let is_form = call
            .media_type()?
            .is_some_and(|kind| kind.contains("urlencoded"));
        if is_form && call.head.method == http::Method::POST {
            call.require_plain_encoding()?;
            if parameter_names(&call.read_body().await?).any(|name| is_method_override(&name)) {
                return Err(method_override_refusal());
            }
        }
        let rule_match = RuleMatch::with_action_from(gateway, rule, &LosslessJson::Null).await?;
        match rule_match.action.is_some() && !call.is_anonymous() {
            true => {
                let description = describe_unread_body(call).await?;
                rule_match.with_description(|| description)
            }
            false => rule_match,
        }
    };
    Ok(PlannedCall::forward(
        upstream.join_path(&call.path),
        vec![rule_match],
    ))
}

async fn read_fields(call: &mut IncomingCall) -> Result<LosslessJson, Refusal> {
    let kind = call.media_type()?.unwrap_or_default();
    if is_json(&kind) {
        return call.read_json().await;
    }
    if kind == form::MEDIA_TYPE {
        call.require_plain_encoding()?;
        let bytes = call.read_body().await?;
        // Many services parse JSON whatever the `Content-Type`, and `{"amount":9,"x":"&amount=1&"}`
        // is valid as both. So a form must start like a name.
        if bytes
            .first()
            .is_none_or(|it| it.is_ascii_alphanumeric() || b"_%".contains(it))
        {
            return form::parse(&bytes);
        }
    }
    Err(unsupported_media_type(
        "the gateway must read this body, so it must be JSON or a form, with the Content-Type of what it is",
    ))
}

/// The trailing slash is dropped, so that an approval still applies after a redirect that adds one.
fn describe_target(call: &IncomingCall) -> CallDescription {
    let path = UrlPath {
        segments: call.path.trimmed().to_vec(),
    };
    let path = Some(path.to_string()).filter(|path| !path.is_empty());
    let description = CallDescription::default()
        .with_text("method", call.head.method.as_str())
        .with_text("path", path.unwrap_or("/".into()));
    match call.head.uri.query().filter(|query| !query.is_empty()) {
        Some(query) => description.with_text("query", query),
        None => description,
    }
}

/// Describes a body from which the rule reads no fields. Any format is accepted.
async fn describe_unread_body(call: &mut IncomingCall) -> Result<CallDescription, Refusal> {
    let target = describe_target(call);
    if call.relayed_body == RelayedBody::Omitted {
        return Ok(target.with_text("body", "(the proxy sent none, so an approval fits any)"));
    }
    let Some(bytes) = call.try_read_body().await? else {
        return Ok(target.with_unread("body"));
    };
    if bytes.is_empty() {
        return Ok(target);
    }
    let kind = call.media_type()?.unwrap_or_default();
    let parsed = match call.require_plain_encoding() {
        Ok(()) if is_json(&kind) => LosslessJson::parse(&bytes).ok(),
        Ok(()) if kind == form::MEDIA_TYPE => form::parse(&bytes).ok(),
        _ => None,
    };
    if let Some(parsed) = parsed {
        return Ok(target.with("body", parsed));
    }
    let headers = &call.head.headers;
    let content_type = single_header(headers, CONTENT_TYPE)?.unwrap_or_default();
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let target = codings.fold(target, |target, coding| {
        target.with_hash_of(coding.as_bytes())
    });
    // A client picks a new boundary each time it sends a multipart body, so hash only the parts.
    let boundary = content_type
        .split_once("boundary=")
        .filter(|_| kind.starts_with("multipart/"));
    let parts =
        boundary.and_then(|(before, boundary)| Some((before, split_multipart(&bytes, boundary)?)));
    let Some((before, parts)) = parts else {
        return Ok(target
            .with_text("contentType", content_type)
            .with_bytes("body", &bytes));
    };
    let shown = parts
        .iter()
        .map(|part| LosslessJson::Text(String::from_utf8_lossy(part).trim().into()));
    let target = target
        .with_text("contentType", kind)
        .with("body", LosslessJson::List(shown.collect()));
    Ok(parts.into_iter().fold(
        target.with_hash_of(before.as_bytes()),
        CallDescription::with_hash_of,
    ))
}

/// Splits a multipart body at its delimiters. `None` if it cannot be split unambiguously.
fn split_multipart<'a>(body: &'a [u8], boundary: &str) -> Option<Vec<&'a [u8]>> {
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

/// Refuses query parameters that could override the method, the currency or a field that the rule
/// reads. Rails, PHP and Spring merge the query with the body.
async fn check_query(gateway: &Gateway, rule: &GatewayRule, query: &str) -> Result<(), Refusal> {
    for name in parameter_names(query.as_bytes()) {
        if is_method_override(&name) {
            return Err(method_override_refusal());
        }
        let spellings = [
            Some(&*name),
            name.split(['[', ']', '.']).find(|part| !part.is_empty()),
        ]
        .map(|name| name.map(fold_name));
        let mut read = rule
            .pointers()
            .flat_map(|pointer| [pointer.steps.first(), pointer.steps.last()])
            .flatten();
        if read.any(|step| spellings.contains(&Some(fold_name(step)))) {
            let name = printable(&name, 100);
            return Err(Refusal::invalid(format!(
                "the query may not have `{name}`, which is read from the body"
            )));
        }
    }
    if query.is_empty() {
        return Ok(());
    }
    let members = parameters(query.as_bytes())
        .map(|(name, value)| (name.into_owned(), LosslessJson::Text(value.into_owned())));
    let fields = LosslessJson::Object(members.collect());
    currency::check_no_other_currency(rule, &fields, &gateway.guard).await
}

/// PHP reads `.method` and `[method` as `_method` too.
fn is_method_override(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_alphanumeric()) && fold_name(name) == "method"
}

fn method_override_refusal() -> Refusal {
    Refusal::invalid("the parameter _method is not allowed; use the real method")
}
