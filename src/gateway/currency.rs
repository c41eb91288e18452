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

/// For a rule that reads an amount and no currency. With a fixed currency, only the usual names
/// beside the amount count, so fixing one is the way out when another member looks like it.
pub async fn check(rule: &Rule, fields: &Json, guard: &Guard) -> Result<(), Refusal> {
    let (Some(amount), None | Some(Text::Fixed(_))) = (&rule.magnitude, &rule.currency) else {
        return Ok(());
    };
    let find = |wanted: &dyn Fn(&str) -> bool| match &rule.currency {
        Some(_) => beside(amount, fields)
            .into_iter()
            .find(|it| wanted(it.value)),
        None => (beside(amount, fields)
            .into_iter()
            .find(|it| wanted(it.value)))
        .or_else(|| anywhere(fields, "", wanted)),
    };
    if find(&|_| true).is_none() {
        return Ok(());
    }
    let counted = match &rule.currency {
        Some(Text::Fixed(code)) => code.clone(),
        _ => guard.0.client.discovery().await?.base_currency.clone(),
    };
    let other = find(&|value| !stands_for(value, &counted));
    let Some(Named { pointer, value }) = other else {
        return Ok(());
    };
    let (pointer, value) = (printable(&pointer, 100), printable(value, 16));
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

/// The first member, however deep, that has "currency" in its name and a `wanted` code for its
/// value. `name` is that of `json` itself.
fn anywhere<'a>(json: &'a Json, name: &str, wanted: &dyn Fn(&str) -> bool) -> Option<Named<'a>> {
    let within = |step: &str, child| {
        let Named { pointer, value } = anywhere(child, step, wanted)?;
        let pointer = format!("/{step}{pointer}");
        Some(Named { pointer, value })
    };
    match json {
        Json::Text(value) if is_code(value) && wanted(value) && mentions_currency(name) => {
            let pointer = String::new();
            Some(Named { pointer, value })
        }
        Json::List(items) => {
            (items.iter().enumerate()).find_map(|(at, item)| within(&at.to_string(), item))
        }
        _ => json
            .members()
            .iter()
            .find_map(|(name, value)| within(name, value)),
    }
}

fn mentions_currency(name: &str) -> bool {
    let name = folded(name).replace("concurrency", "");
    name.contains("currency") || name.ends_with("ccy")
}

/// By its letters or by its ISO 4217 number.
fn stands_for(value: &str, code: &str) -> bool {
    let number = iso_currency::Currency::from_code(code).map(|it| it.numeric());
    let is_its_number = number.is_some_and(|number| value.parse() == Ok(number));
    is_its_number
        || [value, code_in(value)]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(code))
}

/// Protobuf's enums are written `CURRENCY_USD`.
fn code_in(value: &str) -> &str {
    value.rsplit('_').next().unwrap_or(value).trim()
}

fn is_code(value: &str) -> bool {
    let value = code_in(value);
    value.len() == 3 && value.bytes().all(|byte| byte.is_ascii_alphabetic())
}
