//! Building the [`ActionRecord`] that stores a decision.

use super::decide::DecisionContext;
use crate::clock::{DAY_MS, HOUR_MS, Time};
use crate::gates::{self, GateEvaluation};
use crate::model::decision::{ActionRecord, ComplianceResult, ReviewHold};
use crate::model::idempotency::StoredDecision;
use crate::trust::{Policy, TrustDecision, Verdict};

impl DecisionContext {
    pub(super) fn new_record(&self, now: Time, policy: &Policy) -> ActionRecord {
        ActionRecord {
            client: self.client.id.clone(),
            agent: self.agent.agent_id.clone(),
            delegators: self.agent.delegators.clone(),
            action_id: self.action.action_id.clone(),
            at: now,
            until: now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS),
            ..ActionRecord::default()
        }
    }

    /// The id and record for an approved action that is sent again. It keeps its decision id, so
    /// that the client can track one action throughout. A decision has only one outcome, though, so
    /// after a failure the approval moves to a new decision.
    pub(super) fn continue_approved(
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

    /// Copies `decision` into `record`, which is either new or that of an earlier decision on the
    /// same action.
    pub(super) fn apply_decision(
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
            let reviewed_reasons = record.review.and_then(|review| review.gate_reasons);
            let reasons = reviewed_reasons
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
        if record.booking.is_some() || record.flag.is_some() || record.has_uncleared_match() {
            record.until = now.plus_ms(i64::from(policy.outcome_days) * DAY_MS);
        }
        record
    }
}
