//! An action's `details`: the client's description of the exact call.

use serde_json::Value;

use crate::crypto::{self, signed_json};
use crate::error::Error;
use crate::limits::MAX_DETAILS_BYTES;

/// Validated `details`, in the forms needed for review, audit and idempotency.
#[derive(Default)]
pub struct ActionDetails {
    /// Compact JSON, stored only when the action is held for review.
    pub json: Option<String>,
    /// For the audit chain: the hex SHA-256 of the RFC 8785 form.
    pub hash: Option<String>,
    /// A hash of `json` that identifies the exact call, or empty without details. `hash` cannot
    /// serve for this, because RFC 8785 rounds large integers.
    pub exact_hash: String,
}

impl ActionDetails {
    pub fn parse(details: Option<&Value>) -> Result<Self, Error> {
        let Some(details) = details else {
            return Ok(Self::default());
        };
        let json = details.to_string();
        if json.len() > MAX_DETAILS_BYTES {
            return Err(Error::invalid(
                "details: larger than the limit of 8 KiB; send a preview and a hash of the whole",
            ));
        }
        if has_imprecise_number(details) {
            return Err(Error::invalid(
                "details: a number is too large to be kept exactly; send it as a string",
            ));
        }
        Ok(Self {
            hash: Some(hex::encode(crypto::sha256(signed_json::canonical(
                details,
            )?))),
            exact_hash: crypto::base64url(crypto::sha256(&json)),
            json: Some(json),
        })
    }
}

/// An integer beyond 64 bits is parsed as a float, so two account numbers could compare equal.
fn has_imprecise_number(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.is_f64() && number.as_f64().is_some_and(|n| n.abs() >= i64::MAX as f64)
        }
        Value::Array(items) => items.iter().any(has_imprecise_number),
        Value::Object(members) => members.values().any(has_imprecise_number),
        _ => false,
    }
}
