//! Parses decimal amounts exactly, without floating point.

use serde::Deserialize;

use crate::limits::MAX_MAGNITUDE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AmountUnit {
    #[default]
    Minor,
    Major,
}

/// Returns `text` times 10^`decimals`, exactly. An error is a phrase to follow "the amount".
///
/// Nothing is rounded, and exponents and leading zeros are refused, because the upstream might read
/// them differently: `parseInt` reads `"1e3"` as 1, where other parsers read 1000.
pub fn parse_minor_units(text: &str, decimals: u8) -> Result<u64, &'static str> {
    if text.starts_with('-') {
        return Err("is negative");
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !digits(whole) || !digits(fraction) || (whole.len() > 1 && whole.starts_with('0')) {
        return Err("is not a plain decimal number such as 1250 or 12.50");
    }
    let (fraction, width) = (fraction.trim_end_matches('0'), usize::from(decimals));
    if fraction.len() > width {
        return Err("is not a whole number of minor units (cents)");
    }
    let amount = format!("{whole}{fraction:0<width$}").parse().ok();
    amount
        .filter(|amount| *amount <= MAX_MAGNITUDE)
        .ok_or("is above the limit of 2^53-1 minor units")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_exact_or_refused() {
        for (text, decimals, minor) in [
            ("12.50", 2, 1250),
            ("12.5", 2, 1250),
            ("0.29", 2, 29),
            ("1.005", 3, 1005),
            ("12", 2, 1200),
            ("500.0", 0, 500),
            ("0", 0, 0),
            ("9007199254740991", 0, MAX_MAGNITUDE),
        ] {
            assert_eq!(parse_minor_units(text, decimals), Ok(minor), "{text}");
        }
        for text in [
            "",
            "-1",
            "-0",
            "+1",
            "1e3",
            "0x10",
            "010",
            "1,000",
            "1_000",
            " 1",
            "1.",
            ".5",
            "1.2.3",
            "NaN",
            "١٢",
            "12.505",
            "90071992547409.92",
            "18446744073709551617",
        ] {
            assert!(parse_minor_units(text, 2).is_err(), "{text}");
        }
    }
}
