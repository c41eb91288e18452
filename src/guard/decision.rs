//! The authority's decision on an action, and its conversion to a refusal.

use http::StatusCode;
use serde::Deserialize;

use super::execution::Execution;
use super::refusal::KEY_CONFLICT;
use super::{AuditPosition, Refusal};

const REPEAT: &str = "ATTP-ACTION-REPEAT";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DecisionResponse {
    pub decision_id: String,
    decision: String,
    /// Absent if the credential was not authenticated.
    pub agent_id: Option<String>,
    code: Option<String>,
    limit: Option<String>,
    reason: String,
    retry_after_seconds: Option<u64>,
    pub trust_level: u8,
    #[serde(default)]
    repeat: bool,
    pub place: Option<AuditPosition>,
    #[serde(default)]
    pub attempt: AttemptResponse,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttemptResponse {
    /// The action id under which the same call was held for review earlier.
    pub action_id: Option<String>,
    earlier: Option<EarlierAttempt>,
    #[serde(default)]
    other_content: bool,
    pub stop_count: Option<u64>,
}

/// An earlier attempt at the same action, which was allowed.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EarlierAttempt {
    pub decision_id: String,
    pub status: String,
}

impl DecisionResponse {
    /// The agent's id, if this attempt is allowed and is not a repeat of an earlier one.
    pub fn allowed_agent(&self) -> Option<&str> {
        let is_permit = self.decision == "allow" && !self.repeat;
        self.agent_id.as_deref().filter(|_| is_permit)
    }

    /// The earlier attempt, if it is still pending and is the only reason that this one is blocked.
    pub fn pending_earlier_attempt(&mut self) -> Option<&mut EarlierAttempt> {
        let earlier = self.attempt.earlier.as_mut();
        earlier.filter(|earlier| earlier.status == "pending" && self.decision == "allow")
    }

    /// The refusal for this attempt, ignoring any earlier attempt.
    pub fn refusal(&self, action_id: &str) -> Refusal {
        let code = self.code.as_deref().unwrap_or("ATTP-FORBIDDEN");
        let refusal = match (self.decision.as_str(), &self.agent_id) {
            // Nothing was recorded, so there is no decision to name.
            (_, None) => return Refusal::denied(code, &self.reason),
            ("review", _) => Refusal::new(StatusCode::ACCEPTED, code, &self.reason)
                .with_member("decision", "review")
                .with_member(
                    "actionId",
                    self.attempt.action_id.as_deref().unwrap_or(action_id),
                ),
            _ => Refusal::denied(code, &self.reason).with_member("decision", "deny"),
        };
        let refusal = refusal
            .with_member("decisionId", &self.decision_id)
            .with_retry_after(self.retry_after_seconds);
        match self.limit.as_deref() {
            Some("rate") => refusal
                .with_member("limit", "rate")
                .with_status(StatusCode::TOO_MANY_REQUESTS),
            Some(limit) => refusal.with_member("limit", limit),
            None => refusal,
        }
    }

    /// The refusal for a reused action id. It tells the caller the outcome of the earlier attempt.
    pub fn repeat_refusal(&self) -> Option<Refusal> {
        let earlier = self.attempt.earlier.as_ref()?;
        let execution = match earlier.status.as_str() {
            "pending" => Execution::MayHaveRun,
            _ => Execution::Ran,
        };
        let (code, reason) = match execution {
            _ if self.attempt.other_content => (KEY_CONFLICT, self.reason.as_str()),
            Execution::Ran => (
                REPEAT,
                "an earlier try of this call was carried out, so it is not sent again",
            ),
            _ => (
                REPEAT,
                "an earlier try of this call may have been carried out, or is still running, so it is not sent again; check with the service",
            ),
        };
        let refusal = Refusal::new(StatusCode::CONFLICT, code, reason)
            .with_member("decisionId", &earlier.decision_id)
            .with_member("outcome", &earlier.status);
        Some(refusal.with_execution(Some(execution)))
    }
}
