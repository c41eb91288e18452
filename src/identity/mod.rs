//! A credential in, a [`VerifiedIdentity`] out.

mod claims;
mod fetch;
mod key_cache;
mod key_set;
mod oidc;
mod origin;
mod settings;
mod svid;
#[cfg(test)]
mod tests;
mod verifier;

use crate::clock::Time;
use crate::crypto::Sha256;
use crate::text::printable;

pub use settings::{BundleLocation, Fetch, KeyLocation, OidcIssuer, TrustDomain};
pub use verifier::Verifier;

const MAX_AGENT_ID_BYTES: usize = 2048;

/// Who presented a credential that passed every check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifiedIdentity {
    /// `oidc:NAME` or `spiffe:TRUST_DOMAIN`.
    pub source: String,
    pub agent_id: String,
    /// Only from an issuer's `principal_claim`.
    pub principal: Option<String>,
    /// For display only.
    pub name: Option<String>,
    /// `None` when the credential has no roles claim at all.
    pub roles: Option<Vec<String>>,
    pub client_id: Option<String>,
    pub issuer: Option<String>,
    pub audiences: Vec<String>,
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    /// The hash of what was signed. It leaves out the signature, which ECDSA lets anyone respell.
    pub fingerprint: Sha256,
}

/// A whole sentence that says what was wrong and how to mend it. It never holds the credential.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("{0}")]
    Refused(String),
    /// The credential may be good, but the keys to check it are not to be had.
    #[error("{0}")]
    Unavailable(String),
}

/// The rule for the id of every agent that does not come from a SPIFFE trust domain.
pub fn check_agent_id(id: &str) -> Result<(), String> {
    check_name("agent id", id)?;
    if svid::has_scheme(id) {
        return Err("only a [[spiffe]] trust domain can vouch for a spiffe:// agent id".into());
    }
    Ok(())
}

fn check_name(what: &str, name: &str) -> Result<(), String> {
    if name.is_empty() {
        Err(format!("the {what} is empty"))
    } else if name.len() > MAX_AGENT_ID_BYTES {
        Err(format!(
            "the {what} is longer than the limit of 2,048 bytes"
        ))
    } else if name.chars().any(char::is_control) {
        Err(format!("the {what} holds a control character"))
    } else {
        Ok(())
    }
}

fn refuse<T>(why: impl Into<String>) -> Result<T, IdentityError> {
    Err(IdentityError::Refused(why.into()))
}

/// Quotes text from a credential. The quotes are single because RFC 6749 section 5.2 bars double
/// ones from an `error_description`.
fn quoted(text: &str) -> String {
    format!("'{}'", printable(text, 200))
}

fn quoted_list(texts: &[String]) -> String {
    let shown: Vec<String> = texts.iter().take(8).map(|text| quoted(text)).collect();
    shown.join(", ")
}
