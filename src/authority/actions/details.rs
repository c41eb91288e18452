//! An action's `details`: the platform's description of the exact call.

use serde_json::Value;

use crate::crypto::{self, signed_json};
use crate::error::Error;
use crate::limits::MAX_DETAILS_BYTES;

#[derive(Default)]
pub struct ActionDetails {
    /// Compact JSON, which is stored only while it matters to a review.
    pub json: Option<String>,
    /// For the audit chain: the hex SHA-256 of the RFC 8785 form.
    pub hash: Option<String>,
    /// Tells one call from another, and is empty without details. The RFC 8785 form cannot do
    /// that, since it rounds large integers.
    pub identity: String,
}

impl ActionDetails {
    pub fn check(details: Option<&Value>) -> Result<Self, Error> {
        let Some(details) = details else {
            return Ok(Self::default());
        };
        let json = details.to_string();
        if json.len() > MAX_DETAILS_BYTES {
            return Err(Error::invalid(
                "details: larger than the limit of 8 KiB; send a preview and a hash of the whole",
            ));
        }
        if has_lost_digits(details) {
            return Err(Error::invalid(
                "details: a number is too large to be kept exactly; send it as a string",
            ));
        }
        Ok(Self {
            hash: Some(hex::encode(crypto::sha256(signed_json::canonical(
                details,
            )?))),
            identity: crypto::base64url(crypto::sha256(&json)),
            json: Some(json),
        })
    }
}

/// An integer past 64 bits has been read as a float, so two account numbers could look the same.
fn has_lost_digits(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.is_f64() && number.as_f64().is_some_and(|n| n.abs() >= i64::MAX as f64)
        }
        Value::Array(items) => items.iter().any(has_lost_digits),
        Value::Object(members) => members.values().any(has_lost_digits),
        _ => false,
    }
}
