//! The directory's records, which map each agent id to its owner.

use serde::{Deserialize, Serialize};

use super::released_id::TokenCutoff;
use crate::ids::{AgentId, PrincipalId};
use crate::txn::Key;

/// The principal and the identity source that an agent id belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentOwner {
    pub principal: PrincipalId,
    pub source: String,
}

/// The stored form of an [`AgentOwner`].
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    pub principal: PrincipalId,
    pub source: String,
    /// Present once an operator has started to release the id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<ReleaseState>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ReleaseState {
    /// The id still belongs to its owner, but replicas no longer cache the entry.
    Begun,
    /// The id is free, and the entry names its former owner. The cutoff passes to the next agent
    /// with the id.
    Finished(TokenCutoff),
}

impl DirectoryEntry {
    pub fn new(owner: &AgentOwner, release: Option<ReleaseState>) -> Self {
        Self {
            principal: owner.principal.clone(),
            source: owner.source.clone(),
            release,
        }
    }

    pub fn owner(&self) -> AgentOwner {
        AgentOwner {
            principal: self.principal.clone(),
            source: self.source.clone(),
        }
    }
}

pub fn directory_entry_key(agent_id: &AgentId) -> Key<DirectoryEntry> {
    Key::new("home", agent_id)
}

/// Holds a random value that each release of an id replaces, to invalidate the directory caches of
/// all replicas.
pub fn directory_epoch_key() -> Key<u64> {
    Key::new("directory-epoch", "")
}

/// Maps the visible form of an id to the claimed id that has invisible characters, so that
/// lookalike ids can be refused.
pub fn spelling_key(visible_form: &str) -> Key<AgentId> {
    Key::new("id-spelling", visible_form)
}

/// A marker that is rewritten with each change to an entry. Its prefix is in
/// [`super::CROSS_PARTITION_KEY_PREFIXES`], so a backup never captures part of such a change.
pub fn change_marker_key() -> Key<()> {
    Key::new("directory-change", "")
}
