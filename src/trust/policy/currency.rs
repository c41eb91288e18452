//! Converts amounts to the base currency, in exact arithmetic and rounding up.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Policy;
use crate::limits::MAX_MAGNITUDE;
use crate::text::printable;

pub type Currencies = BTreeMap<String, ExchangeRate>;

/// An entry of `[policy.currencies]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "RawExchangeRate")]
pub struct ExchangeRate {
    /// The rate is `rate_digits / 10^rate_scale`, so that 1.1 is not a binary approximation.
    rate_digits: u128,
    rate_scale: u32,
    decimals: Option<u8>,
}

/// Formats minor units of an ISO 4217 currency: `10.50 USD`.
pub fn format_money(cents: u64, code: &str) -> String {
    let width = usize::from(iso_decimals(code));
    match 10_u64.pow(iso_decimals(code).into()) {
        1 => format!("{cents} {code}"),
        unit => format!("{}.{:0width$} {code}", cents / unit, cents % unit),
    }
}

impl Policy {
    /// Converts `magnitude` minor units of `currency` to minor units of the base currency, rounded
    /// up.
    pub(super) fn to_base_cents(
        &self,
        magnitude: u64,
        currency: Option<&str>,
    ) -> Result<u64, String> {
        let code = currency.unwrap_or(&self.base_currency);
        let cents = if code.eq_ignore_ascii_case(&self.base_currency) {
            Some(magnitude)
        } else {
            let code = code.to_ascii_uppercase();
            let known = self.currencies.get(&code);
            let currency = known.ok_or_else(|| self.unknown_currency_message(&code))?;
            let decimals = currency.decimals.unwrap_or_else(|| iso_decimals(&code));
            currency.convert(magnitude, decimals, iso_decimals(&self.base_currency))
        };
        cents
            .filter(|cents| magnitude.max(*cents) <= MAX_MAGNITUDE)
            .ok_or_else(|| {
                let base = &self.base_currency;
                format!("magnitude must be at most {MAX_MAGNITUDE}, as given and in minor units of {base}")
            })
    }

    /// The number of decimals of each accepted currency.
    pub fn currency_decimals(&self) -> BTreeMap<&str, u8> {
        let others = self.currencies.iter().map(|(code, it)| (code, it.decimals));
        let all = others.chain([(&self.base_currency, None)]);
        all.map(|(code, given)| (code.as_str(), given.unwrap_or_else(|| iso_decimals(code))))
            .collect()
    }

    /// Formats an amount of the base currency: `10.50 USD`.
    pub fn format_money(&self, cents: u64) -> String {
        format_money(cents, &self.base_currency)
    }

    pub(super) fn check_currencies(&self) -> Result<(), String> {
        let is_iso = |code: &str| code.len() == 3 && code.bytes().all(|b| b.is_ascii_uppercase());
        if !is_iso(&self.base_currency) {
            return Err("policy.base_currency must be three capital letters, such as USD".into());
        }
        for (code, currency) in &self.currencies {
            let fault = if *code == self.base_currency {
                "is the base currency, which takes no rate"
            } else if code
                .bytes()
                .any(|b| !b.is_ascii_uppercase() && !b.is_ascii_digit())
            {
                "must be written in capital letters and digits"
            } else if !is_iso(code) && currency.decimals.is_none() {
                "is no ISO 4217 code, so write it as { rate = 1.0, decimals = 6 }"
            } else {
                continue;
            };
            return Err(format!("policy.currencies.{} {fault}", printable(code, 16)));
        }
        Ok(())
    }

    fn unknown_currency_message(&self, code: &str) -> String {
        let others = self.currencies.keys().map(String::as_str);
        let known: Vec<_> = [self.base_currency.as_str()]
            .into_iter()
            .chain(others)
            .collect();
        format!(
            "currency \"{}\" has no rate in [policy.currencies]; known: {}",
            printable(code, 16),
            known.join(", ")
        )
    }
}

impl ExchangeRate {
    fn convert(&self, magnitude: u64, decimals: u8, base_decimals: u8) -> Option<u64> {
        let power = |exponent: u32| 10_u128.checked_pow(exponent);
        let scaled = u128::from(magnitude)
            .checked_mul(self.rate_digits)?
            .checked_mul(power(base_decimals.into())?)?;
        // Rounding up twice equals rounding the whole quotient up, and cannot overflow.
        let cents = scaled
            .div_ceil(power(self.rate_scale)?)
            .div_ceil(power(decimals.into())?);
        u64::try_from(cents).ok()
    }
}

/// An entry of `[policy.currencies]` as it is written in the file.
#[derive(Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a rate such as 1.08, or { rate = 1.08, decimals = 2 }"
)]
enum RawExchangeRate {
    Rate(f64),
    Table { rate: f64, decimals: Option<u8> },
}

impl TryFrom<RawExchangeRate> for ExchangeRate {
    type Error = String;

    fn try_from(raw: RawExchangeRate) -> Result<Self, String> {
        let (rate, decimals) = match raw {
            RawExchangeRate::Rate(rate) => (rate, None),
            RawExchangeRate::Table { rate, decimals } => (rate, decimals),
        };
        if !(1e-12..=1e12).contains(&rate) {
            return Err(format!("a rate must be from 1e-12 to 1e12, not {rate}"));
        }
        if decimals.is_some_and(|decimals| decimals > 18) {
            return Err("decimals must be from 0 to 18".into());
        }
        // `to_string` gives the shortest decimal that parses to this float, which is the one in the
        // file.
        let text = rate.to_string();
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        Ok(Self {
            rate_digits: format!("{whole}{fraction}")
                .parse()
                .map_err(|e| format!("{e}"))?,
            rate_scale: fraction.len() as u32,
            decimals,
        })
    }
}

/// The number of decimals of a currency in ISO 4217.
fn iso_decimals(code: &str) -> u8 {
    match code {
        "BIF" | "CLP" | "DJF" | "GNF" | "ISK" | "JPY" | "KMF" | "KRW" | "PYG" | "RWF" | "UGX"
        | "UYI" | "VND" | "VUV" | "XAF" | "XOF" | "XPF" => 0,
        "BHD" | "IQD" | "JOD" | "KWD" | "LYD" | "OMR" | "TND" => 3,
        "CLF" | "UYW" => 4,
        _ => 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_convert_exactly_by_each_minor_unit_and_round_up() {
        let policy: Policy = toml::from_str(
            "currencies = { EUR = 1.1, JPY = 0.0067, KWD = 3.25, USDC = { rate = 1, decimals = 6 } }",
        )
        .unwrap();
        for (magnitude, code, cents) in [
            (100, "EUR", 110),
            (1, "eur", 2),
            (1_000, "JPY", 670),
            (1_000, "KWD", 325),
            (1, "USDC", 1),
            (0, "EUR", 0),
            (7, "usd", 7),
        ] {
            assert_eq!(
                policy.to_base_cents(magnitude, Some(code)),
                Ok(cents),
                "{code}"
            );
        }
        let refusal = |magnitude, code| policy.to_base_cents(magnitude, Some(code)).unwrap_err();
        assert!(refusal(1, "GBP").starts_with("currency \"GBP\""));
        assert!(refusal(MAX_MAGNITUDE, "EUR").starts_with("magnitude"));
        assert_eq!(policy.format_money(1_005), "10.05 USD");
    }
}
