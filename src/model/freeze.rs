//! The stored state of the emergency freeze.

use serde::{Deserialize, Serialize};

use super::kill_switch::KillSwitch;
use super::manager::Manager;
use crate::clock::Time;
use crate::txn::Key;

/// The global freeze, as each partition holds a copy of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FreezeState {
    /// Rises with each freeze and unfreeze, so that a late copy never undoes a newer one.
    pub epoch: u64,
    pub switch: KillSwitch,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Pending)]
pub struct PendingFreezeVote {
    pub by: Manager,
    pub reason: Option<String>,
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Time,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FreezeControl {
    pub decided: FreezeState,
    /// The newest epoch that every partition is known to have.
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
