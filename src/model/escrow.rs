//! VCAP escrows and their settlement.

use serde::{Deserialize, Serialize};

use crate::atep::EscrowTerms;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Settlement {
    Released,
    Refunded,
}

/// Whose escrow it is. Written once, and kept for as long as its id must not count again.
#[derive(Serialize, Deserialize)]
pub struct EscrowRecord {
    pub principal: PrincipalId,
    pub agent: AgentId,
    pub passport_id: String,
    pub terms: EscrowTerms,
}

impl EscrowRecord {
    pub fn key(name: &str) -> Key<Self> {
        Key::new("escrow", name)
    }
}

impl Settlement {
    /// Present once the escrow is settled. It is in the partition of the agent's principal.
    pub fn key(name: &str) -> Key<Self> {
        Key::new("settled", name)
    }
}
