//! REST: a rule for each method and path, with amounts from a JSON body.

use super::{Need, Step};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::json::{Json, folded};
use crate::gateway::rules::{Rule, no_rule};
use crate::gateway::upstream::Upstream;
use crate::guard::Refusal;
use crate::text::printable;

pub async fn plan(
    gateway: &Gateway,
    upstream: &Upstream,
    call: &mut Call,
) -> Result<Step, Refusal> {
    let rule = gateway.rules.route(call.head.method.as_str(), &call.path)?;
    let rule = rule.ok_or_else(|| no_rule(&format!("{} {}", call.head.method, call.path)))?;
    check_parameters(rule, call.head.uri.query().unwrap_or_default().as_bytes())?;
    let mut fields = Json::Null;
    if rule.reads_fields() {
        fields = call.json().await?;
        if matches!(&fields, Json::Object(members) if members.iter().any(|(name, _)| is_override(name)))
        {
            return Err(overridden());
        }
    } else if call.head.method == http::Method::POST
        && call
            .media_type()?
            .is_some_and(|kind| kind.contains("urlencoded"))
    {
        call.check_plain()?;
        check_parameters(rule, &call.bytes().await?)?;
    }
    Ok(Step::forward(
        upstream.below(&call.path),
        vec![Need::of(gateway, rule, &fields).await?],
    ))
}

/// Rails, PHP and Spring merge the query with the body, so it may not name what the rule reads there.
fn check_parameters(rule: &Rule, encoded: &[u8]) -> Result<(), Refusal> {
    // Some servers also split at a semicolon.
    for (name, _) in encoded
        .split(|byte| *byte == b';')
        .flat_map(form_urlencoded::parse)
    {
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
    Ok(())
}

/// PHP reads `.method` and `[method` as `_method` too.
fn is_override(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_alphanumeric()) && folded(name) == "method"
}

fn overridden() -> Refusal {
    Refusal::invalid("the parameter _method is not allowed; use the real method")
}
