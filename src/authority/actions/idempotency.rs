//! Idempotency: what an `actionId` that was seen before means for a new request.
//!
//! A plain request gets the first answer again. A request that names its `attempt` comes from a
//! client that carries out only what is allowed to that very attempt, and cancels an attempt whose
//! answer it never got. For it, an action that certainly did not run is decided again.

use serde::Deserialize;

use super::decide::DecisionContext;
use crate::clock::Time;
use crate::crypto;
use crate::error::Error;
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::model::holds::AgentHolds;
use crate::model::idempotency::{IdempotencyRecord, StoredDecision};
use crate::txn::{Key, Txn};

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

/// How a request goes on, given the earlier ones for the same action.
pub enum IdempotencyOutcome {
    New,
    /// The earlier decision is the answer.
    Repeat(StoredDecision),
    /// It has an approval that is not used up.
    Approved(StoredDecision),
    /// It is decided again, but the same denial is not recorded or charged twice.
    Denied(StoredDecision),
    /// An attempt's `actionId` stands for another action, which was or may have been carried out.
    Conflict(StoredDecision),
}

impl DecisionContext {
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

    pub(super) fn course(
        &self,
        txn: &mut Txn<'_>,
        holds: &AgentHolds,
    ) -> Result<IdempotencyOutcome, Error> {
        let known = IdempotencyRecord::load(txn, &self.idempotency_key(&self.action.action_id))?;
        let attempt = self.attempt.as_ref();
        if attempt.is_some_and(|attempt| known.cancelled.contains(&attempt.id)) {
            return Err(Error::conflict("attempt: it has been cancelled"));
        }
        let Some((known, (id, earlier))) = self.latest(txn, known)? else {
            return self.course_of_held_twin(txn, holds);
        };
        let (status, may_retry) = (earlier.status(txn.now()), attempt.is_some());
        let is_approved = earlier.has_unused_approval(txn.now());
        let did_not_run =
            may_retry && matches!(status, ActionStatus::Denied | ActionStatus::Failed);
        let same_details = known.details.is_none_or(|it| it == self.details.identity);
        // Following a 307 changes the path, and so the details, under the same key.
        let may_differ = did_not_run && !is_approved;
        if known.fingerprint != self.fingerprint || !(same_details || may_differ) {
            return match may_retry && earlier.may_have_run() {
                true => Ok(IdempotencyOutcome::Conflict((id, earlier))),
                false => Err(Error::conflict(reused(&earlier, status))),
            };
        }
        Ok(match status {
            ActionStatus::Approved => IdempotencyOutcome::Approved((id, earlier)),
            ActionStatus::Failed if may_retry && is_approved => {
                IdempotencyOutcome::Approved((id, earlier))
            }
            ActionStatus::Denied if may_retry && same_details => {
                IdempotencyOutcome::Denied((id, earlier))
            }
            _ if did_not_run => IdempotencyOutcome::New,
            _ => IdempotencyOutcome::Repeat((id, earlier)),
        })
    }

    /// The action's latest decision, and its record. `known` is that of the request's own id, which
    /// is out of date if the id was made up for one try at a held action.
    pub(super) fn latest(
        &self,
        txn: &mut Txn<'_>,
        known: IdempotencyRecord,
    ) -> Result<Option<(IdempotencyRecord, StoredDecision)>, Error> {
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
    fn course_of_held_twin(
        &self,
        txn: &mut Txn<'_>,
        holds: &AgentHolds,
    ) -> Result<IdempotencyOutcome, Error> {
        let is_unkeyed = self
            .attempt
            .as_ref()
            .is_some_and(|it| it.generated_action_id);
        if !is_unkeyed || holds.is_empty() {
            return Ok(IdempotencyOutcome::New);
        }
        let now = txn.now();
        for action_id in holds.action_ids_of(&self.call_hash(), now) {
            match IdempotencyRecord::load(txn, &self.idempotency_key(action_id))?.decided(txn)? {
                Some(twin) if twin.1.has_unused_approval(now) => {
                    return Ok(IdempotencyOutcome::Approved(twin));
                }
                Some(twin) if twin.1.status(now) == ActionStatus::Held => {
                    return Ok(IdempotencyOutcome::Repeat(twin));
                }
                _ => {}
            }
        }
        Ok(IdempotencyOutcome::New)
    }
}

/// A new id is advised only where that cannot pay twice.
pub fn reused(earlier: &ActionRecord, status: ActionStatus) -> String {
    let advice = match status {
        ActionStatus::Pending => ", which may have been carried out",
        _ if earlier.may_have_run() => ", which was carried out",
        _ => "; choose a new one",
    };
    format!("actionId: this agent has used it for an action with other content{advice}")
}
