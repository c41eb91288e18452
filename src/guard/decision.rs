//! The authority's answer about an action, and what a caller is told of one that is no permit.

use http::StatusCode;
use serde::Deserialize;

use super::execution::Execution;
use super::refusal::KEY_CONFLICT;
use super::{Place, Refusal};

const REPEAT: &str = "ATTP-ACTION-REPEAT";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Decision {
    pub decision_id: String,
    decision: String,
    /// Absent if the credential proved nothing.
    pub agent_id: Option<String>,
    code: Option<String>,
    limit: Option<String>,
    reason: String,
    retry_after_seconds: Option<u64>,
    pub trust_level: u8,
    #[serde(default)]
    repeat: bool,
    pub place: Option<Place>,
    #[serde(default)]
    pub attempt: AttemptAnswer,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttemptAnswer {
    /// The id of an earlier hold on the same call.
    pub action_id: Option<String>,
    earlier: Option<EarlierAttempt>,
    #[serde(default)]
    other_content: bool,
    pub stop_count: Option<u64>,
}

/// Another try at the same action, which was allowed.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EarlierAttempt {
    pub decision_id: String,
    pub status: String,
}

impl Decision {
    /// The agent, if the action is allowed to this very attempt.
    pub fn allowed_agent(&self) -> Option<&str> {
        let is_permit = self.decision == "allow" && !self.repeat;
        self.agent_id.as_deref().filter(|_| is_permit)
    }

    /// The earlier attempt that alone stands in the way, if its end is not known yet.
    pub fn pending_rival(&mut self) -> Option<&mut EarlierAttempt> {
        let earlier = self.attempt.earlier.as_mut();
        earlier.filter(|earlier| earlier.status == "pending" && self.decision == "allow")
    }

    /// Why this attempt is not allowed, leaving aside any earlier one.
    pub fn refusal(&self, action_id: &str) -> Refusal {
        let code = self.code.as_deref().unwrap_or("ATTP-FORBIDDEN");
        let refusal = match (self.decision.as_str(), &self.agent_id) {
            // Nothing was recorded, so there is no decision to name.
            (_, None) => return Refusal::denied(code, &self.reason),
            ("review", _) => Refusal::new(StatusCode::ACCEPTED, code, &self.reason)
                .with("decision", "review")
                .with(
                    "actionId",
                    self.attempt.action_id.as_deref().unwrap_or(action_id),
                ),
            _ => Refusal::denied(code, &self.reason).with("decision", "deny"),
        };
        let refusal = refusal
            .with("decisionId", &self.decision_id)
            .with_retry_after(self.retry_after_seconds);
        match self.limit.as_deref() {
            Some("rate") => refusal
                .with("limit", "rate")
                .with_status(StatusCode::TOO_MANY_REQUESTS),
            Some(limit) => refusal.with("limit", limit),
            None => refusal,
        }
    }

    /// Someone who repeats a key wants to know what became of the try that took it.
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
            .with("decisionId", &earlier.decision_id)
            .with("outcome", &earlier.status);
        Some(refusal.with_execution(Some(execution)))
    }
}
