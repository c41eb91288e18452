//! A credential in, a [`VerifiedIdentity`] out.

mod agent_assertion;
mod binding;
mod certificates;
mod claims;
mod dpop;
mod examine;
mod fetch;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod key_cache;
mod key_set;
mod login;
mod may_act;
mod oidc;
mod origin;
mod settings;
mod spiffe_endpoint;
mod svid;
#[cfg(test)]
mod tests;
mod tokens;
mod verifier;
mod workload_api;
mod x509;

use crate::clock::Time;
use crate::ids::AgentId;
use crate::limits::MAX_AGENT_ID_BYTES;
use crate::text::printable;

pub use agent_assertion::AgentAssertion;
pub use binding::Binding;
pub use dpop::{DpopProof, DpopTarget};
pub use examine::Check;
pub use fetch::parse_url;
pub use login::{LoginAttempt, OidcLogin};
pub use may_act::ActorNames;
use may_act::MayAct;
pub use settings::{
    BundleLocation, CertificateName, ClientCa, Fetch, KeyLocation, OidcIssuer, SpiffeEndpoint,
    TrustDomain,
};
pub use tokens::Subject;
pub use verifier::Verifier;
pub use x509::Chain;
pub use x509::forwarded::read as forwarded_certificate;

/// No real agent's id starts with this, so that none can pass for another's pseudonym.
pub const PSEUDONYM_PREFIX: &str = "attp-anon.";

/// Who presented a credential that passed every check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifiedIdentity {
    /// `oidc:NAME`, `spiffe:TRUST_DOMAIN` or `x509:NAME`.
    pub source: String,
    pub agent_id: AgentId,
    /// The token's own `sub`. It differs from `agent_id` under another `agent_claim`.
    pub subject: String,
    /// Only from an issuer's `principal_claim`.
    pub principal: Option<String>,
    /// For display only.
    pub name: Option<String>,
    /// `None` when the credential has no roles claim at all.
    pub roles: Option<Vec<String>>,
    /// The level in the credential's own `attp` claim, which an issuer's mapper writes.
    pub stated_level: Option<u64>,
    /// The scopes in that claim.
    pub stated_scopes: Option<Vec<String>>,
    pub client_id: Option<String>,
    pub issuer: Option<String>,
    pub audiences: Vec<String>,
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    /// Whoever accepts the credential must have its holder prove these keys.
    pub binding: Binding,
    pub may_act: MayAct,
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

impl VerifiedIdentity {
    pub fn is_spiffe(&self) -> bool {
        svid::has_scheme(&self.agent_id)
    }

    fn new(source: String, agent_id: String, expires_at: Time) -> Self {
        Self {
            source,
            subject: agent_id.clone(),
            agent_id: AgentId::new(agent_id),
            principal: None,
            name: None,
            roles: None,
            stated_level: None,
            stated_scopes: None,
            client_id: None,
            issuer: None,
            audiences: Vec::new(),
            issued_at: None,
            expires_at,
            binding: Binding::default(),
            may_act: MayAct::default(),
        }
    }
}

/// The rule for the id of every agent that does not come from a SPIFFE trust domain.
pub fn check_agent_id(id: &str) -> Result<(), String> {
    check_name("agent id", id)?;
    if matches!(id, "." | "..") {
        return Err(
            "an agent id may not be . or .., which no URL path could name for a kill".into(),
        );
    }
    if id.starts_with(PSEUDONYM_PREFIX) {
        return Err(format!(
            "an agent id may not start with {PSEUDONYM_PREFIX}, which marks a pseudonym"
        ));
    }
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
