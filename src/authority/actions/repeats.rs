//! Idempotency: what an `actionId` that was seen before means for a new request.
//!
//! A plain request gets the first answer again. A request that names its `attempt` comes from a
//! client that carries out only what is allowed to that very attempt, and cancels an attempt whose
//! answer it never got. For it, an action that certainly did not run is decided again.

use serde::{Deserialize, Serialize};

use super::{ActionRecord, Case, DecisionId, Holds, Status};
use crate::authority::ledger::{Key, Txn};
use crate::authority::{Error, Kind};
use crate::clock::Time;
use crate::crypto::{self, Sha256};

/// A request that arrives after this many later cancellations is decided, and stays counted.
const MAX_CANCELLED: usize = 64;

/// One try at an action.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientAttempt {
    /// Random, and new for each request.
    #[schema(max_length = 255)]
    pub id: String,
    /// The caller gave no idempotency key, so the client made up the `actionId`. If the same exact
    /// call is held or approved under another, this is that action.
    #[serde(default)]
    pub generated_action_id: bool,
    /// `details` do not cover the whole call, so an approval could not be bound to it.
    #[serde(default)]
    pub partial_details: bool,
}

/// The latest decision on an `actionId`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    /// `None` if an attempt was cancelled before any was decided.
    pub decision: Option<DecisionId>,
    #[serde(with = "hex")]
    fingerprint: Sha256,
    /// `None` in a record from before actions had details, which fits any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    details: Option<String>,
    until: Time,
    /// Attempts whose requests may still be on their way here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    cancelled: Vec<String>,
}

pub type Decided = (DecisionId, ActionRecord);

/// How a request goes on, given the earlier ones for the same action.
pub enum Course {
    New,
    /// The earlier decision is the answer.
    Repeat(Decided),
    /// It has an approval that is not used up.
    Approved(Decided),
    /// It is decided again, but the same denial is not recorded or charged twice.
    Denied(Decided),
    /// An attempt's `actionId` stands for another action, which was or may have been carried out.
    Conflict(Decided),
}

impl IdempotencyRecord {
    pub fn key(client_id: &str, agent_id: &str, action_id: &str) -> Key<Self> {
        let parts = [client_id, "\n", agent_id, "\n", action_id];
        let hash = crypto::sha256_of_parts(&parts.map(str::as_bytes));
        Key::new("repeat", &crypto::base64url(hash))
    }

    /// An empty one once its time is up, whether or not the store has dropped it yet.
    pub fn load(txn: &mut Txn<'_>, key: &Key<Self>) -> Result<Self, Error> {
        let record = txn.cloned(key)?.filter(|record| txn.now() < record.until);
        Ok(record.unwrap_or_default())
    }

    pub fn decided(&self, txn: &mut Txn<'_>) -> Result<Option<Decided>, Error> {
        // An agent id that was released may now be another principal's.
        let is_own = |id: &&DecisionId| id.principal().is_ok_and(|it| it == txn.scope());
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

impl Case {
    pub(super) fn idempotency_key(&self, action_id: &str) -> Key<IdempotencyRecord> {
        IdempotencyRecord::key(&self.client.id, &self.claimant.agent_id, action_id)
    }

    /// A hash of the exact call, whatever its `actionId`.
    pub(super) fn call_hash(&self) -> String {
        let parts = [
            &self.fingerprint,
            self.details.identity.as_bytes(),
            b"\n",
            self.client.id.as_bytes(),
        ];
        crypto::base64url(crypto::sha256_of_parts(&parts))
    }

    pub(super) fn course(&self, txn: &mut Txn<'_>, holds: &Holds) -> Result<Course, Error> {
        let known = IdempotencyRecord::load(txn, &self.idempotency_key(&self.action.action_id))?;
        let attempt = self.attempt.as_ref();
        if attempt.is_some_and(|attempt| known.cancelled.contains(&attempt.id)) {
            return Err(Error::new(Kind::Conflict, "attempt: it has been cancelled"));
        }
        let Some((known, (id, earlier))) = self.latest(txn, known)? else {
            return self.course_of_held_twin(txn, holds);
        };
        let (status, may_retry) = (earlier.status(txn.now()), attempt.is_some());
        let is_approved = earlier.has_unused_approval(txn.now());
        let did_not_run = may_retry && matches!(status, Status::Denied | Status::Failed);
        let same_details = known.details.is_none_or(|it| it == self.details.identity);
        // Following a 307 changes the path, and so the details, under the same key.
        let may_differ = did_not_run && !is_approved;
        if known.fingerprint != self.fingerprint || !(same_details || may_differ) {
            return match may_retry && earlier.may_have_run() {
                true => Ok(Course::Conflict((id, earlier))),
                false => Err(Error::new(Kind::Conflict, reused(&earlier, status))),
            };
        }
        Ok(match status {
            Status::Approved => Course::Approved((id, earlier)),
            Status::Failed if may_retry && is_approved => Course::Approved((id, earlier)),
            Status::Denied if may_retry && same_details => Course::Denied((id, earlier)),
            _ if did_not_run => Course::New,
            _ => Course::Repeat((id, earlier)),
        })
    }

    /// The action's latest decision, and its record. `known` is that of the request's own id, which
    /// is out of date if the id was made up for one try at a held action.
    pub(super) fn latest(
        &self,
        txn: &mut Txn<'_>,
        known: IdempotencyRecord,
    ) -> Result<Option<(IdempotencyRecord, Decided)>, Error> {
        let known = match known.decided(txn)? {
            None => return Ok(None),
            Some(decided) if decided.1.action_id == self.action.action_id => {
                return Ok(Some((known, decided)));
            }
            Some((_, held)) => {
                IdempotencyRecord::load(txn, &self.idempotency_key(&held.action_id))?
            }
        };
        Ok(known.decided(txn)?.map(|decided| (known, decided)))
    }

    /// Makes `id` the latest decision on the action, under each id that the action goes by.
    pub(super) fn remember(
        &self,
        txn: &mut Txn<'_>,
        (id, record): (&DecisionId, &ActionRecord),
        until: Time,
    ) -> Result<(), Error> {
        let mut action_ids = vec![&record.action_id, &self.action.action_id];
        action_ids.dedup();
        for action_id in action_ids {
            let key = self.idempotency_key(action_id);
            let known = IdempotencyRecord {
                decision: Some(id.clone()),
                fingerprint: self.fingerprint,
                details: Some(self.details.identity.clone()),
                until,
                cancelled: IdempotencyRecord::load(txn, &key)?.cancelled,
            };
            txn.put_until(key, known, until);
        }
        Ok(())
    }

    /// A caller with no idempotency key comes back for a held call by sending the same call.
    fn course_of_held_twin(&self, txn: &mut Txn<'_>, holds: &Holds) -> Result<Course, Error> {
        let is_unkeyed = self
            .attempt
            .as_ref()
            .is_some_and(|it| it.generated_action_id);
        if !is_unkeyed || holds.is_empty() {
            return Ok(Course::New);
        }
        let now = txn.now();
        for action_id in holds.action_ids_of(&self.call_hash(), now) {
            match IdempotencyRecord::load(txn, &self.idempotency_key(action_id))?.decided(txn)? {
                Some(twin) if twin.1.has_unused_approval(now) => return Ok(Course::Approved(twin)),
                Some(twin) if twin.1.status(now) == Status::Held => {
                    return Ok(Course::Repeat(twin));
                }
                _ => {}
            }
        }
        Ok(Course::New)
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

/// A new id is advised only where that cannot pay twice.
pub fn reused(earlier: &ActionRecord, status: Status) -> String {
    let advice = match status {
        Status::Pending => ", which may have been carried out",
        _ if earlier.may_have_run() => ", which was carried out",
        _ => "; choose a new one",
    };
    format!("actionId: this agent has used it for an action with other content{advice}")
}
