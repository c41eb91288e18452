//! Refuses a call that names a different currency than the one its rule counts the amount in.

use super::json::{JsonPointer, LosslessJson, fold_name};
use super::rules::{GatewayRule, ValueSource};
use crate::guard::{Guard, Refusal};
use crate::text::printable;

/// The usual names of a currency field next to an amount, as [`fold_name`] returns them.
const CURRENCY_FIELD_NAMES: [&str; 8] = [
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
struct CurrencyField<'a> {
    pointer: String,
    value: &'a str,
}

/// Applies to a rule that reads an amount but does not read the currency from the call.
///
/// If the rule sets no currency, the whole body is searched. If it sets a fixed one, only the usual
/// names near the amount count, so an owner can fix the currency to avoid a false match.
pub async fn check_no_other_currency(
    rule: &GatewayRule,
    fields: &LosslessJson,
    guard: &Guard,
) -> Result<(), Refusal> {
    let (Some(amount), None | Some(ValueSource::Fixed(_))) = (&rule.magnitude, &rule.currency)
    else {
        return Ok(());
    };
    let find = |wanted: &dyn Fn(&str) -> bool| {
        let mut near = currency_fields_near(amount, fields).into_iter();
        match near.find(|it| wanted(it.value)) {
            None if rule.currency.is_none() => find_currency_anywhere(fields, "", wanted),
            found => found,
        }
    };
    if find(&|_| true).is_none() {
        return Ok(());
    }
    let counted = match &rule.currency {
        Some(ValueSource::Fixed(code)) => code.clone(),
        _ => guard.0.client.discovery().await?.base_currency.clone(),
    };
    let other = find(&|value| !is_same_currency(value, &counted));
    let Some(CurrencyField { pointer, value }) = other else {
        return Ok(());
    };
    let (pointer, value) = (printable(&pointer, 100), printable(value, 16));
    Err(Refusal::invalid(format!(
        "{pointer} names the currency \"{value}\", but the gateway's rule counts the amount in {counted}; its owner can add currency = \"{pointer}\" to the rule"
    )))
}

/// Whether `name` is a usual name for the currency of `amount`, such as `ccy` or `amountCurrency`.
fn is_currency_field_name(name: &str, amount: &JsonPointer) -> bool {
    let (name, amount) = (fold_name(name), amount.steps.last().map(|it| fold_name(it)));
    let bare = amount.and_then(|amount| name.strip_prefix(&amount));
    CURRENCY_FIELD_NAMES.contains(&bare.unwrap_or(&name))
}

/// The currency fields of every object along the pointer to the amount.
fn currency_fields_near<'a>(
    amount: &JsonPointer,
    fields: &'a LosslessJson,
) -> Vec<CurrencyField<'a>> {
    let (mut found, mut path, mut at) = (Vec::new(), String::new(), Some(fields));
    let mut steps = amount.steps.iter();
    while let Some(parent) = at {
        let members = parent.members().iter();
        for (name, value) in members.filter(|(name, _)| is_currency_field_name(name, amount)) {
            let pointer = format!("{path}/{name}");
            let code = value
                .members()
                .iter()
                .find(|(name, _)| fold_name(name).ends_with("code"));
            let (pointer, value) = match (code, value) {
                (Some((name, code)), _) => (format!("{pointer}/{name}"), code),
                (None, LosslessJson::List(items)) if let Some(first) = items.first() => {
                    (format!("{pointer}/0"), first)
                }
                _ => (pointer, value),
            };
            if let LosslessJson::Text(value) | LosslessJson::Number(value) = value
                && !value.is_empty()
            {
                found.push(CurrencyField { pointer, value });
            }
        }
        let Some(step) = steps.next() else { break };
        path = format!("{path}/{step}");
        at = match parent {
            LosslessJson::List(items) => items.first(),
            _ => (parent.members().iter())
                .find(|(name, _)| fold_name(name) == fold_name(step))
                .map(|(_, value)| value),
        };
    }
    found
}

/// Finds the first member, at any depth, whose name mentions a currency and whose value is a
/// `wanted` code. `name` is the member name of `json` itself.
fn find_currency_anywhere<'a>(
    json: &'a LosslessJson,
    name: &str,
    wanted: &dyn Fn(&str) -> bool,
) -> Option<CurrencyField<'a>> {
    let search_child = |step: &str, child| {
        let CurrencyField { pointer, value } = find_currency_anywhere(child, step, wanted)?;
        let pointer = format!("/{step}{pointer}");
        Some(CurrencyField { pointer, value })
    };
    match json {
        LosslessJson::Text(value)
            if looks_like_code(value) && wanted(value) && mentions_currency(name) =>
        {
            let pointer = String::new();
            Some(CurrencyField { pointer, value })
        }
        LosslessJson::List(items) => {
            (items.iter().enumerate()).find_map(|(at, item)| search_child(&at.to_string(), item))
        }
        _ => json
            .members()
            .iter()
            .find_map(|(name, value)| search_child(name, value)),
    }
}

fn mentions_currency(name: &str) -> bool {
    let name = fold_name(name).replace("concurrency", "");
    name.contains("currency") || name.ends_with("ccy")
}

/// Whether `value` is the currency `code`, as an alphabetic or a numeric ISO 4217 code.
fn is_same_currency(value: &str, code: &str) -> bool {
    let number = iso_currency::Currency::from_code(code).map(|it| it.numeric());
    let is_its_number = number.is_some_and(|number| value.parse() == Ok(number));
    is_its_number
        || [value, strip_enum_prefix(value)]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(code))
}

/// Turns a protobuf enum value such as `CURRENCY_USD` into `USD`.
fn strip_enum_prefix(value: &str) -> &str {
    value.rsplit('_').next().unwrap_or(value).trim()
}

fn looks_like_code(value: &str) -> bool {
    let value = strip_enum_prefix(value);
    value.len() == 3 && value.bytes().all(|byte| byte.is_ascii_alphabetic())
}
