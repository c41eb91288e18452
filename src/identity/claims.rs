//! A JWT's claims, and the checks that every kind of JWT shares.

use serde_json::Value;

use super::{IdentityError, quoted_list, refuse};
use crate::clock::{SECOND_MS, Time};
use crate::crypto::jws::Jws;

pub struct Claims(pub Value);

/// When a token holds.
#[derive(Clone, Copy)]
pub struct Lifetime {
    pub issued_at: Option<Time>,
    not_before: Option<Time>,
    pub expires_at: Time,
}

impl Claims {
    /// Takes a token apart without verifying it. `what` names it in a refusal.
    pub fn parse<'a>(what: &str, token: &'a str) -> Result<(Jws<'a>, Self), IdentityError> {
        let jws = Jws::parse(token).or_else(|error| refuse(format!("{what} {error}")))?;
        match serde_json::from_slice(&jws.payload) {
            Ok(claims @ Value::Object(_)) => Ok((jws, Self(claims))),
            _ => refuse(format!("{what} has a payload that is not a JSON object")),
        }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str()
    }

    /// `aud` is a string or an array of them (RFC 7519 section 4.1.3).
    pub fn audiences(&self) -> Vec<String> {
        self.texts("/aud")
    }

    pub fn texts(&self, pointer: &str) -> Vec<String> {
        let items = self.0.pointer(pointer).map(one_or_many).unwrap_or_default();
        items
            .iter()
            .filter_map(Value::as_str)
            .map(str::to_owned)
            .collect()
    }

    /// A NumericDate, which may have a fraction.
    pub fn time(&self, name: &str) -> Result<Option<Time>, IdentityError> {
        match self
            .0
            .get(name)
            .filter(|value| !value.is_null())
            .map(Value::as_f64)
        {
            None => Ok(None),
            Some(Some(seconds)) => Ok(Some(Time::from_ms((seconds * SECOND_MS as f64) as i64))),
            Some(None) => refuse(format!("the {name} claim is not a number of seconds")),
        }
    }

    pub fn lifetime(&self) -> Result<Lifetime, IdentityError> {
        let Some(expires_at) = self.time("exp")? else {
            return refuse("the token has no exp claim; only tokens that expire are accepted");
        };
        let (issued_at, not_before) = (self.time("iat")?, self.time("nbf")?);
        Ok(Lifetime {
            issued_at,
            not_before,
            expires_at,
        })
    }
}

impl Lifetime {
    /// The leeway is for an issuer whose clock is ahead. It does not stretch `exp`, because what
    /// we issue in return may not outlive the credential.
    pub fn check(&self, now: Time, leeway_ms: i64) -> Result<(), IdentityError> {
        if now.seconds() >= self.expires_at.seconds() {
            return refuse(format!(
                "the token expired at {} and it is now {now}; get a fresh one",
                self.expires_at
            ));
        }
        match self.not_before.max(self.issued_at) {
            Some(start) if start.ms_since(now) > leeway_ms => refuse(format!(
                "the token is not valid until {start} and it is now {now}; \
                 set the clocks right, or raise clock_leeway_seconds"
            )),
            _ => Ok(()),
        }
    }
}

/// The refusal shows both sides, and then `advice` on how to mend it.
pub fn check_audience(
    named: &[String],
    accepted: &[String],
    advice: &str,
) -> Result<(), IdentityError> {
    if named.iter().any(|audience| accepted.contains(audience)) {
        return Ok(());
    }
    let accepted = quoted_list(accepted);
    refuse(match named {
        [] => format!("the token has no audience (aud), and {accepted} is expected; {advice}"),
        _ => format!(
            "the token's audience is {}, but {accepted} is expected; {advice}",
            quoted_list(named)
        ),
    })
}

/// The header's `typ`, without what RFC 7515 section 4.1.9 says makes no difference.
pub fn media_type(token: &Jws) -> Option<String> {
    let typ = token.header.typ.as_ref()?.to_ascii_lowercase();
    Some(typ.strip_prefix("application/").unwrap_or(&typ).to_owned())
}

pub fn one_or_many(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}
