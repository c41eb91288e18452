//! Deleting an agent (atep-01 section 7.3), so that enrolling it again does not reset its penalties
//! or its spend.
//!
//! The agent's directory entry and the claims on its keys remain until an operator releases them.
//! The entry stops the id from being enrolled under another principal, where the tombstone would
//! not be found.

use serde::{Deserialize, Serialize};

use super::activity::remove_from_indexes;
use super::agent::{Agent, history_key, unknown_agent};
use super::hashed_id;
use super::released_id::ReleasedId;
use crate::error::Error;
use crate::ids::AgentId;
use crate::trust::{BehaviourHistory, SpendWindow};
use crate::txn::{Key, Txn};

/// The state that a deleted agent gets back if it enrols again. The whole standing is kept, because
/// a demotion or a poor record is as much a penalty as lost points.
#[derive(Clone, Serialize, Deserialize)]
struct Tombstone {
    agent: Agent,
    spend: Option<SpendWindow>,
    history: Option<BehaviourHistory>,
}

impl Tombstone {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("tombstone", &hashed_id(agent_id))
    }
}

/// Moves the agent's record, spend and history into a tombstone, and removes it from the search and
/// fingerprint indexes.
pub fn soft_delete(txn: &mut Txn<'_>, id: &AgentId) -> Result<(), Error> {
    let agent = txn.get_cloned(&Agent::key(id))?;
    let mut agent = agent.ok_or_else(|| unknown_agent(id))?;
    remove_from_indexes(txn, id, &mut agent)?;
    let tombstone = Tombstone {
        agent,
        spend: txn.get_cloned(&Agent::spend_key(id))?,
        history: txn.get_cloned(&history_key(id))?,
    };
    txn.delete(Agent::key(id));
    txn.delete(Agent::spend_key(id));
    txn.delete(history_key(id));
    txn.put(Tombstone::key(id), tombstone);
    Ok(())
}

/// Restores a deleted agent's records and returns the agent. Returns `None` if it has no tombstone.
pub fn restore_from_tombstone(txn: &mut Txn<'_>, id: &AgentId) -> Result<Option<Agent>, Error> {
    let Some(tombstone) = txn.get_cloned(&Tombstone::key(id))? else {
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

/// Restores any deleted agents among `ids`, runs `work`, and deletes them again. A late refund,
/// dispute or kill therefore still takes effect, in the agent's tombstone.
pub fn with_deleted_agents_restored<T>(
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
    let result = work(txn)?;
    deleted
        .into_iter()
        .try_for_each(|id| soft_delete(txn, id))?;
    Ok(result)
}

/// The agent as stored in its tombstone. `None` if it is not currently deleted.
pub fn load_deleted_agent(txn: &mut Txn<'_>, id: &AgentId) -> Result<Option<Agent>, Error> {
    Ok(txn.get(&Tombstone::key(id))?.map(|it| it.agent.clone()))
}

pub fn discard_tombstone(txn: &mut Txn<'_>, id: &AgentId) {
    txn.delete(Tombstone::key(id));
}

/// Fails if the id has been released from this principal, so that a late request about the former
/// agent cannot affect the next agent with the id.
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
