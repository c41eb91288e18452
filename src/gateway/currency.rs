//! Notices a call that names another currency than its rule would count the amount in.

use super::json::{Json, Pointer, folded};
use super::rules::{Rule, Text};
use crate::guard::{Guard, Refusal};
use crate::text::printable;

/// Folded names under which a currency stands beside its amount.
const NAMES: [&str; 8] = [
    "currency",
    "currencycode",
    "currencyid",
    "currencyiso",
    "currencyisocode",
    "isocurrencycode",
    "ccy",
    "cur",
];

/// A member that looks like the amount's currency.
struct Named<'a> {
    pointer: String,
    value: &'a str,
}

/// For a rule that reads an amount and no currency. With a fixed currency, only a plain
/// contradiction is refused, so fixing one is the way out when a member only looks like it.
pub async fn check(rule: &Rule, fields: &Json, guard: &Guard) -> Result<(), Refusal> {
    let (Some(amount), None | Some(Text::Fixed(_))) = (&rule.magnitude, &rule.currency) else {
        return Ok(());
    };
    let mut named = beside(amount, fields);
    let counted = match &rule.currency {
        Some(Text::Fixed(code)) => {
            named.retain(|it| is_code(it.value));
            code.clone()
        }
        _ => {
            anywhere(fields, &mut Vec::new(), &mut named);
            if named.is_empty() {
                return Ok(());
            }
            guard.0.client.discovery().await?.base_currency.clone()
        }
    };
    // Protobuf's enums are written `CURRENCY_USD`.
    let is_counted = |value: &str| {
        value
            .rsplit('_')
            .next()
            .is_some_and(|it| it.eq_ignore_ascii_case(&counted))
    };
    let Some(Named { pointer, value }) = named.iter().find(|it| !is_counted(it.value)) else {
        return Ok(());
    };
    let (pointer, value) = (printable(pointer, 100), printable(value, 16));
    Err(Refusal::invalid(format!(
        "{pointer} names the currency \"{value}\", but the gateway's rule counts the amount in {counted}; its owner can add currency = \"{pointer}\" to the rule"
    )))
}

/// Whether a member of this name usually holds the currency of an amount called `amount`.
fn is_usual_name(name: &str, amount: &Pointer) -> bool {
    let (name, amount) = (folded(name), amount.steps.last().map(|it| folded(it)));
    let bare = amount.and_then(|amount| name.strip_prefix(&amount));
    NAMES.contains(&bare.unwrap_or(&name))
}

/// The members with a usual name, in the objects on the way to the amount.
fn beside<'a>(amount: &Pointer, fields: &'a Json) -> Vec<Named<'a>> {
    let (mut named, mut path, mut at) = (Vec::new(), String::new(), Some(fields));
    let mut steps = amount.steps.iter();
    while let Some(holder) = at {
        let members = holder.members().iter();
        for (name, value) in members.filter(|(name, _)| is_usual_name(name, amount)) {
            let pointer = format!("{path}/{name}");
            let code = value
                .members()
                .iter()
                .find(|(name, _)| folded(name).ends_with("code"));
            let (pointer, value) = match (code, value) {
                (Some((name, code)), _) => (format!("{pointer}/{name}"), code),
                (None, Json::List(items)) if let Some(first) = items.first() => {
                    (format!("{pointer}/0"), first)
                }
                _ => (pointer, value),
            };
            if let Json::Text(value) | Json::Number(value) = value
                && !value.is_empty()
            {
                named.push(Named { pointer, value });
            }
        }
        let Some(step) = steps.next() else { break };
        path = format!("{path}/{step}");
        at = match holder {
            Json::List(items) => items.first(),
            _ => (holder.members().iter())
                .find(|(name, _)| folded(name) == folded(step))
                .map(|(_, value)| value),
        };
    }
    named
}

/// Any member, however deep, that has "currency" in its name and a code for its value.
fn anywhere<'a>(json: &'a Json, path: &mut Vec<String>, named: &mut Vec<Named<'a>>) {
    match json {
        Json::Text(value)
            if is_code(value) && path.last().is_some_and(|it| mentions_currency(it)) =>
        {
            let pointer = format!("/{}", path.join("/"));
            named.push(Named { pointer, value });
        }
        Json::List(items) => {
            for (index, item) in items.iter().enumerate() {
                path.push(index.to_string());
                anywhere(item, path, named);
                path.pop();
            }
        }
        _ => {
            for (name, value) in json.members() {
                path.push(name.clone());
                anywhere(value, path, named);
                path.pop();
            }
        }
    }
}

fn mentions_currency(name: &str) -> bool {
    let name = folded(name).replace("concurrency", "");
    name.contains("currency") || name.ends_with("ccy")
}

fn is_code(value: &str) -> bool {
    let value = value.trim();
    value.len() == 3 && value.bytes().all(|byte| byte.is_ascii_alphabetic())
}
