//! Deleting an agent (atep-01 section 7.3), in such a way that enrolling it again washes nothing.
//!
//! Its directory entry stays, as do the claims on its keys, until an operator releases them. The entry
//! keeps the id from coming back under another principal, where no tombstone would meet it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::actions::history_key;
use super::agent_keys::AgentKeys;
use super::directory::unknown_agent;
use super::enrol::audit_changes;
use super::ledger::{Key, Txn};
use super::records::{AGENT_INDEX, Agent};
use super::registry::Attested;
use super::released_id::ReleasedId;
use super::{Authority, Error, Kind, Manager, fleet, track_records};
use crate::crypto;
use crate::trust::{History, SpendWindow};

/// What a deleted agent's successor under the same id takes over. The whole standing is kept,
/// since a demotion or a poor record is as much a penalty as lost points are.
#[derive(Clone, Serialize, Deserialize)]
struct Tombstone {
    agent: Agent,
    spend: Option<SpendWindow>,
    history: Option<History>,
}

impl Authority {
    pub async fn delete_agent(
        self: &Arc<Self>,
        by: &Manager,
        id: &str,
        reason: Option<String>,
    ) -> Result<(), Error> {
        let (id, home) = self.managed_agent(by, id).await?;
        let entry = json!({"type": "delete", "by": by, "reason": reason});
        let (authority, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let deleted = self.ledger.transact(&home.principal, keys, move |txn| {
            let (now, policy) = (txn.now(), &authority.settings.policy);
            let agent = txn.cloned(&Agent::key(&id))?;
            let mut agent = agent.ok_or_else(|| unknown_agent(&id))?;
            if !agent.code_vouched {
                let changes = agent.standing.withdraw_attestation(now, policy);
                audit_changes(txn, &id, &changes)?;
            }
            agent.name = None;
            agent
                .switch
                .end_tokens(agent.issued_ahead.unwrap_or(now).max(now));
            authority.save_agent(txn, &id, agent)?;
            bury(txn, &id)?;

            txn.delete(AgentKeys::key(&id));
            txn.delete(Attested::key(&id));
            track_records::forget(txn, &id)?;
            txn.index(AGENT_INDEX, &id, false);
            txn.index(&Agent::index_of(txn.scope()), &id, false);
            txn.audit(Some(&id), &entry)?;
            Ok(now)
        });
        let at = deleted.await?;
        self.outlast_second_of(Some(at)).await;
        Ok(())
    }
}

/// Puts a deleted agent's records back in their places, and gives the agent.
pub(super) fn exhume(txn: &mut Txn<'_>, id: &str) -> Result<Option<Agent>, Error> {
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
pub(super) fn even_if_deleted<T>(
    txn: &mut Txn<'_>,
    ids: &[&String],
    work: impl FnOnce(&mut Txn<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut deleted = Vec::new();
    for id in ids {
        if txn.get(&Agent::key(id))?.is_none() && exhume(txn, id)?.is_some() {
            deleted.push(id);
        }
        check_not_released(txn, id)?;
    }
    let done = work(txn)?;
    deleted.into_iter().try_for_each(|id| bury(txn, id))?;
    Ok(done)
}

/// The agent as it was deleted, if it has not come back.
pub(super) fn buried_agent(txn: &mut Txn<'_>, id: &str) -> Result<Option<Agent>, Error> {
    Ok(txn.get(&Tombstone::key(id))?.map(|it| it.agent.clone()))
}

pub(super) fn discard_tombstone(txn: &mut Txn<'_>, id: &str) {
    txn.delete(Tombstone::key(id));
}

/// What comes late for the former holder of a released id must not reach the next one.
fn check_not_released(txn: &mut Txn<'_>, id: &str) -> Result<(), Error> {
    let is_released = match txn.get(&Agent::key(id))? {
        Some(agent) => agent
            .reissued_to
            .as_ref()
            .is_some_and(|to| to != txn.scope()),
        None => txn.get(&ReleasedId::key(id))?.is_some(),
    };
    if is_released {
        let hint = "the agent has been deleted, and an operator has released its id";
        return Err(Error::new(Kind::Conflict, hint));
    }
    Ok(())
}

/// An id as it is written in keys that outlive what it names.
pub(super) fn hashed(id: &str) -> String {
    hex::encode(crypto::sha256(id))
}

fn bury(txn: &mut Txn<'_>, id: &str) -> Result<(), Error> {
    let agent = txn.cloned(&Agent::key(id))?;
    let mut agent = agent.ok_or_else(|| unknown_agent(id))?;
    fleet::withdraw(txn, id, &mut agent)?;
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
    fn key(agent_id: &str) -> Key<Self> {
        Key::new("tombstone", &hashed(agent_id))
    }
}
