//! The stored state of the emergency freeze.

use serde::{Deserialize, Serialize};

use super::kill_switch::KillSwitch;
use super::manager::Manager;
use crate::clock::Time;
use crate::txn::Key;

/// The global freeze. Each partition holds a copy, so a request reads it with its other records.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FreezeState {
    /// Incremented by each freeze and unfreeze, so that a delayed copy never overwrites a newer
    /// one.
    pub epoch: u64,
    pub switch: KillSwitch,
}

/// One operator's request to change the freeze, which is waiting for a second operator.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Pending)]
pub struct PendingFreezeVote {
    pub by: Manager,
    pub reason: Option<String>,
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Time,
}

/// The authoritative freeze record, from which the partitions' copies are made.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FreezeControl {
    /// The state that every partition should have.
    pub decided: FreezeState,
    /// The newest epoch that is known to have been copied to every partition.
    pub spread_epoch: u64,
    pub pending: Option<PendingFreezeVote>,
}

impl FreezeState {
    pub fn key() -> Key<Self> {
        Key::new("freeze", "")
    }
}

impl FreezeControl {
    pub fn key() -> Key<Self> {
        Key::new("freeze-control", "")
    }
}
