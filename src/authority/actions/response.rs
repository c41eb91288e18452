//! The response types for a decision and for an action's status.

use serde::Serialize;

use crate::clock::Time;
use crate::error::Error;
use crate::model::decision::{ActionRecord, ActionStatus, ComplianceResult, DecisionId};
use crate::trust::{ActionRefusal, Level, LimitKind, Preset, RefusalCode, Verdict};

/// The decision on an action.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Answer)]
pub struct DecisionResponse {
    pub decision_id: DecisionId,
    /// Absent if the credential was not accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    pub decision: Verdict,
    pub code: Option<RefusalCode>,
    /// With the code `ATTP-ACTION-LIMIT`, the limit that was exceeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<LimitKind>,
    /// Under the `payment-trust` preset, the code that payment-trust-00 has for the same refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment_trust_code: Option<&'static str>,
    pub reason: String,
    /// For a rate or budget limit, how long after this decision the same action would be within it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<u64>,
    /// The trust level at which the action was decided.
    #[schema(value_type = u8, maximum = 4)]
    pub trust_level: Level,
    /// The daily budget left after this action, in minor units of the base currency.
    pub day_remaining: u64,
    pub compliance_result: ComplianceResult,
    /// The `actionId` was seen before, and this request spent nothing and incurred no penalty.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
    /// The `position` and `hash` of the action's envelope in the audit chain. Present only on
    /// request, and only if this request allowed the action.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub place: Option<crate::audit::ChainLink>,
    /// Present only if the request had an `attempt` and a valid credential.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<AttemptInfo>,
}

/// Additional information for a request that had an `attempt`.
#[derive(Clone, Debug, Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = AttemptAnswer)]
pub struct AttemptInfo {
    /// The original `actionId`, if the request matched an earlier hold on the same call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action_id: Option<String>,
    /// Another attempt at this action, which was or may have been carried out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earlier: Option<EarlierAttempt>,
    /// The `earlier` attempt has the same `actionId` but different content.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub other_content: bool,
    /// The agent's stop count, for rechecking the credential during a long-running call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop_count: Option<u64>,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EarlierAttempt {
    pub decision_id: DecisionId,
    pub status: ActionStatus,
}

/// A decision and the current status of its action.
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
    /// Turns an invalid-credential error into a denial. Any other error is returned unchanged.
    pub fn from_identity_error(error: Error, now: Time) -> Result<Self, Error> {
        if !error.is_invalid_identity() {
            return Err(error);
        }
        Ok(Self::unrecorded_denial(
            ActionRefusal::new(RefusalCode::IdentityInvalid, error.hint),
            now,
        ))
    }

    /// A denial that is not stored and reveals nothing about the agent.
    pub(super) fn unrecorded_denial(refusal: ActionRefusal, now: Time) -> Self {
        let record = ActionRecord {
            refusal: Some(refusal),
            ..ActionRecord::default()
        };
        DecisionResponse::from_record(&record, &DecisionId::new("", now), now, Preset::Attp)
    }

    /// The response for a stored decision. A rejected or expired hold is reported as a denial, so
    /// that the client stops waiting.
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
    fn a_hold_and_an_unused_approval_both_expire() {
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
