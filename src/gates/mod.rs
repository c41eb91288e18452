//! Compliance gates (attp-01 section 8).
//!
//! [`GateChain::evaluate`] runs every gate. A gate may make a network call, so this happens before
//! the store transaction. The resulting [`GateEvaluation`] is plain data: the caller removes the
//! sanctions matches that a reviewer has cleared, then reads from it the verdict for the trust
//! engine and the compliance record for the audit entry.

mod confusables;
mod country;
mod evaluation;
pub mod external_pdp;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod jurisdiction;
mod lists;
pub mod messages;
mod names;
pub mod sanctions;
pub mod tiers;

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use serde::{Deserialize, Serialize};

pub use country::Country;
pub use evaluation::GateEvaluation;
use sanctions::{ListUpdater, ScreeningResult};

use crate::atep::Tier;
use crate::crypto::sha256;

/// A compliance policy that checks an action and its parties.
pub trait ComplianceGate: Send + Sync {
    /// The gate's name in audit entries and denial reasons.
    fn name(&self) -> &str;

    /// Returns `None` if the gate does not apply to the action. An error denies the action.
    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult>;

    /// Whether the gate needs the agent's and the principal's registered countries. Loading them
    /// costs store reads, so [`GateInput`] has them only if some gate asks.
    fn needs_registered_countries(&self) -> bool {
        false
    }

    /// Whether the gate needs [`GateInput::tier`], which is also loaded only on request.
    fn needs_tier(&self, _query: &GateInput<'_>) -> bool {
        false
    }
}

pub type GateResult = Result<Option<GateFinding>, String>;

/// The action to check and its parties. Its JSON form is the input of an external policy decision
/// point.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GateInput<'a> {
    pub agent_id: &'a str,
    pub agent_country: Option<Country>,
    pub principal_id: &'a str,
    pub principal_country: Option<Country>,
    pub client_id: &'a str,
    pub action: &'a str,
    /// In minor units of the base currency.
    pub magnitude: u64,
    /// The action moves money, or the policy lists its name as financial.
    pub financial: bool,
    pub counterparty: Option<&'a str>,
    pub counterparty_country: Option<Country>,
    /// The id of the agent that a message is addressed to.
    pub receiver: Option<&'a str>,
    pub intent: Option<&'a str>,
    #[serde(skip)]
    pub content: Option<&'a str>,
    pub auto_approve: bool,
    /// The client's description of the exact call.
    pub details: Option<&'a serde_json::Value>,
    /// The lowest ATEP tier among the agent and its delegators.
    #[serde(skip)]
    pub tier: Option<Tier>,
}

/// A gate's decision, ordered from least to most severe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GateAnswer {
    #[default]
    Allow,
    Review,
    Deny,
}

/// One gate's decision on one action, with its reasons.
#[derive(Clone, Debug, Default, Serialize)]
pub struct GateFinding {
    #[serde(rename = "result")]
    pub answer: GateAnswer,
    /// Shown to the caller, so it must not reveal a threshold, pattern or list entry.
    #[serde(skip)]
    pub reason: String,
    /// Recorded in the audit entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The agent is at fault, so its trust score is reduced.
    #[serde(skip)]
    pub penalised: bool,
    /// The result of sanctions screening. Any uncleared match denies the action, regardless of
    /// `answer`.
    #[serde(flatten)]
    pub screening: Option<ScreeningResult>,
}

/// The configured gates, in the order that the compliance record lists them.
#[derive(Clone, Default)]
pub struct GateChain {
    gates: Vec<Arc<dyn ComplianceGate>>,
    sanctions: Option<Arc<ListUpdater>>,
}

impl GateChain {
    pub fn set_sanctions(&mut self, updater: Arc<ListUpdater>) {
        self.gates.insert(0, updater.clone());
        self.sanctions = Some(updater);
    }

    pub fn sanctions(&self) -> Option<&Arc<ListUpdater>> {
        self.sanctions.as_ref()
    }

    pub fn push(&mut self, gate: Arc<dyn ComplianceGate>) {
        self.gates.push(gate);
    }

    pub fn needs_registered_countries(&self) -> bool {
        self.gates
            .iter()
            .any(|gate| gate.needs_registered_countries())
    }

    pub fn needs_tier(&self, query: &GateInput<'_>) -> bool {
        self.gates.iter().any(|gate| gate.needs_tier(query))
    }

    /// Runs all gates concurrently. A denial does not short-circuit, because the audit entry must
    /// show every violation.
    pub async fn evaluate(&self, query: &GateInput<'_>) -> GateEvaluation {
        let results = join_all(self.gates.iter().map(|gate| gate.check(query))).await;
        let findings = self.gates.iter().zip(results).filter_map(|(gate, result)| {
            let finding = result.unwrap_or_else(|error| {
                tracing::warn!(gate = gate.name(), error, "a gate failed, and so denies");
                let reason = format!("the {} gate could not decide", gate.name());
                Some(GateFinding::new(GateAnswer::Deny, reason).with_detail(error))
            });
            Some((gate.name().to_owned(), finding?))
        });
        GateEvaluation::new(query, findings)
    }
}

impl GateInput<'_> {
    /// Hex SHA-256 of the content as it was sent.
    pub fn content_hash(&self) -> Option<String> {
        self.content.map(|content| hex::encode(sha256(content)))
    }
}

impl GateFinding {
    pub fn allow() -> Self {
        Self::default()
    }

    pub fn new(answer: GateAnswer, reason: impl Into<String>) -> Self {
        Self {
            answer,
            reason: reason.into(),
            ..Self::default()
        }
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }
}
