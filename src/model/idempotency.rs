//! The record that maps an `actionId` to its latest decision.

use serde::{Deserialize, Serialize};

use super::decision::{ActionRecord, DecisionId};
use crate::clock::Time;
use crate::crypto::{self, Sha256};
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// A request that arrives after this many later cancellations is decided, and stays counted.
const MAX_CANCELLED: usize = 64;

/// The latest decision on an `actionId`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    /// `None` if an attempt was cancelled before any was decided.
    pub decision: Option<DecisionId>,
    #[serde(with = "hex")]
    pub fingerprint: Sha256,
    /// `None` in a record from before actions had details, which fits any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<String>,
    pub until: Time,
    /// Attempts whose requests may still be on their way here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cancelled: Vec<String>,
}

pub type StoredDecision = (DecisionId, ActionRecord);

impl IdempotencyRecord {
    pub fn key(client_id: &str, agent_id: &AgentId, action_id: &str) -> Key<Self> {
        let parts = [client_id, "\n", agent_id, "\n", action_id];
        let hash = crypto::sha256_of_parts(&parts.map(str::as_bytes));
        Key::new("repeat", &crypto::base64url(hash))
    }

    /// An empty one once its time is up, whether or not the store has dropped it yet.
    pub fn load(txn: &mut Txn<'_>, key: &Key<Self>) -> Result<Self, Error> {
        let record = txn.cloned(key)?.filter(|record| txn.now() < record.until);
        Ok(record.unwrap_or_default())
    }

    pub fn decided(&self, txn: &mut Txn<'_>) -> Result<Option<StoredDecision>, Error> {
        // An agent id that was released may now be another principal's.
        let is_own = |id: &&DecisionId| id.principal().is_ok_and(|it| it == txn.principal_id());
        let Some(id) = self.decision.as_ref().filter(is_own) else {
            return Ok(None);
        };
        Ok(ActionRecord::load(txn, id)?.map(|record| (id.clone(), record)))
    }

    /// Keeps an attempt from being decided, should its request arrive after all.
    pub fn bar(mut self, txn: &mut Txn<'_>, key: Key<Self>, attempt: &str, until: Time) {
        if !self.cancelled.iter().any(|known| known == attempt) {
            self.cancelled.insert(0, attempt.to_owned());
            self.cancelled.truncate(MAX_CANCELLED);
        }
        self.until = self.until.max(until);
        let until = self.until;
        txn.put_until(key, self, until);
    }
}

/// False once a retry has taken over from this decision, with its approval.
pub fn is_latest_decision(
    txn: &mut Txn<'_>,
    id: &DecisionId,
    record: &ActionRecord,
) -> Result<bool, Error> {
    let key = IdempotencyRecord::key(&record.client, &record.agent, &record.action_id);
    Ok(IdempotencyRecord::load(txn, &key)?.decision.as_ref() == Some(id))
}
