//! What is kept about an agent id after an operator has released it.
//!
//! Our tokens identify an agent only by its id. The next agent with the same id therefore starts
//! with a kill switch state that invalidates every token of the earlier agents.

use serde::{Deserialize, Serialize};

use super::directory::AgentOwner;
use super::hashed_id;
use super::kill_switch::KillSwitch;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// The part of a [`KillSwitch`] that invalidates tokens, without the stop itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TokenCutoff {
    /// See [`KillSwitch::count`].
    count: u64,
    /// See [`KillSwitch::last_thrown_at`].
    issued_until: Option<Time>,
}

/// Stored in the partition of the principal that lost the id, and in the partition of the principal
/// that claims it next.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReleasedId {
    /// Invalidates the tokens of the earlier agents with this id.
    pub ended: TokenCutoff,
    /// The former owner, and the time until which it may not enrol the id again. A request that
    /// looked up that owner before the release may still be queued.
    pub fence: Option<(AgentOwner, Time)>,
}

impl TokenCutoff {
    pub fn from_switch(switch: &KillSwitch) -> Self {
        Self {
            count: switch.count,
            issued_until: switch.last_thrown_at,
        }
    }

    /// Also invalidates the tokens that `other` does.
    pub fn merge(&mut self, other: Self) {
        self.count = self.count.max(other.count);
        self.issued_until = self.issued_until.max(other.issued_until);
    }

    pub fn into_switch(self) -> KillSwitch {
        KillSwitch {
            stop: None,
            count: self.count,
            last_thrown_at: self.issued_until,
        }
    }
}

impl ReleasedId {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("released-id", &hashed_id(agent_id))
    }

    /// Fails if the transaction's principal and `source` are the former owner, and `fence` has not
    /// expired.
    pub fn check_may_enrol(&self, txn: &Txn<'_>, source: &str) -> Result<(), Error> {
        match &self.fence {
            Some((former, until))
                if txn.now() < *until
                    && former.principal == txn.principal_id()
                    && former.source == source =>
            {
                let hint = format!(
                    "an operator has released this agent id; its former owner cannot claim it again before {until}"
                );
                Err(Error::conflict(hint))
            }
            _ => Ok(()),
        }
    }
}
