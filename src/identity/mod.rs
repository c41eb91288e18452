//! Verifies the credentials that agents present (OIDC tokens, JWT-SVIDs and client certificates)
//! against the configured sources, and produces a [`VerifiedIdentity`].
//!
//! Also here: DPoP proofs, agents' client assertions, and operators' OpenID Connect login.

mod agent_assertion;
mod binding;
mod certificates;
mod claims;
mod diagnostics;
mod dpop;
mod fetch;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod key_cache;
mod key_loader;
mod key_set;
mod login;
mod may_act;
mod oidc;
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
pub use binding::KeyBinding;
pub use diagnostics::TokenCheck;
pub use dpop::{DpopProof, DpopTarget};
pub use fetch::parse_url;
pub use login::{LoginAttempt, OidcLogin};
pub use may_act::ActorNames;
use may_act::MayAct;
pub use settings::{
    BundleLocation, CertificateName, ClientCa, FetchOptions, KeyLocation, OidcIssuer,
    SpiffeEndpoint, TrustDomain,
};
pub use tokens::VerifiedSubject;
pub use verifier::IdentityVerifier;
pub use x509::CertificateChain;
pub use x509::forwarded::forwarded_certificate;

/// The prefix of pseudonyms. Real agent ids may not use it, so that no agent can impersonate
/// another's pseudonym.
pub const PSEUDONYM_PREFIX: &str = "attp-anon.";

/// The identity in a credential that passed every check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifiedIdentity {
    /// The id of the source that verified it: `oidc:NAME`, `spiffe:TRUST_DOMAIN` or `x509:NAME`.
    pub source: String,
    pub agent_id: AgentId,
    /// The token's `sub`. It differs from `agent_id` if the issuer's `agent_claim` is another
    /// claim.
    pub subject: String,
    /// Set only if the issuer has a `principal_claim`.
    pub principal: Option<String>,
    /// For display only.
    pub name: Option<String>,
    /// `None` when the credential has no roles claim at all.
    pub roles: Option<Vec<String>>,
    /// The trust level in the credential's `attp` claim, which the issuer's mapper writes.
    pub claimed_level: Option<u64>,
    /// The scopes in the `attp` claim.
    pub claimed_scopes: Option<Vec<String>>,
    pub client_id: Option<String>,
    pub issuer: Option<String>,
    pub audiences: Vec<String>,
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    /// The keys that the credential is bound to. The caller must require proof of possession.
    pub binding: KeyBinding,
    pub may_act: MayAct,
}

/// Why a credential was not accepted. The message is a full sentence that says what is wrong and
/// how to fix it. It never contains the credential.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("{0}")]
    Refused(String),
    /// The credential may be valid, but the keys needed to verify it cannot be loaded.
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
            claimed_level: None,
            claimed_scopes: None,
            client_id: None,
            issuer: None,
            audiences: Vec::new(),
            issued_at: None,
            expires_at,
            binding: KeyBinding::default(),
            may_act: MayAct::default(),
        }
    }
}

/// Validates the id of any agent that does not come from a SPIFFE trust domain.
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

/// Quotes untrusted text for an error message. It uses single quotes because RFC 6749 section 5.2
/// forbids double quotes in an `error_description`.
fn quoted(text: &str) -> String {
    format!("'{}'", printable(text, 200))
}

fn quoted_list(texts: &[String]) -> String {
    let quoted_texts: Vec<String> = texts.iter().take(8).map(|text| quoted(text)).collect();
    quoted_texts.join(", ")
}
