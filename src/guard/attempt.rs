//! One attempt to get a decision on an action.
//!
//! The authority may allow an action and count its amount, and the response may then be lost or
//! arrive too late. The action is never carried out without that response, so the guard cancels the
//! attempt.

use serde::Serialize;
use serde_json::json;

use super::transport::SendProgress;
use super::{Guard, Refusal};

/// With this many reports queued, an attempt is cancelled only if it has an amount or an id that
/// the caller chose.
const BUSY_BACKLOG: usize = 1_000;
const MAX_BACKLOG: usize = 100_000;

/// Serializes as the `attempt` member of a decision request.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DecisionAttempt {
    pub id: String,
    pub generated_action_id: bool,
    pub partial_details: bool,
    #[serde(skip)]
    pub action_id: String,
}

/// Cancels the attempt on drop, unless the authority answered it or never received it.
pub struct CancelOnDrop<'a> {
    pub guard: &'a Guard,
    pub attempt: &'a DecisionAttempt,
    pub credential: &'a super::credential::Credential,
    pub has_amount: bool,
    pub progress: SendProgress,
}

impl DecisionAttempt {
    /// Returns a future that cancels the attempt, releasing its spend, action id and approval.
    pub fn cancellation(
        &self,
        guard: &Guard,
        agent_id: &str,
        token: Option<&str>,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (guard, path) = (guard.clone(), format!("/v1/attempts/{}/cancel", self.id));
        let report = json!({"agentId": agent_id, "actionId": self.action_id, "token": token});
        async move { guard.deliver_report(&path, &report).await.map(drop) }
    }
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if !self.progress.may_have_arrived() {
            return;
        }
        let reports = &self.guard.0.reports;
        let is_important = self.has_amount || !self.attempt.generated_action_id;
        if reports.backlog()
            >= if is_important {
                MAX_BACKLOG
            } else {
                BUSY_BACKLOG
            }
        {
            if is_important {
                tracing::warn!(
                    "too many reports are waiting, so an unanswered action may stay counted"
                );
            }
            return;
        }
        let agent_id = self.credential.claimed_agent_id().unwrap_or_default();
        let cancellation =
            self.attempt
                .cancellation(self.guard, &agent_id, self.credential.token());
        reports.spawn(async {
            if let Err(error) = cancellation.await {
                tracing::warn!(%error, "an unanswered action may stay counted");
            }
        });
    }
}
