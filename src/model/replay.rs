//! Markers that prevent the replay of a nonce, a DPoP proof or a client assertion, and the use of a
//! revoked token.

use serde::{Deserialize, Serialize};

use super::decision::DecisionId;
use crate::clock::MINUTE_MS;
use crate::crypto::{Sha256, base64url};
use crate::ids::AgentId;
use crate::txn::Key;

/// How long a consumed proof or nonce is kept after it expires, to allow for replicas whose clocks
/// are behind.
pub const REPLAY_MARGIN_MS: i64 = 5 * MINUTE_MS;

/// A consumed nonce, and the decision that it led to.
#[derive(Serialize, Deserialize)]
pub struct UsedNonce {
    /// The id of the client that presented the nonce.
    pub client: String,
    /// `None` if the credential was only verified, with no action to decide.
    pub decision: Option<DecisionId>,
}

/// The record exists once this DPoP proof has been used.
pub fn dpop_proof_key(proof_id: Sha256) -> Key<()> {
    Key::new("dpop", &base64url(proof_id))
}

pub fn nonce_key(agent_id: &AgentId, nonce: &str) -> Key<UsedNonce> {
    Key::new("nonce", &[agent_id, "\n", nonce].concat())
}

/// The record exists once the agent's client assertion with this `jti` has been used.
pub fn assertion_key(agent_id: &AgentId, jti: &str) -> Key<()> {
    Key::new("assertion", &[agent_id, "\n", jti].concat())
}

/// The record exists while our token with this `jti` is revoked. It is in the partition of the
/// agent's principal.
pub fn revocation_key(jti: &str) -> Key<()> {
    Key::new("revoked", jti)
}
