//! Deleting an agent (atep-01 section 7.3), in such a way that enrolling it again washes nothing.
//!
//! Its directory entry stays, as do the claims on its keys, until an operator releases them. The entry
//! keeps the id from coming back under another principal, where no tombstone would meet it.

use serde::{Deserialize, Serialize};

use super::activity::remove_from_indexes;
use super::agent::{Agent, history_key, unknown_agent};
use super::hashed_id;
use super::released_id::ReleasedId;
use crate::error::Error;
use crate::ids::AgentId;
use crate::trust::{BehaviourHistory, SpendWindow};
use crate::txn::{Key, Txn};

/// What a deleted agent's successor under the same id takes over. The whole standing is kept,
/// since a demotion or a poor record is as much a penalty as lost points are.
#[derive(Clone, Serialize, Deserialize)]
struct Tombstone {
    agent: Agent,
    spend: Option<SpendWindow>,
    history: Option<BehaviourHistory>,
}

/// Puts a deleted agent's records back in their places, and gives the agent.
pub fn restore_from_tombstone(txn: &mut Txn<'_>, id: &AgentId) -> Result<Option<Agent>, Error> {
    let Some(tombstone) = txn.cloned(&Tombstone::key(id))? else {
        return Ok(None);
    };
    txn.delete(Tombstone::key(id));
    txn.put(Agent::key(id), tombstone.agent.clone());
    if let Some(spend) = tombstone.spend {
        txn.put(Agent::spend_key(id), spend);
    }
    if let Some(history) = tombstone.history {
        txn.put(history_key(id), history);
    }
    Ok(Some(tombstone.agent))
}

/// Runs `work` as if none of these agents had been deleted, and leaves its effects in their
/// tombstones. So a late refund, dispute or kill still reaches a deleted agent.
pub fn even_if_deleted<T>(
    txn: &mut Txn<'_>,
    ids: &[&AgentId],
    work: impl FnOnce(&mut Txn<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut deleted = Vec::new();
    for id in ids {
        if txn.get(&Agent::key(id))?.is_none() && restore_from_tombstone(txn, id)?.is_some() {
            deleted.push(id);
        }
        check_not_released(txn, id)?;
    }
    let done = work(txn)?;
    deleted
        .into_iter()
        .try_for_each(|id| soft_delete(txn, id))?;
    Ok(done)
}

/// The agent as it was deleted, if it has not come back.
pub fn deleted_agent(txn: &mut Txn<'_>, id: &AgentId) -> Result<Option<Agent>, Error> {
    Ok(txn.get(&Tombstone::key(id))?.map(|it| it.agent.clone()))
}

pub fn discard_tombstone(txn: &mut Txn<'_>, id: &AgentId) {
    txn.delete(Tombstone::key(id));
}

/// What comes late for the former holder of a released id must not reach the next one.
fn check_not_released(txn: &mut Txn<'_>, id: &AgentId) -> Result<(), Error> {
    let is_released = match txn.get(&Agent::key(id))? {
        Some(agent) => agent
            .reissued_to
            .as_ref()
            .is_some_and(|to| *to != txn.principal_id()),
        None => txn.get(&ReleasedId::key(id))?.is_some(),
    };
    if is_released {
        let hint = "the agent has been deleted, and an operator has released its id";
        return Err(Error::conflict(hint));
    }
    Ok(())
}

pub fn soft_delete(txn: &mut Txn<'_>, id: &AgentId) -> Result<(), Error> {
    let agent = txn.cloned(&Agent::key(id))?;
    let mut agent = agent.ok_or_else(|| unknown_agent(id))?;
    remove_from_indexes(txn, id, &mut agent)?;
    let tombstone = Tombstone {
        agent,
        spend: txn.cloned(&Agent::spend_key(id))?,
        history: txn.cloned(&history_key(id))?,
    };
    txn.delete(Agent::key(id));
    txn.delete(Agent::spend_key(id));
    txn.delete(history_key(id));
    txn.put(Tombstone::key(id), tombstone);
    Ok(())
}

impl Tombstone {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("tombstone", &hashed_id(agent_id))
    }
}
