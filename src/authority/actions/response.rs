//! A decision as the client receives it.

use serde::Serialize;

use crate::clock::Time;
use crate::error::Error;
use crate::model::decision::{ActionRecord, ActionStatus, ComplianceResult, DecisionId};
use crate::trust::{ActionRefusal, Level, LimitKind, Preset, RefusalCode, Verdict};

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Answer)]
pub struct DecisionResponse {
    pub decision_id: DecisionId,
    /// Absent if the credential proved nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    pub decision: Verdict,
    pub code: Option<RefusalCode>,
    /// With `ATTP-ACTION-LIMIT`: which one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<LimitKind>,
    /// Under the `payment-trust` preset: that draft's code for the same refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment_trust_code: Option<&'static str>,
    pub reason: String,
    /// For a call rate or a budget: how long after this decision the same action would fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<u64>,
    /// The level at which the action was judged.
    #[schema(value_type = u8, maximum = 4)]
    pub trust_level: Level,
    /// In minor units of the base currency, after this action.
    pub day_remaining: u64,
    pub compliance_result: ComplianceResult,
    /// The `actionId` was seen before, and nothing was spent or charged this time.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
    /// If asked for, and the action was allowed just now: the `position` and `hash` of its envelope.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub place: Option<crate::audit::ChainLink>,
    /// Only if the request named its `attempt`, and its credential was genuine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<AttemptAnswer>,
}

/// What a client that makes attempts needs beside the decision.
#[derive(Clone, Debug, Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AttemptAnswer {
    /// The action's id, if it is that of an earlier hold on the same call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action_id: Option<String>,
    /// Another attempt at this action, which was or may have been carried out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earlier: Option<EarlierAttempt>,
    /// The `earlier` attempt has this `actionId`, but other content.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub other_content: bool,
    /// For rechecking a call that lasts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop_count: Option<u64>,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EarlierAttempt {
    pub decision_id: DecisionId,
    pub status: ActionStatus,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ActionState {
    #[serde(flatten)]
    pub answer: DecisionResponse,
    pub status: ActionStatus,
    pub action_id: String,
    #[schema(value_type = String, format = DateTime)]
    pub decided_at: Time,
}

impl DecisionResponse {
    /// The denial for a credential that proved nothing. Any other error stays one.
    pub fn unrecorded(error: Error, now: Time) -> Result<Self, Error> {
        if !error.is_invalid_identity() {
            return Err(error);
        }
        Ok(Self::unproved(
            ActionRefusal::new(RefusalCode::IdentityInvalid, error.hint),
            now,
        ))
    }

    /// Nothing is stored for it, and it tells nothing about the agent.
    pub(super) fn unproved(refusal: ActionRefusal, now: Time) -> Self {
        let record = ActionRecord {
            refusal: Some(refusal),
            ..ActionRecord::default()
        };
        DecisionResponse::from_record(&record, &DecisionId::new("", now), now, Preset::Attp)
    }

    /// A hold that can no longer be lifted is a denial, so that nobody waits for it.
    pub fn from_record(record: &ActionRecord, id: &DecisionId, now: Time, preset: Preset) -> Self {
        let refusal = record.refusal.as_ref();
        let (decision, reason) = match record.status(now) {
            ActionStatus::Rejected => (Verdict::Deny, "a reviewer rejected the action"),
            ActionStatus::Expired => (Verdict::Deny, "the action was held, and its time ran out"),
            ActionStatus::Approved => (
                Verdict::Review,
                "a reviewer approved the action; send it again",
            ),
            _ => (
                Verdict::from_refusal(refusal),
                refusal.map_or("within the agent's scope and limits", |r| &r.reason),
            ),
        };
        let limit = refusal.and_then(|refusal| refusal.limit);
        Self {
            decision_id: id.clone(),
            agent_id: Some(record.agent.to_string()).filter(|agent| !agent.is_empty()),
            decision,
            code: refusal.map(|refusal| refusal.code),
            limit,
            payment_trust_code: match limit.filter(|_| preset == Preset::PaymentTrust) {
                Some(LimitKind::PerAction) => Some("MCPS-SPEND-TX-LIMIT"),
                Some(LimitKind::Daily | LimitKind::Principal) => Some("MCPS-SPEND-DAILY-LIMIT"),
                Some(LimitKind::Rate) | None => None,
            },
            reason: reason.to_owned(),
            retry_after_seconds: refusal.and_then(|refusal| refusal.retry_after_seconds),
            trust_level: record.level,
            day_remaining: record.remaining,
            compliance_result: record.compliance,
            repeat: false,
            place: None,
            attempt: None,
        }
    }
}

impl ActionState {
    pub fn from_record(record: &ActionRecord, id: &DecisionId, now: Time, preset: Preset) -> Self {
        Self {
            answer: DecisionResponse::from_record(record, id, now, preset),
            status: record.status(now),
            action_id: record.action_id.clone(),
            decided_at: record.at,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::decision::ReviewHold;

    #[test]
    fn a_hold_and_an_unused_approval_both_run_out() {
        let deadline = Time::from_ms(1_000);
        for (approved, before) in [(false, ActionStatus::Held), (true, ActionStatus::Approved)] {
            let record = ActionRecord {
                refusal: Some(ActionRefusal::new(RefusalCode::ReviewRequired, "held")),
                review: Some(ReviewHold {
                    deadline,
                    approved,
                    ..ReviewHold::default()
                }),
                ..ActionRecord::default()
            };
            assert_eq!(record.status(deadline.plus_ms(-1)), before);
            let late = ActionState::from_record(
                &record,
                &DecisionId::new("p", deadline),
                deadline,
                Preset::Attp,
            );
            assert_eq!(
                (late.status, late.answer.decision),
                (ActionStatus::Expired, Verdict::Deny)
            );
        }
    }
}
