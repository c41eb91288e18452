//! The stored records of ATEP work sessions.

use serde::{Deserialize, Serialize};

use crate::atep::WorkSession;
use crate::clock::Time;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

/// Maps a session id to its agent and principal, and so to its partition. The id itself can then be
/// opaque.
#[derive(Serialize, Deserialize)]
pub struct WorkSessionLocator {
    /// The id of the client that opened the session.
    pub client: String,
    pub principal: PrincipalId,
    pub agent: AgentId,
    /// Identifies the track record that the session counts toward.
    pub passport_id: String,
    /// When the session's records expire.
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
