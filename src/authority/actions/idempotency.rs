//! Idempotency: handling a request whose `actionId` has been seen before.
//!
//! A request without an `attempt` gets the earlier decision again. A client that sends an `attempt`
//! promises to carry out an action only if that same attempt was allowed, and to cancel any attempt
//! whose response it did not receive. For such a client, an action that certainly did not run is
//! decided again.

use serde::Deserialize;

use super::ActionService;
use super::decide::DecisionContext;
use super::response::{AttemptInfo, DecisionResponse, EarlierAttempt};
use crate::clock::Time;
use crate::crypto;
use crate::error::Error;
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::model::holds::AgentHolds;
use crate::model::idempotency::{IdempotencyRecord, StoredDecision};
use crate::trust::{RefusalCode, Verdict};
use crate::txn::{Key, Txn};

/// Identifies one attempt at an action.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientAttempt {
    /// A random value that is new for each request.
    #[schema(max_length = 255)]
    pub id: String,
    /// The caller gave no idempotency key, so the client generated the `actionId`. If an identical
    /// call is held or approved under another `actionId`, this request continues that action.
    #[serde(default)]
    pub generated_action_id: bool,
    /// `details` do not cover the whole call, so an approval cannot be bound to the call.
    #[serde(default)]
    pub partial_details: bool,
}

/// How to handle a request, given the earlier requests for the same action.
pub enum IdempotencyOutcome {
    /// Decide the action: it is new, or an earlier attempt certainly did not run.
    New,
    /// Return the earlier decision.
    Repeat(StoredDecision),
    /// Decide the action with the unused approval of this earlier decision.
    Approved(StoredDecision),
    /// Decide the action again, but do not record or penalize the same denial twice.
    Denied(StoredDecision),
    /// The attempt reuses the `actionId` of a different action, which was or may have been carried
    /// out.
    Conflict(StoredDecision),
}

impl DecisionContext {
    /// Compares the request with the latest decision on its `actionId`. Fails if the attempt was
    /// cancelled, or if the `actionId` is reused with other content and
    /// [`IdempotencyOutcome::Conflict`] does not apply.
    pub(super) fn check_idempotency(
        &self,
        txn: &mut Txn<'_>,
        holds: &AgentHolds,
    ) -> Result<IdempotencyOutcome, Error> {
        let record = IdempotencyRecord::load(txn, &self.idempotency_key(&self.action.action_id))?;
        let attempt = self.attempt.as_ref();
        if attempt.is_some_and(|attempt| record.cancelled.contains(&attempt.id)) {
            return Err(Error::conflict("attempt: it has been cancelled"));
        }
        let Some((record, (id, earlier))) = self.latest_decision(txn, record)? else {
            return self.match_held_call(txn, holds);
        };
        let (status, has_attempt) = (earlier.status(txn.now()), attempt.is_some());
        let is_approved = earlier.has_unused_approval(txn.now());
        let did_not_run =
            has_attempt && matches!(status, ActionStatus::Denied | ActionStatus::Failed);
        let same_details = record
            .details
            .is_none_or(|it| it == self.details.exact_hash);
        // A caller that follows a 307 redirect keeps its idempotency key, but the path in the
        // details changes.
        let details_may_differ = did_not_run && !is_approved;
        if record.fingerprint != self.fingerprint || !(same_details || details_may_differ) {
            return match has_attempt && earlier.may_have_run() {
                true => Ok(IdempotencyOutcome::Conflict((id, earlier))),
                false => Err(Error::conflict(reused_id_message(&earlier, status))),
            };
        }
        Ok(match status {
            ActionStatus::Approved => IdempotencyOutcome::Approved((id, earlier)),
            ActionStatus::Failed if has_attempt && is_approved => {
                IdempotencyOutcome::Approved((id, earlier))
            }
            ActionStatus::Denied if has_attempt && same_details => {
                IdempotencyOutcome::Denied((id, earlier))
            }
            _ if did_not_run => IdempotencyOutcome::New,
            _ => IdempotencyOutcome::Repeat((id, earlier)),
        })
    }

    /// Finds a held or approved call that is identical to this one. A caller without an idempotency
    /// key resumes a held call by sending the same call again.
    fn match_held_call(
        &self,
        txn: &mut Txn<'_>,
        holds: &AgentHolds,
    ) -> Result<IdempotencyOutcome, Error> {
        let has_generated_id = self
            .attempt
            .as_ref()
            .is_some_and(|it| it.generated_action_id);
        if !has_generated_id || holds.is_empty() {
            return Ok(IdempotencyOutcome::New);
        }
        let now = txn.now();
        for action_id in holds.action_ids_for_call(&self.call_hash(), now) {
            match IdempotencyRecord::load(txn, &self.idempotency_key(action_id))?
                .load_decision(txn)?
            {
                Some(held) if held.1.has_unused_approval(now) => {
                    return Ok(IdempotencyOutcome::Approved(held));
                }
                Some(held) if held.1.status(now) == ActionStatus::Held => {
                    return Ok(IdempotencyOutcome::Repeat(held));
                }
                _ => {}
            }
        }
        Ok(IdempotencyOutcome::New)
    }

    pub(super) fn idempotency_key(&self, action_id: &str) -> Key<IdempotencyRecord> {
        IdempotencyRecord::key(&self.client.id, &self.agent.agent_id, action_id)
    }

    /// A hash that identifies the exact call, independent of its `actionId`.
    pub(super) fn call_hash(&self) -> String {
        let parts = [
            &self.fingerprint,
            self.details.exact_hash.as_bytes(),
            b"\n",
            self.client.id.as_bytes(),
        ];
        crypto::base64url(crypto::sha256_of_parts(&parts))
    }

    /// The action's latest decision, with the idempotency record that points to it.
    ///
    /// `record` belongs to the request's own `actionId`. If that id was generated for one attempt
    /// at a held action, `record` may be stale, so the record of the original `actionId` is used.
    pub(super) fn latest_decision(
        &self,
        txn: &mut Txn<'_>,
        record: IdempotencyRecord,
    ) -> Result<Option<(IdempotencyRecord, StoredDecision)>, Error> {
        let record = match record.load_decision(txn)? {
            None => return Ok(None),
            Some(decided) if decided.1.action_id == self.action.action_id => {
                return Ok(Some((record, decided)));
            }
            Some((_, held)) => {
                IdempotencyRecord::load(txn, &self.idempotency_key(&held.action_id))?
            }
        };
        Ok(record.load_decision(txn)?.map(|decided| (record, decided)))
    }

    /// Makes `id` the action's latest decision, under both its original `actionId` and the
    /// request's.
    pub(super) fn save_idempotency_records(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        action_record: &ActionRecord,
        until: Time,
    ) -> Result<(), Error> {
        let mut action_ids = vec![&action_record.action_id, &self.action.action_id];
        action_ids.dedup();
        for action_id in action_ids {
            let key = self.idempotency_key(action_id);
            let record = IdempotencyRecord {
                decision: Some(id.clone()),
                fingerprint: self.fingerprint,
                details: Some(self.details.exact_hash.clone()),
                until,
                cancelled: IdempotencyRecord::load(txn, &key)?.cancelled,
            };
            txn.put_until(key, record, until);
        }
        Ok(())
    }

    /// Whether `record` was decided for this same attempt, as when a proxy delivers a request
    /// twice.
    fn is_same_attempt(&self, record: &ActionRecord) -> bool {
        let attempt = self.attempt.as_ref();
        attempt.is_some_and(|attempt| record.attempt.as_ref() == Some(&attempt.id))
    }

    /// The stored decision, if it is for another attempt that was or may have been carried out.
    pub(super) fn competing_attempt(
        &self,
        (id, record): &StoredDecision,
        now: Time,
    ) -> Option<EarlierAttempt> {
        (record.may_have_run() && !self.is_same_attempt(record)).then(|| EarlierAttempt {
            decision_id: id.clone(),
            status: record.status(now),
        })
    }

    /// The record's `actionId`, if it differs from the request's: the request matched a held call.
    pub(super) fn original_action_id(&self, record: &ActionRecord) -> Option<String> {
        (record.action_id != self.action.action_id).then(|| record.action_id.clone())
    }
}

impl ActionService {
    /// The response to a retry: the earlier decision, with nothing spent again.
    pub(super) fn repeat_response(
        &self,
        context: &DecisionContext,
        stored: &StoredDecision,
        now: Time,
    ) -> DecisionResponse {
        let (id, earlier) = stored;
        let response = DecisionResponse {
            repeat: !context.is_same_attempt(earlier),
            attempt: Some(AttemptInfo {
                action_id: context.original_action_id(earlier),
                earlier: context.competing_attempt(stored, now),
                ..AttemptInfo::default()
            }),
            ..DecisionResponse::from_record(earlier, id, now, self.policy.preset)
        };
        match earlier.status(now) {
            // The spend was refunded, so an "allow" would move money that no limit counts.
            ActionStatus::Failed => DecisionResponse {
                decision: Verdict::Deny,
                code: Some(RefusalCode::NonceReplay),
                reason: "this action was reported as failed; try again under a new actionId".into(),
                ..response
            },
            _ => response,
        }
    }

    /// The response when an attempt reuses an `actionId` with other content. It is a denial rather
    /// than a 409, so that it can report the status of the earlier action.
    pub(super) fn conflict_response(
        &self,
        context: &DecisionContext,
        other: &StoredDecision,
        now: Time,
    ) -> DecisionResponse {
        let mut response = self.repeat_response(context, other, now);
        response.attempt.get_or_insert_default().other_content = true;
        DecisionResponse {
            decision: Verdict::Deny,
            code: Some(RefusalCode::NonceReplay),
            reason: reused_id_message(&other.1, other.1.status(now)),
            ..response
        }
    }
}

/// The message for a reused `actionId`. It suggests a new id only if that cannot pay twice.
fn reused_id_message(earlier: &ActionRecord, status: ActionStatus) -> String {
    let advice = match status {
        ActionStatus::Pending => ", which may have been carried out",
        _ if earlier.may_have_run() => ", which was carried out",
        _ => "; choose a new one",
    };
    format!("actionId: this agent has used it for an action with other content{advice}")
}
