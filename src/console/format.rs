//! Formats numbers, amounts, times and codes as text for people to read.

use serde_json::Value;

use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, Time};
use crate::text::{printable, printable_at};
use crate::trust::{Level, Policy, format_money};

/// Prepares untrusted text for display: escapes invisible characters and limits the length. HTML
/// escaping is left to maud.
pub fn display_text(text: &str) -> String {
    printable(text, 2048)
}

/// Turns a lower-case phrase, such as an error's hint, into a sentence with a capital and a full
/// stop.
pub fn sentence(phrase: &str) -> String {
    let phrase = display_text(phrase.trim_end_matches('.'));
    let mut letters = phrase.chars();
    let first = letters.next().map(|first| first.to_ascii_uppercase());
    first.into_iter().chain(letters).chain(['.']).collect()
}

/// Inserts thousands separators into the leading digits of `number`.
pub fn group_digits(number: impl ToString) -> String {
    let mut text = number.to_string();
    let mut end = text.bytes().take_while(u8::is_ascii_digit).count();
    while end > 3 {
        end -= 3;
        text.insert(end, ',');
    }
    text
}

/// A count with its noun, such as `1 entry` or `1,200 entries`.
pub fn pluralize(count: u64, singular: &str, plural: &str) -> String {
    format!(
        "{} {}",
        group_digits(count),
        if count == 1 { singular } else { plural }
    )
}

pub fn level_name(level: Level) -> String {
    level.label().replace(" -- ", " ")
}

/// Formats a time in UTC with a `strftime` pattern.
pub fn date(at: Time, pattern: &str) -> String {
    let at = jiff::Timestamp::from_millisecond(at.ms());
    at.map(|at| at.strftime(pattern).to_string())
        .unwrap_or_default()
}

/// A duration, rounded down to minutes, hours or days. The sign is ignored.
pub fn duration(ms: i64) -> String {
    let count = |unit: i64| (ms.abs() / unit).unsigned_abs();
    match ms.abs() {
        ..MINUTE_MS => "under a minute".into(),
        MINUTE_MS..HOUR_MS => format!("{} min", count(MINUTE_MS)),
        ms if ms < 2 * DAY_MS => pluralize(count(HOUR_MS), "hour", "hours"),
        _ => pluralize(count(DAY_MS), "day", "days"),
    }
}

/// Such as `just now`, `5 min ago` or `in 2 days`.
pub fn relative_to_now(at: Time, now: Time) -> String {
    match now.ms_since(at) {
        -2_000..MINUTE_MS => "just now".into(),
        ago @ 0.. => format!("{} ago", duration(ago)),
        ahead => format!("in {}", duration(ahead)),
    }
}

/// Describes a JSON array of anomaly kinds as a comma-separated list.
pub fn describe_anomalies(kinds: Option<&Value>) -> String {
    let kinds = kinds.and_then(Value::as_array).into_iter().flatten();
    let phrases = kinds.map(|kind| match kind.as_str() {
        Some("magnitude") => "an unusually large amount".into(),
        Some("velocity") => "an unusual burst of actions".into(),
        Some("temporal") => "an unusual time of day".into(),
        Some("counterparty") => "a large amount to a new counterparty".into(),
        Some("probing") => "amounts that look like probing for the limit".into(),
        Some("self-dealing") => "dealing with its own principal's agents".into(),
        _ => printable_at(kind, ""),
    });
    phrases.collect::<Vec<String>>().join(", ")
}

/// An amount in the base currency, with its digits grouped.
pub fn money(policy: &Policy, cents: u64) -> String {
    group_digits(policy.format_money(cents))
}

/// Describes the action in an envelope, such as `50.00 USD to Acme Ltd`. If the action moves no
/// money, its name takes the place of the amount.
pub fn describe_action(policy: &Policy, envelope: &Value) -> String {
    let number = |name| envelope.get(name).and_then(Value::as_u64).unwrap_or(0);
    let (currency, base) = (
        printable_at(envelope, "/currency"),
        money(policy, number("baseMagnitude")),
    );
    let (subject, preposition) = match number("magnitude") {
        0 => (printable_at(envelope, "/action"), "with"),
        _ if currency == policy.base_currency => (base, "to"),
        magnitude if currency.len() == 3 => (
            format!(
                "{} ({base})",
                group_digits(format_money(magnitude, &currency))
            ),
            "to",
        ),
        _ => (format!("{base} in {currency}"), "to"),
    };
    match printable_at(envelope, "/counterparty") {
        counterparty if counterparty.is_empty() => subject,
        counterparty => format!("{subject} {preposition} {counterparty}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_times_read_well() {
        assert_eq!(group_digits("1234567.5000 CLF"), "1,234,567.5000 CLF");
        assert_eq!(group_digits(999), "999");
        let texts = [0, -61_000, -HOUR_MS, -47 * HOUR_MS, -2 * DAY_MS, 30_000]
            .map(|ms| relative_to_now(Time::from_ms(ms), Time::default()));
        assert_eq!(
            texts,
            [
                "just now",
                "1 min ago",
                "1 hour ago",
                "47 hours ago",
                "2 days ago",
                "in under a minute"
            ]
        );
    }
}
