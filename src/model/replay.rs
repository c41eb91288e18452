//! Markers that reject a nonce, a proof or an assertion that was used before, or a token that was revoked.

use serde::{Deserialize, Serialize};

use super::decision::DecisionId;
use crate::clock::MINUTE_MS;
use crate::crypto::{Sha256, base64url};
use crate::ids::AgentId;
use crate::txn::Key;

/// How long a used proof or nonce is remembered past its time, for replicas whose clocks are behind.
pub const REPLAY_MARGIN_MS: i64 = 5 * MINUTE_MS;

/// A nonce that has been used, and the decision that it led to.
#[derive(Serialize, Deserialize)]
pub struct UsedNonce {
    pub client: String,
    /// `None` if its credential was only verified.
    pub decision: Option<DecisionId>,
}

pub fn dpop_proof_key(proof_id: Sha256) -> Key<()> {
    Key::new("dpop", &base64url(proof_id))
}

pub fn nonce_key(agent_id: &AgentId, nonce: &str) -> Key<UsedNonce> {
    Key::new("nonce", &[agent_id, "\n", nonce].concat())
}

/// Present once the agent's client assertion with this `jti` has been used.
pub fn assertion_key(agent_id: &AgentId, jti: &str) -> Key<()> {
    Key::new("assertion", &[agent_id, "\n", jti].concat())
}

/// Present while one of our tokens is revoked. It is in the partition of the agent's principal.
pub fn revocation_key(jti: &str) -> Key<()> {
    Key::new("revoked", jti)
}
