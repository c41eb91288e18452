//! The code that an agent has declared, and who attested it.

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::ids::AgentId;
use crate::txn::Key;

/// The code digest that an agent has declared, and who attested it.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Attested)]
pub struct AttestationRecord {
    pub code_digest: String,
    pub attestor: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Time>,
}

impl AttestationRecord {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("code", agent_id)
    }
}
