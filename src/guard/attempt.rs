//! One try at having an action decided.
//!
//! The authority may allow an action and count it, and its answer may then be lost or come too
//! late. Nothing is carried out without that answer, so such an attempt is cancelled.

use serde::Serialize;
use serde_json::json;

use super::transport::SendProgress;
use super::{Guard, Refusal};

/// Past this many waiting reports, only an attempt with an amount or a key is still cancelled.
const BUSY_BACKLOG: usize = 1_000;
const MAX_BACKLOG: usize = 100_000;

/// It serializes as the `attempt` member that the authority takes.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    pub id: String,
    pub generated_action_id: bool,
    pub partial_details: bool,
    #[serde(skip)]
    pub action_id: String,
}

/// Cancels its attempt when it is dropped, unless that was answered or never reached the authority.
pub struct Unanswered<'a> {
    pub guard: &'a Guard,
    pub attempt: &'a Attempt,
    pub credential: &'a super::credential::Credential,
    pub has_amount: bool,
    pub progress: SendProgress,
}

impl Attempt {
    /// Gives back its spend, its action id and its approval.
    pub fn cancellation(
        &self,
        guard: &Guard,
        agent_id: &str,
        token: Option<&str>,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (guard, path) = (guard.clone(), format!("/v1/attempts/{}/cancel", self.id));
        let report = json!({"agentId": agent_id, "actionId": self.action_id, "token": token});
        async move { guard.deliver(&path, &report).await.map(drop) }
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if !self.progress.may_have_arrived() {
            return;
        }
        let reports = &self.guard.0.reports;
        let matters = self.has_amount || !self.attempt.generated_action_id;
        if reports.backlog() >= if matters { MAX_BACKLOG } else { BUSY_BACKLOG } {
            if matters {
                tracing::warn!(
                    "too many reports are waiting, so an unanswered action may stay counted"
                );
            }
            return;
        }
        let agent_id = self.credential.claimed_agent().unwrap_or_default();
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
