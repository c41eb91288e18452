//! The record that maps an `actionId` to its latest decision.

use serde::{Deserialize, Serialize};

use super::decision::{ActionRecord, DecisionId};
use crate::clock::Time;
use crate::crypto::{self, Sha256};
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// How many cancelled attempts are remembered. If an attempt's request arrives after this many
/// later cancellations, it is decided as usual and its spend stays counted.
const MAX_CANCELLED: usize = 64;

/// The latest decision on an `actionId`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    /// `None` if an attempt was cancelled before any attempt was decided.
    pub decision: Option<DecisionId>,
    /// A hash of the request's content, to detect an `actionId` that is reused for another action.
    #[serde(with = "hex")]
    pub fingerprint: Sha256,
    /// Identifies the request's `details`, and is empty if it had none. `None` in records stored
    /// without this field, which match any details.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<String>,
    /// When the record expires.
    pub until: Time,
    /// The ids of cancelled attempts whose requests may still arrive, newest first.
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

    /// Returns an empty record if there is none or it has expired, even if the store has not
    /// dropped it yet.
    pub fn load(txn: &mut Txn<'_>, key: &Key<Self>) -> Result<Self, Error> {
        let record = txn
            .get_cloned(key)?
            .filter(|record| txn.now() < record.until);
        Ok(record.unwrap_or_default())
    }

    /// Loads the decision that this record points to.
    pub fn load_decision(&self, txn: &mut Txn<'_>) -> Result<Option<StoredDecision>, Error> {
        // If the agent id was released and claimed again, the decision may be another principal's.
        let is_own = |id: &&DecisionId| id.principal().is_ok_and(|it| it == txn.principal_id());
        let Some(id) = self.decision.as_ref().filter(is_own) else {
            return Ok(None);
        };
        Ok(ActionRecord::load(txn, id)?.map(|record| (id.clone(), record)))
    }

    /// Records `attempt` as cancelled, so that its request is refused if it arrives later.
    pub fn cancel_attempt(mut self, txn: &mut Txn<'_>, key: Key<Self>, attempt: &str, until: Time) {
        if !self.cancelled.iter().any(|known| known == attempt) {
            self.cancelled.insert(0, attempt.to_owned());
            self.cancelled.truncate(MAX_CANCELLED);
        }
        self.until = self.until.max(until);
        let until = self.until;
        txn.put_until(key, self, until);
    }
}

/// Whether `id` is still the latest decision on its `actionId`. It is not once a retry has replaced
/// it and taken over its approval.
pub fn is_latest_decision(
    txn: &mut Txn<'_>,
    id: &DecisionId,
    record: &ActionRecord,
) -> Result<bool, Error> {
    let key = IdempotencyRecord::key(&record.client, &record.agent, &record.action_id);
    Ok(IdempotencyRecord::load(txn, &key)?.decision.as_ref() == Some(id))
}
