//! ATEP work sessions.

use serde::{Deserialize, Serialize};

use crate::atep::WorkSession;
use crate::clock::Time;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

/// Leads from a session's id to its partition, so that the id itself can say nothing.
#[derive(Serialize, Deserialize)]
pub struct WorkSessionLocator {
    pub client: String,
    pub principal: PrincipalId,
    pub agent: AgentId,
    pub passport_id: String,
    pub until: Time,
}

impl WorkSessionLocator {
    pub fn key(session_id: &str) -> Key<Self> {
        Key::new("session-home", session_id)
    }
}

pub fn work_session_key(id: &str) -> Key<WorkSession> {
    Key::new("session", id)
}
