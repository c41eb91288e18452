//! The transaction that decides an action.
//!
//! The kill switches are checked on the same state that the decision commits against. The decision,
//! its spend, the consumed nonce and the audit entry commit together or not at all. The transaction
//! may be run more than once, so nothing here has an effect outside its [`Txn`].

use super::ActionService;
use super::decide::DecisionContext;
use super::idempotency::IdempotencyOutcome;
use super::response::{AttemptInfo, DecisionResponse};
use crate::authority::privileges::EffectivePrivileges;
use crate::clock::{HOUR_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::gates::GateEvaluation;
use crate::ids::AgentId;
use crate::model::accounts::SpendAndHistory;
use crate::model::agent::{Agent, apply_trust_effects, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::model::decision::ActionRecord;
use crate::model::holds::{AgentHolds, MAX_OPEN_HOLDS, SimilarityKey};
use crate::model::idempotency::IdempotencyRecord;
use crate::model::review_queue::ReviewQueue;
use crate::scope;
use crate::trust::{
    ActionInput, ActionRefusal, ApprovalStatus, BookedAction, Level, PriorReview, RefusalCode,
    TrustDecision, Verdict,
};
use crate::txn::Txn;

/// The acting agent and its delegators (the agents that it acts for), with their combined
/// privileges.
struct ActingAgents<'a> {
    /// The acting agent's state.
    state: AgentState,
    /// The highest level allowed by the credential, the agent's source and every delegator.
    level_cap: Level,
    /// Whether the scopes of the credential, the agent and every delegator cover the action.
    in_scope: bool,
    /// Each delegator, with the level whose spend limits apply to it.
    delegators: Vec<(&'a AgentId, Level)>,
}

impl ActionService {
    /// Checks the credential, the kill switches and the `actionId`, and passes an action that needs
    /// a fresh decision to [`Self::decide_new`].
    pub(super) fn decide_in_txn(
        &self,
        txn: &mut Txn<'_>,
        context: &DecisionContext,
        self_dealing: bool,
    ) -> Result<DecisionResponse, Error> {
        let now = txn.now();

        // Load the agents. A stopped agent gets a recorded denial below, after the nonce check.
        let acting = match self.load_acting_agents(txn, context) {
            Err(error) if error.kind != ErrorKind::Stopped => {
                return DecisionResponse::from_identity_error(error, now);
            }
            running_or_stopped => running_or_stopped,
        };

        // Refuse an expired or replayed nonce. The client that first presented the nonce is told
        // the id of the decision that it got then.
        if let Some(rejection) = context.agent.nonce_rejection(txn)? {
            let mut response = DecisionResponse::unrecorded_denial(rejection.refusal, now);
            if let Some(first_use) = rejection
                .first_use
                .filter(|first_use| first_use.client == context.client.id)
                && let Some(decision) = &first_use.decision
            {
                response.decision_id = decision.clone();
            }
            return Ok(response);
        }

        // Deny a stopped agent, answer a known `actionId` from its earlier decision, or decide.
        let mut response = match acting {
            Err(stop) => self.deny_stopped(txn, context, stop.hint)?,
            Ok(acting) => {
                let stop_count = acting.state.total_stop_count();
                let holds = AgentHolds::load(txn, &context.agent.agent_id)?;
                let mut response = match context.check_idempotency(txn, &holds)? {
                    IdempotencyOutcome::Repeat(earlier) => {
                        self.repeat_response(context, &earlier, now)
                    }
                    IdempotencyOutcome::Conflict(other) => {
                        self.conflict_response(context, &other, now)
                    }
                    idempotency => {
                        self.decide_new(txn, context, acting, idempotency, holds, self_dealing)?
                    }
                };
                response.attempt.get_or_insert_default().stop_count = Some(stop_count);
                response
            }
        };
        response.attempt = response.attempt.filter(|_| context.attempt.is_some());
        response.agent_id = Some(
            self.pseudonyms
                .id_shown_to(&context.client, &context.agent.agent_id)?,
        );

        // Consume the nonce. A request that ran into a competing attempt had no action decided, so
        // its nonce is tied to no decision, and the client may ask again when the other attempt
        // ends.
        let has_competing_attempt = response
            .attempt
            .as_ref()
            .is_some_and(|it| it.earlier.is_some());
        let decision_id = Some(&response.decision_id).filter(|_| !has_competing_attempt);
        context
            .agent
            .consume_nonce(txn, &context.client, decision_id);

        // A dry run keeps nothing.
        if context.agent.dry_run {
            txn.discard_effects();
        }
        Ok(response)
    }

    /// Applies the trust rules to an action, and writes everything that follows from the decision.
    /// The action is new, newly approved, or a retry of one that did not run.
    fn decide_new(
        &self,
        txn: &mut Txn<'_>,
        context: &DecisionContext,
        acting: ActingAgents<'_>,
        idempotency: IdempotencyOutcome,
        mut holds: AgentHolds,
        self_dealing: bool,
    ) -> Result<DecisionResponse, Error> {
        let (now, policy, agent_id) = (txn.now(), &self.policy, &context.agent.agent_id);
        let ActingAgents {
            mut state,
            level_cap,
            in_scope,
            delegators,
        } = acting;

        // 1. Gather the inputs to the trust rules.
        let evaluation = context.evaluation_after_clearances(txn)?;
        let input = ActionInput {
            action: &context.action.action,
            in_scope,
            cents: context.cents,
            counterparty: context.action.counterparty.as_deref(),
            self_dealing,
            min_level: context.min_level,
            level_cap,
            gate: evaluation.verdict(policy),
            approval: match &idempotency {
                IdempotencyOutcome::Approved((_, approved)) => {
                    approval_status(approved, &evaluation)
                }
                _ => ApprovalStatus::Unapproved,
            },
            prior_review: match holds.is_empty() {
                true => PriorReview::None,
                false => holds.prior_review(&context.similarity_key(), now),
            },
        };
        let principal_daily_cents = self
            .sources
            .principal_daily_cents(&txn.principal_id(), &state.principal);
        let mut accounts = SpendAndHistory::load(txn, agent_id, delegators)?;

        // 2. Decide. An allowed action is booked against `accounts`, so far only in memory.
        let mut decision = accounts
            .acting_agent(&mut state.agent.standing, principal_daily_cents)
            .decide(&input, now, policy);
        let needs_review = Verdict::from_refusal(decision.refusal.as_ref()) == Verdict::Review;
        if needs_review && let Some(refusal) = context.refusal_if_unreviewable(&holds, now) {
            decision.refusal = Some(refusal);
        }
        let verdict = Verdict::from_refusal(decision.refusal.as_ref());

        // 3. Choose the decision's id and record. A repeated denial returns without saving
        //    anything, so it is not recorded or penalized twice.
        let is_approved = matches!(idempotency, IdempotencyOutcome::Approved(_));
        let (id, record) = match idempotency {
            IdempotencyOutcome::Denied((id, earlier)) if is_same_denial(&earlier, &decision) => {
                let record = context.apply_decision(&decision, &evaluation, earlier, now, policy);
                return Ok(DecisionResponse {
                    repeat: true,
                    ..DecisionResponse::from_record(&record, &id, now, policy.preset)
                });
            }
            IdempotencyOutcome::Approved(approved) if verdict != Verdict::Deny => {
                context.continue_approved(approved, now, policy)
            }
            _ => (context.id.clone(), context.new_record(now, policy)),
        };

        // 4. Write the spend, the audit entry and the changes to the agent.
        accounts.save(txn, decision.booking.is_some() && context.cents > 0);
        let mut record = context.apply_decision(&decision, &evaluation, record, now, policy);
        let dimensions =
            (decision.level == Level::L4).then(|| state.agent.standing.dimensions(now, policy));
        let chain_link =
            self.audit_decision(txn, context, &id, &record, &decision.anomalies, dimensions)?;
        record.position = chain_link.position;
        apply_trust_effects(txn, agent_id, &mut state.agent, &decision.effects, policy)?;
        let trail = &mut state.agent.trail;
        trail.record_decision(txn, (verdict, context.cents), record.position)?;
        trail
            .marks
            .record_action(txn, agent_id, input.action, input.counterparty);
        self.agents.save(txn, agent_id, state.agent)?;

        // 5. While an action is held, similar ones are held too. Using its approval ends that,
        //    unless it is a payment whose anomaly has not been dismissed.
        if needs_review {
            holds.record_hold(
                (&id, &record),
                context.similarity_key(),
                context.call_hash(),
            );
            holds.save(txn, agent_id);
        } else if is_approved && verdict == Verdict::Allow && !input.is_approved_anomalous_payment()
        {
            holds.release_similar(&record);
            holds.save(txn, agent_id);
        }

        // 6. Add the decision to the review queues that it belongs in.
        let mut keep_until = now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS);
        if verdict == Verdict::Review {
            ReviewQueue::Held.set_membership(txn, &id, true);
            keep_until = keep_until.max(now.plus_ms(2 * policy.review_ms()));
        }
        if record.has_uncleared_match() {
            ReviewQueue::Matches.set_membership(txn, &id, true);
        }
        if decision.flag.is_some() {
            ReviewQueue::Anomalies.set_membership(txn, &id, true);
        }

        let response = DecisionResponse {
            place: decision.booking.is_some().then_some(chain_link),
            attempt: Some(AttemptInfo {
                action_id: context.original_action_id(&record),
                ..AttemptInfo::default()
            }),
            ..DecisionResponse::from_record(&record, &id, now, policy.preset)
        };

        // 7. Save the decision, and map the `actionId` to it. If an approved action was denied for
        //    some other reason, the `actionId` keeps mapping to the approval.
        if !(is_approved && verdict == Verdict::Deny) {
            context.save_idempotency_records(txn, &id, &record, keep_until)?;
        }
        record.until = record.until.max(keep_until);
        record.save(txn, &id);
        Ok(response)
    }

    /// Fails with [`ErrorKind::Stopped`] if the agent or a delegator is stopped.
    fn load_acting_agents<'a>(
        &self,
        txn: &mut Txn<'_>,
        context: &'a DecisionContext,
    ) -> Result<ActingAgents<'a>, Error> {
        let (authenticated, action) = (&context.agent, &context.action.action);
        let mut agents = authenticated.load_agents(txn, &context.client)?.into_iter();
        let state = agents.next().ok_or_else(not_enrolled)?;
        let entitlement = self.sources.entitlement(&state.agent)?;
        let mut level_cap = authenticated.level_cap.min(entitlement.max_level);
        let mut in_scope =
            authenticated.allows_action(action) && scope::covers(entitlement.scopes, action);
        let mut delegators = Vec::new();
        for (id, delegator) in authenticated.delegators.iter().zip(agents) {
            let mut privileges = EffectivePrivileges::at_most(Level::L4, vec![action.clone()]);
            self.privileges
                .restrict_to_agent(&mut privileges, &delegator.agent, txn.now())?;
            level_cap = level_cap.min(privileges.level);
            in_scope &= !privileges.scopes.is_empty();
            delegators.push((id, privileges.limit_level));
        }
        Ok(ActingAgents {
            state,
            level_cap,
            in_scope,
            delegators,
        })
    }

    /// Records the denial of a stopped agent's action. The idempotency record is not changed, so
    /// the `actionId` stays unused or still maps to its earlier decision.
    fn deny_stopped(
        &self,
        txn: &mut Txn<'_>,
        context: &DecisionContext,
        reason: String,
    ) -> Result<DecisionResponse, Error> {
        let (now, policy) = (txn.now(), &self.policy);
        let mut agent = txn
            .get_cloned(&Agent::key(&context.agent.agent_id))?
            .ok_or_else(not_enrolled)?;
        let mut record = ActionRecord {
            level: agent
                .standing
                .assess(now, policy)
                .level
                .min(context.agent.level_cap),
            refusal: Some(ActionRefusal::new(RefusalCode::KillSwitchActive, reason)),
            ..context.new_record(now, policy)
        };
        record.position = self
            .audit_decision(txn, context, &context.id, &record, &[], None)?
            .position;
        agent
            .trail
            .record_decision(txn, (Verdict::Deny, context.cents), record.position)?;
        self.agents.save(txn, &context.agent.agent_id, agent)?;
        let mut response = DecisionResponse::from_record(&record, &context.id, now, policy.preset);
        record.save(txn, &context.id);
        // Report any earlier attempt that may have paid, so that a retrying client does not take
        // this denial to mean that nothing happened.
        if context.attempt.is_some() {
            let key = context.idempotency_key(&context.action.action_id);
            let idempotency_record = IdempotencyRecord::load(txn, &key)?;
            let earlier = context.latest_decision(txn, idempotency_record)?;
            response.attempt.get_or_insert_default().earlier =
                earlier.and_then(|(_, earlier)| context.competing_attempt(&earlier, now));
        }
        Ok(response)
    }
}

impl DecisionContext {
    fn similarity_key(&self) -> SimilarityKey {
        let action = &self.action;
        let (counterparty, receiver) = (action.counterparty.as_deref(), action.receiver.as_deref());
        SimilarityKey::new(&action.action, counterparty, receiver, self.cents)
    }

    /// The denial for an action that needs a review but cannot be held for one.
    fn refusal_if_unreviewable(&self, holds: &AgentHolds, now: Time) -> Option<ActionRefusal> {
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
}

/// Describes the approval of a held action for the trust rules.
fn approval_status(approved: &ActionRecord, evaluation: &GateEvaluation) -> ApprovalStatus {
    let reviewed_reasons = approved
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
        gate_reasons_seen: reviewed_reasons
            .is_none_or(|reviewed| evaluation.review_reasons().all(|it| reviewed.contains(&it))),
    }
}

fn is_same_denial(earlier: &ActionRecord, decision: &TrustDecision) -> bool {
    let both = earlier.refusal.as_ref().zip(decision.refusal.as_ref());
    both.is_some_and(|(earlier, current)| earlier.has_same_cause(current))
}
