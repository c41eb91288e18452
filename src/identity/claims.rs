//! A JWT's claims, and the checks that every kind of JWT shares.

use serde_json::Value;

use super::{IdentityError, quoted_list, refuse};
use crate::clock::{SECOND_MS, Time};
use crate::crypto::jws::Jws;

pub struct JwtClaims(pub Value);

/// A token's `iat`, `nbf` and `exp`.
#[derive(Clone, Copy)]
pub struct TokenLifetime {
    pub issued_at: Option<Time>,
    not_before: Option<Time>,
    pub expires_at: Time,
}

impl JwtClaims {
    /// Parses a token without verifying it. `what` names the token in error messages.
    pub fn parse<'a>(what: &str, token: &'a str) -> Result<(Jws<'a>, Self), IdentityError> {
        let jws = Jws::parse(token).or_else(|error| refuse(format!("{what} {error}")))?;
        match serde_json::from_slice(&jws.payload) {
            Ok(claims @ Value::Object(_)) => Ok((jws, Self(claims))),
            _ => refuse(format!("{what} has a payload that is not a JSON object")),
        }
    }

    pub fn string(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str()
    }

    /// `aud` is a string or an array of them (RFC 7519 section 4.1.3).
    pub fn audiences(&self) -> Vec<String> {
        self.strings_at("/aud")
    }

    /// The string, or the strings of the array, at a JSON Pointer.
    pub fn strings_at(&self, pointer: &str) -> Vec<String> {
        let items = self.0.pointer(pointer).map(one_or_many).unwrap_or_default();
        items
            .iter()
            .filter_map(Value::as_str)
            .map(str::to_owned)
            .collect()
    }

    /// Reads a NumericDate claim, which may have a fraction.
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

    pub fn lifetime(&self) -> Result<TokenLifetime, IdentityError> {
        let Some(expires_at) = self.time("exp")? else {
            return refuse("the token has no exp claim; only tokens that expire are accepted");
        };
        let (issued_at, not_before) = (self.time("iat")?, self.time("nbf")?);
        Ok(TokenLifetime {
            issued_at,
            not_before,
            expires_at,
        })
    }
}

impl TokenLifetime {
    /// The leeway allows for an issuer whose clock is ahead. It does not extend `exp`, because a
    /// token issued in exchange must not outlive this one.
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

/// Checks that one of the token's audiences is accepted. The error lists both sets, followed by
/// `advice`.
pub fn check_audience(
    audiences: &[String],
    accepted: &[String],
    advice: &str,
) -> Result<(), IdentityError> {
    if audiences.iter().any(|audience| accepted.contains(audience)) {
        return Ok(());
    }
    let accepted = quoted_list(accepted);
    refuse(match audiences {
        [] => format!("the token has no audience (aud), and {accepted} is expected; {advice}"),
        _ => format!(
            "the token's audience is {}, but {accepted} is expected; {advice}",
            quoted_list(audiences)
        ),
    })
}

/// The header's `typ`, normalised as in RFC 7515 section 4.1.9: lower case, and without
/// `application/`.
pub fn media_type(token: &Jws) -> Option<String> {
    let typ = token.header.typ.as_ref()?.to_ascii_lowercase();
    Some(typ.strip_prefix("application/").unwrap_or(&typ).to_owned())
}

pub fn one_or_many(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}
