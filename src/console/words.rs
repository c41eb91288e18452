//! Numbers, times and codes in plain words.

use serde_json::Value;

use super::visit::Visit;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, Time};
use crate::text::{printable, printable_at};
use crate::trust::{Level, format_money};

/// Text from outside. Markup is escaped when it is rendered; this shows what would be invisible.
pub fn plain(text: &str) -> String {
    printable(text, 2048)
}

/// One of the authority's lower-case phrases as a sentence.
pub fn sentence(phrase: &str) -> String {
    let phrase = plain(phrase.trim_end_matches('.'));
    let mut letters = phrase.chars();
    let first = letters.next().map(|first| first.to_ascii_uppercase());
    first.into_iter().chain(letters).chain(['.']).collect()
}

/// With commas between thousands, in the digits that `number` begins with.
pub fn grouped(number: impl ToString) -> String {
    let mut text = number.to_string();
    let mut end = text.bytes().take_while(u8::is_ascii_digit).count();
    while end > 3 {
        end -= 3;
        text.insert(end, ',');
    }
    text
}

pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(count), if count == 1 { one } else { many })
}

pub fn level_name(level: Level) -> String {
    level.label().replace(" -- ", " ")
}

/// In UTC, by a `strftime` pattern.
pub fn date(at: Time, pattern: &str) -> String {
    let at = jiff::Timestamp::from_millisecond(at.ms());
    at.map(|at| at.strftime(pattern).to_string())
        .unwrap_or_default()
}

pub fn span(ms: i64) -> String {
    let count = |unit: i64| (ms.abs() / unit).unsigned_abs();
    match ms.abs() {
        ..MINUTE_MS => "under a minute".into(),
        MINUTE_MS..HOUR_MS => format!("{} min", count(MINUTE_MS)),
        ms if ms < 2 * DAY_MS => counted(count(HOUR_MS), "hour", "hours"),
        _ => counted(count(DAY_MS), "day", "days"),
    }
}

pub fn relative(at: Time, now: Time) -> String {
    match now.ms_since(at) {
        -2_000..MINUTE_MS => "just now".into(),
        ago @ 0.. => format!("{} ago", span(ago)),
        ahead => format!("in {}", span(ahead)),
    }
}

/// The kinds of anomaly in a JSON array.
pub fn anomalies(kinds: Option<&Value>) -> String {
    let kinds = kinds.and_then(Value::as_array).into_iter().flatten();
    let words = kinds.map(|kind| match kind.as_str() {
        Some("magnitude") => "an unusually large amount".into(),
        Some("velocity") => "an unusual burst of actions".into(),
        Some("temporal") => "an unusual time of day".into(),
        Some("counterparty") => "a large amount to a new counterparty".into(),
        Some("probing") => "amounts that look like probing for the limit".into(),
        Some("self-dealing") => "dealing with its own principal's agents".into(),
        _ => printable_at(kind, ""),
    });
    words.collect::<Vec<String>>().join(", ")
}

impl Visit {
    pub fn money(&self, cents: u64) -> String {
        grouped(self.policy().format_money(cents))
    }

    /// What an envelope asked for: `50.00 USD to Acme Ltd`, or the action's name if it moves no money.
    pub fn deed_in(&self, envelope: &Value) -> String {
        let number = |name| envelope.get(name).and_then(Value::as_u64).unwrap_or(0);
        let (currency, base) = (
            printable_at(envelope, "/currency"),
            self.money(number("baseMagnitude")),
        );
        let (what, joint) = match number("magnitude") {
            0 => (printable_at(envelope, "/action"), "with"),
            _ if currency == self.policy().base_currency => (base, "to"),
            magnitude if currency.len() == 3 => (
                format!("{} ({base})", grouped(format_money(magnitude, &currency))),
                "to",
            ),
            _ => (format!("{base} in {currency}"), "to"),
        };
        match printable_at(envelope, "/counterparty") {
            nobody if nobody.is_empty() => what,
            counterparty => format!("{what} {joint} {counterparty}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_times_read_well() {
        assert_eq!(grouped("1234567.5000 CLF"), "1,234,567.5000 CLF");
        assert_eq!(grouped(999), "999");
        let said = [0, -61_000, -HOUR_MS, -47 * HOUR_MS, -2 * DAY_MS, 30_000]
            .map(|ms| relative(Time::from_ms(ms), Time::default()));
        assert_eq!(
            said,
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
