//! VCAP escrows and their settlement.

use serde::{Deserialize, Serialize};

use crate::atep::EscrowTerms;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

/// How an escrow was settled.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Settlement {
    Released,
    Refunded,
}

/// An escrow's provider and terms. It is written once and kept, so that the same escrow id is never
/// counted twice.
#[derive(Serialize, Deserialize)]
pub struct EscrowRecord {
    pub principal: PrincipalId,
    pub agent: AgentId,
    /// Identifies the track record that the settlement counts toward.
    pub passport_id: String,
    pub terms: EscrowTerms,
}

impl EscrowRecord {
    /// `name` is a hash of the client id and the escrow id, and is also the partition key.
    pub fn key(name: &str) -> Key<Self> {
        Key::new("escrow", name)
    }
}

impl Settlement {
    /// The record exists once the escrow is settled. It is in the partition of the agent's
    /// principal.
    pub fn key(name: &str) -> Key<Self> {
        Key::new("settled", name)
    }
}
