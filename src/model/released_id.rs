//! What is remembered of an agent id once an operator has released it.
//!
//! Our tokens name an agent by its id alone. So the next agent with the id starts with a kill switch
//! under which every token of the earlier ones has ended.

use serde::{Deserialize, Serialize};

use super::directory::AgentOwner;
use super::hashed_id;
use super::kill_switch::KillSwitch;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// The part of a [`KillSwitch`] that ends tokens, without its stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EndedTokens {
    count: u64,
    issued_until: Option<Time>,
}

/// Kept in the partition of the principal that lost the id, and in that of the one that claims it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReleasedId {
    pub ended: EndedTokens,
    /// The former home, and until when it may not enrol the id. A request that looked up that home
    /// before the release may still be in a queue.
    pub fence: Option<(AgentOwner, Time)>,
}

impl EndedTokens {
    pub fn by(switch: &KillSwitch) -> Self {
        Self {
            count: switch.count,
            issued_until: switch.last_thrown_at,
        }
    }

    pub fn extend(&mut self, other: Self) {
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
