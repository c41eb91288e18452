//! The part of a decision that commits: with its stops, its spend, its nonce and its audit entry.

use super::ActionService;
use super::decide::DecisionContext;
use super::idempotency::{IdempotencyOutcome, reused};
use super::response::{AttemptAnswer, DecisionResponse, EarlierAttempt};
use crate::authority::privileges::EffectivePrivileges;
use crate::clock::{DAY_MS, HOUR_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::gates::{self, GateEvaluation};
use crate::ids::AgentId;
use crate::model::accounts::SpendAccounts;
use crate::model::agent::{Agent, apply_effects, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::model::decision::{ActionRecord, ActionStatus, ComplianceResult, ReviewHold};
use crate::model::holds::{AgentHolds, MAX_OPEN_HOLDS, SimilarityKey};
use crate::model::idempotency::{IdempotencyRecord, StoredDecision};
use crate::model::review_queue::ReviewQueue;
use crate::scope;
use crate::trust::{
    ActionAttempt, ActionRefusal, ApprovalStatus, BookedAction, Level, Policy, PriorReview,
    RefusalCode, TrustDecision, Verdict,
};
use crate::txn::Txn;

/// The acting agent, with what it and the agents that it acts for may do now.
struct Actors<'a> {
    live: AgentState,
    cap: Level,
    in_scope: bool,
    delegators: Vec<(&'a AgentId, Level)>,
}

impl ActionService {
    pub(super) fn decide_in_txn(
        &self,
        txn: &mut Txn<'_>,
        case: &DecisionContext,
        self_dealing: bool,
    ) -> Result<DecisionResponse, Error> {
        let now = txn.now();
        let actors = match self.load_actors(txn, case) {
            Err(error) if error.kind != ErrorKind::Stopped => {
                return DecisionResponse::unrecorded(error, now);
            }
            running_or_stopped => running_or_stopped,
        };
        if let Some(stale) = case.claimant.stale(txn)? {
            let mut answer = DecisionResponse::unproved(stale.refusal, now);
            if let Some(first) = stale
                .first_use
                .filter(|first| first.client == case.client.id)
                && let Some(decision) = &first.decision
            {
                answer.decision_id = decision.clone();
            }
            return Ok(answer);
        }
        let mut answer = match actors {
            Err(stop) => self.deny_stopped(txn, case, stop.hint)?,
            Ok(actors) => {
                let stop_count = actors.live.stop_count();
                let holds = AgentHolds::load(txn, &case.claimant.agent_id)?;
                let mut answer = match case.course(txn, &holds)? {
                    IdempotencyOutcome::Repeat(earlier) => {
                        self.repeat_response(case, &earlier, now)
                    }
                    IdempotencyOutcome::Conflict(other) => {
                        self.conflict_response(case, &other, now)
                    }
                    course => self.decide_new(txn, case, actors, (course, holds), self_dealing)?,
                };
                answer.attempt.get_or_insert_default().stop_count = Some(stop_count);
                answer
            }
        };
        answer.attempt = answer.attempt.filter(|_| case.attempt.is_some());
        answer.agent_id = Some(
            self.pseudonyms
                .id_shown_to(&case.client, &case.claimant.agent_id)?,
        );
        // An attempt that meets another has had no action decided, and may ask again when that ends.
        let met_another = answer
            .attempt
            .as_ref()
            .is_some_and(|it| it.earlier.is_some());
        let decision = Some(&answer.decision_id).filter(|_| !met_another);
        case.claimant.use_up(txn, &case.client, decision);
        if case.claimant.supposed {
            txn.discard();
        }
        Ok(answer)
    }

    fn repeat_response(
        &self,
        case: &DecisionContext,
        decided: &StoredDecision,
        now: Time,
    ) -> DecisionResponse {
        let (id, earlier) = decided;
        let answer = DecisionResponse {
            repeat: !case.is_attempt_of(earlier),
            attempt: Some(AttemptAnswer {
                action_id: case.other_action_id(earlier),
                earlier: case.rival(decided, now),
                ..AttemptAnswer::default()
            }),
            ..DecisionResponse::from_record(earlier, id, now, self.policy.preset)
        };
        match earlier.status(now) {
            // Its spend was given back, so an "allow" now would move money that nothing counts.
            ActionStatus::Failed => DecisionResponse {
                decision: Verdict::Deny,
                code: Some(RefusalCode::NonceReplay),
                reason: "this action was reported as failed; try again under a new actionId".into(),
                ..answer
            },
            _ => answer,
        }
    }

    /// A denial and not a 409, so that it can say what became of the other action.
    fn conflict_response(
        &self,
        case: &DecisionContext,
        other: &StoredDecision,
        now: Time,
    ) -> DecisionResponse {
        let mut answer = self.repeat_response(case, other, now);
        answer.attempt.get_or_insert_default().other_content = true;
        DecisionResponse {
            decision: Verdict::Deny,
            code: Some(RefusalCode::NonceReplay),
            reason: reused(&other.1, other.1.status(now)),
            ..answer
        }
    }

    fn load_actors<'a>(
        &self,
        txn: &mut Txn<'_>,
        case: &'a DecisionContext,
    ) -> Result<Actors<'a>, Error> {
        let (claimant, action) = (&case.claimant, &case.action.action);
        let mut agents = claimant.load_agents(txn, &case.client)?.into_iter();
        let live = agents.next().ok_or_else(not_enrolled)?;
        let entitled = self.sources.entitlement(&live.agent)?;
        let mut cap = claimant.cap.min(entitled.max_level);
        let mut in_scope = claimant.allows(action) && scope::covers(entitled.scopes, action);
        let mut delegators = Vec::new();
        for (id, other) in claimant.delegators.iter().zip(agents) {
            let mut worth = EffectivePrivileges::at_most(Level::L4, vec![action.clone()]);
            self.privileges
                .cap_at_agent(&mut worth, &other.agent, txn.now())?;
            cap = cap.min(worth.level);
            in_scope &= !worth.scopes.is_empty();
            delegators.push((id, worth.limit_level));
        }
        Ok(Actors {
            live,
            cap,
            in_scope,
            delegators,
        })
    }

    /// Leaves the `actionId` as it was: unused, or still standing for its first decision.
    fn deny_stopped(
        &self,
        txn: &mut Txn<'_>,
        case: &DecisionContext,
        reason: String,
    ) -> Result<DecisionResponse, Error> {
        let (now, policy) = (txn.now(), &self.policy);
        let mut agent = txn
            .cloned(&Agent::key(&case.claimant.agent_id))?
            .ok_or_else(not_enrolled)?;
        let mut record = ActionRecord {
            level: agent
                .standing
                .assess(now, policy)
                .level
                .min(case.claimant.cap),
            refusal: Some(ActionRefusal::new(RefusalCode::KillSwitchActive, reason)),
            ..case.new_record(now, policy)
        };
        record.position = self
            .audit_action(txn, (&case.id, case, &record), &[], None)?
            .position;
        agent
            .trail
            .note_decision(txn, (Verdict::Deny, case.cents), record.position)?;
        self.agents.save(txn, &case.claimant.agent_id, agent)?;
        let mut answer = DecisionResponse::from_record(&record, &case.id, now, policy.preset);
        record.save(txn, &case.id);
        // A retry must not be told of a plain denial if its first try may have paid.
        if case.attempt.is_some() {
            let key = case.idempotency_key(&case.action.action_id);
            let known = IdempotencyRecord::load(txn, &key)?;
            let earlier = case.latest(txn, known)?;
            answer.attempt.get_or_insert_default().earlier =
                earlier.and_then(|(_, earlier)| case.rival(&earlier, now));
        }
        Ok(answer)
    }

    fn decide_new(
        &self,
        txn: &mut Txn<'_>,
        case: &DecisionContext,
        actors: Actors<'_>,
        (course, mut holds): (IdempotencyOutcome, AgentHolds),
        self_dealing: bool,
    ) -> Result<DecisionResponse, Error> {
        let (now, policy, agent_id) = (txn.now(), &self.policy, &case.claimant.agent_id);
        let Actors {
            mut live,
            cap,
            in_scope,
            delegators,
        } = actors;
        let evaluation = case.settled(txn)?;
        let attempt = ActionAttempt {
            action: &case.action.action,
            in_scope,
            cents: case.cents,
            counterparty: case.action.counterparty.as_deref(),
            self_dealing,
            min_level: case.min_level,
            level_cap: cap,
            gate: evaluation.verdict(policy),
            approval: match &course {
                IdempotencyOutcome::Approved((_, approved)) => lifted(approved, &evaluation),
                _ => ApprovalStatus::Unapproved,
            },
            prior_review: match holds.is_empty() {
                true => PriorReview::None,
                false => holds.precedent(&case.likeness(), now),
            },
        };
        let daily_cents = self
            .sources
            .principal_daily_cents(&txn.principal_id(), &live.principal);
        let mut accounts = SpendAccounts::load(txn, agent_id, delegators)?;
        let mut decision = accounts
            .actor(&mut live.agent.standing, daily_cents)
            .decide(&attempt, now, policy);
        let needs_review = Verdict::from_refusal(decision.refusal.as_ref()) == Verdict::Review;
        if needs_review && let Some(obstacle) = case.obstacle_to_review(&holds, now) {
            decision.refusal = Some(obstacle);
        }
        let verdict = Verdict::from_refusal(decision.refusal.as_ref());

        let is_approved = matches!(course, IdempotencyOutcome::Approved(_));
        let (id, record) = match course {
            IdempotencyOutcome::Denied((id, earlier)) if is_same_denial(&earlier, &decision) => {
                let record = case.record_of(&decision, &evaluation, earlier, now, policy);
                return Ok(DecisionResponse {
                    repeat: true,
                    ..DecisionResponse::from_record(&record, &id, now, policy.preset)
                });
            }
            IdempotencyOutcome::Approved(approved) if verdict != Verdict::Deny => {
                case.continuing(approved, now, policy)
            }
            _ => (case.id.clone(), case.new_record(now, policy)),
        };
        accounts.save(txn, decision.booking.is_some() && case.cents > 0);
        let mut record = case.record_of(&decision, &evaluation, record, now, policy);
        let dimensions =
            (decision.level == Level::L4).then(|| live.agent.standing.dimensions(now, policy));
        let place =
            self.audit_action(txn, (&id, case, &record), &decision.anomalies, dimensions)?;
        record.position = place.position;
        apply_effects(txn, agent_id, &mut live.agent, &decision.effects, policy)?;
        let trail = &mut live.agent.trail;
        trail.note_decision(txn, (verdict, case.cents), record.position)?;
        trail
            .marks
            .note_action(txn, agent_id, attempt.action, attempt.counterparty);
        self.agents.save(txn, agent_id, live.agent)?;

        if needs_review {
            holds.open((&id, &record), case.likeness(), case.call_hash());
            holds.save(txn, agent_id);
        } else if is_approved
            && verdict == Verdict::Allow
            && !attempt.is_approved_anomalous_payment()
        {
            holds.unbind(&record);
            holds.save(txn, agent_id);
        }
        let answer = DecisionResponse {
            place: decision.booking.is_some().then_some(place),
            attempt: Some(AttemptAnswer {
                action_id: case.other_action_id(&record),
                ..AttemptAnswer::default()
            }),
            ..DecisionResponse::from_record(&record, &id, now, policy.preset)
        };
        let mut until = now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS);
        if verdict == Verdict::Review {
            ReviewQueue::Held.set(txn, &id, true);
            until = until.max(now.plus_ms(2 * policy.review_ms()));
        }
        if record.has_open_match() {
            ReviewQueue::Matches.set(txn, &id, true);
        }
        if decision.flag.is_some() {
            ReviewQueue::Anomalies.set(txn, &id, true);
        }
        // After a denial for another cause, the `actionId` still leads to its approval.
        if !(is_approved && verdict == Verdict::Deny) {
            case.remember(txn, (&id, &record), until)?;
        }
        record.until = record.until.max(until);
        record.save(txn, &id);
        Ok(answer)
    }
}

fn lifted(approved: &ActionRecord, evaluation: &GateEvaluation) -> ApprovalStatus {
    let seen = approved
        .review
        .as_ref()
        .and_then(|it| it.gate_reasons.as_ref());
    ApprovalStatus::Approved {
        flagged: (approved.flag.is_some()
            || approved
                .booking
                .as_ref()
                .is_some_and(BookedAction::is_flagged))
            && approved.dismissal.is_none(),
        gate_reasons_seen: seen
            .is_none_or(|seen| evaluation.review_reasons().all(|it| seen.contains(&it))),
    }
}

fn is_same_denial(earlier: &ActionRecord, decision: &TrustDecision) -> bool {
    let both = earlier.refusal.as_ref().zip(decision.refusal.as_ref());
    both.is_some_and(|(earlier, now)| earlier.has_same_cause(now))
}

impl DecisionContext {
    fn likeness(&self) -> SimilarityKey {
        let action = &self.action;
        let (counterparty, receiver) = (action.counterparty.as_deref(), action.receiver.as_deref());
        SimilarityKey::of(&action.action, counterparty, receiver, self.cents)
    }

    fn obstacle_to_review(&self, holds: &AgentHolds, now: Time) -> Option<ActionRefusal> {
        let reason = if self.attempt.as_ref().is_some_and(|it| it.partial_details) {
            "the action needs a review, but its body was too large or too slow to be read whole, so no approval could be bound to it".into()
        } else if holds.is_full(now) {
            format!(
                "the action needs a review, but {MAX_OPEN_HOLDS} of the agent's actions are waiting for one already"
            )
        } else {
            return None;
        };
        Some(ActionRefusal::unreviewable(reason))
    }

    /// True when a proxy has delivered one request twice.
    fn is_attempt_of(&self, record: &ActionRecord) -> bool {
        let attempt = self.attempt.as_ref();
        attempt.is_some_and(|attempt| record.attempt.as_ref() == Some(&attempt.id))
    }

    /// Another attempt at this action, if that was or may have been carried out.
    fn rival(&self, (id, record): &StoredDecision, now: Time) -> Option<EarlierAttempt> {
        (record.may_have_run() && !self.is_attempt_of(record)).then(|| EarlierAttempt {
            decision_id: id.clone(),
            status: record.status(now),
        })
    }

    fn other_action_id(&self, record: &ActionRecord) -> Option<String> {
        (record.action_id != self.action.action_id).then(|| record.action_id.clone())
    }

    /// An approved action keeps its decision id, so that the platform follows one action throughout.
    /// But an id has one outcome, so after a failure the approval passes to a new one.
    fn continuing(
        &self,
        (id, approved): StoredDecision,
        now: Time,
        policy: &Policy,
    ) -> StoredDecision {
        if approved.booking.is_none() {
            return (id, approved);
        }
        let record = ActionRecord {
            action_id: approved.action_id,
            review: approved.review,
            ..self.new_record(now, policy)
        };
        (self.id.clone(), record)
    }

    fn new_record(&self, now: Time, policy: &Policy) -> ActionRecord {
        ActionRecord {
            client: self.client.id.clone(),
            agent: self.claimant.agent_id.clone(),
            delegators: self.claimant.delegators.clone(),
            action_id: self.action.action_id.clone(),
            at: now,
            until: now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS),
            ..ActionRecord::default()
        }
    }

    /// Writes `decision` into `record`, which is new or that of the action's hold.
    fn record_of(
        &self,
        decision: &TrustDecision,
        evaluation: &GateEvaluation,
        mut record: ActionRecord,
        now: Time,
        policy: &Policy,
    ) -> ActionRecord {
        record.at = now;
        record.attempt = self.attempt.as_ref().map(|attempt| attempt.id.clone());
        record.level = decision.level;
        record.remaining = decision.day_remaining_cents;
        record.refusal.clone_from(&decision.refusal);
        record.booking.clone_from(&decision.booking);
        record.flag = decision.flag.clone().or(record.flag);
        record.compliance = match evaluation.result().filter(|_| decision.reached_gates) {
            None => ComplianceResult::NotScreened,
            Some(gates::GateAnswer::Allow) => ComplianceResult::Clear,
            Some(gates::GateAnswer::Review) => ComplianceResult::Review,
            Some(gates::GateAnswer::Deny) => ComplianceResult::Blocked,
        };
        if Verdict::from_refusal(decision.refusal.as_ref()) == Verdict::Review {
            let seen = record.review.and_then(|review| review.gate_reasons);
            let reasons = seen
                .into_iter()
                .flatten()
                .chain(evaluation.review_reasons());
            record.review = Some(ReviewHold {
                deadline: now.plus_ms(policy.review_ms()),
                details: self.details.json.clone(),
                gate_reasons: Some(reasons.collect()),
                ..ReviewHold::default()
            });
        }
        if record.booking.is_some() || record.flag.is_some() || record.has_open_match() {
            record.until = now.plus_ms(i64::from(policy.outcome_days) * DAY_MS);
        }
        record
    }
}
