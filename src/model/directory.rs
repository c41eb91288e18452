//! The directory's records, which map each agent id to its owner.

use serde::{Deserialize, Serialize};

use super::released_id::EndedTokens;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentOwner {
    pub principal: PrincipalId,
    pub source: String,
}

/// The stored form of a [`AgentOwner`].
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    pub principal: PrincipalId,
    pub source: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<ReleaseState>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ReleaseState {
    /// The id is still its owner's, but no replica caches that any longer.
    Begun,
    /// The id is free. The entry names its former owner.
    Finished(EndedTokens),
}

impl DirectoryEntry {
    pub fn of(home: &AgentOwner, release: Option<ReleaseState>) -> Self {
        Self {
            principal: home.principal.clone(),
            source: home.source.clone(),
            release,
        }
    }

    pub fn home(&self) -> AgentOwner {
        AgentOwner {
            principal: self.principal.clone(),
            source: self.source.clone(),
        }
    }
}

pub fn entry_key(agent_id: &AgentId) -> Key<DirectoryEntry> {
    Key::new("home", agent_id)
}

pub fn epoch_key() -> Key<u64> {
    Key::new("directory-epoch", "")
}

pub fn spelling_key(visible_form: &str) -> Key<AgentId> {
    Key::new("id-spelling", visible_form)
}

/// Rewritten by each change of an entry. It is one of the [`SPANNING_RECORDS`](super::SPANNING_RECORDS),
/// so that a backup is not cut across the change.
pub fn change_marker_key() -> Key<()> {
    Key::new("directory-change", "")
}
