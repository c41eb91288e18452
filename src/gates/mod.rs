//! Compliance gates (attp-01 section 8).
//!
//! [`Chain::evaluate`] asks every gate, which may take a network call, so it runs before the
//! store's transaction. Its [`Evaluation`] is plain data: cleared matches are taken out of it, and
//! it then gives the verdict for the trust engine and the record for the audit entry.

mod country;
mod evaluation;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod jurisdiction;
mod lists;
mod lookalike;
pub mod messages;
mod names;
pub mod outside;
pub mod sanctions;
pub mod tiers;

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use serde::{Deserialize, Serialize};

pub use country::Country;
pub use evaluation::Evaluation;
use sanctions::{Keeper, Screening};

use crate::atep::Tier;
use crate::crypto::sha256;

/// One policy about actions and their parties.
pub trait Gate: Send + Sync {
    /// What audit entries and refusals call it.
    fn name(&self) -> &str;

    /// `None` when the gate has nothing to say about such an action. An error denies the action.
    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked>;

    /// The agent's and the principal's country cost reads of the store, so a query has them only
    /// on request.
    fn needs_registered_countries(&self) -> bool {
        false
    }

    /// The same for the agent's tier.
    fn needs_tier(&self, _query: &Query<'_>) -> bool {
        false
    }
}

pub type Checked = Result<Option<Finding>, String>;

/// An action and its parties. It is also the input of an outside decision point.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Query<'a> {
    pub agent_id: &'a str,
    pub agent_country: Option<Country>,
    pub principal_id: &'a str,
    pub principal_country: Option<Country>,
    pub client_id: &'a str,
    pub action: &'a str,
    /// In minor units of the base currency.
    pub magnitude: u64,
    /// It moves money, or the policy counts actions of its name as financial.
    pub financial: bool,
    pub counterparty: Option<&'a str>,
    pub counterparty_country: Option<Country>,
    /// The agent that a message is for.
    pub receiver: Option<&'a str>,
    pub intent: Option<&'a str>,
    #[serde(skip)]
    pub content: Option<&'a str>,
    pub auto_approve: bool,
    /// The platform's description of the exact call.
    pub details: Option<&'a serde_json::Value>,
    /// The lowest ATEP tier among the agent and those that it acts for.
    #[serde(skip)]
    pub tier: Option<Tier>,
}

/// From the mildest to the most severe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    #[default]
    Allow,
    Review,
    Deny,
}

/// What one gate says about one action.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Finding {
    #[serde(rename = "result")]
    pub answer: Answer,
    /// For the caller, so it gives away no threshold, pattern or list entry.
    #[serde(skip)]
    pub reason: String,
    /// For the audit entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The agent itself is at fault, and pays for it.
    #[serde(skip)]
    pub penalised: bool,
    /// Its matches deny the action, whatever `answer` is, until they are cleared.
    #[serde(flatten)]
    pub screening: Option<Screening>,
}

#[derive(Clone, Default)]
pub struct Chain {
    gates: Vec<Arc<dyn Gate>>,
    sanctions: Option<Arc<Keeper>>,
}

impl Chain {
    pub fn set_sanctions(&mut self, keeper: Arc<Keeper>) {
        self.gates.insert(0, keeper.clone());
        self.sanctions = Some(keeper);
    }

    pub fn sanctions(&self) -> Option<&Arc<Keeper>> {
        self.sanctions.as_ref()
    }

    pub fn push(&mut self, gate: Arc<dyn Gate>) {
        self.gates.push(gate);
    }

    pub fn needs_registered_countries(&self) -> bool {
        self.gates
            .iter()
            .any(|gate| gate.needs_registered_countries())
    }

    pub fn needs_tier(&self, query: &Query<'_>) -> bool {
        self.gates.iter().any(|gate| gate.needs_tier(query))
    }

    /// Asks every gate, even after one has denied: the audit entry is to show all that was wrong.
    pub async fn evaluate(&self, query: &Query<'_>) -> Evaluation {
        let checks = join_all(self.gates.iter().map(|gate| gate.check(query))).await;
        let findings = self.gates.iter().zip(checks).filter_map(|(gate, checked)| {
            let finding = checked.unwrap_or_else(|error| {
                tracing::warn!(gate = gate.name(), error, "a gate failed, and so denies");
                let reason = format!("the {} gate could not decide", gate.name());
                Some(Finding::new(Answer::Deny, reason).detailed(error))
            });
            Some((gate.name().to_owned(), finding?))
        });
        Evaluation::new(query, findings)
    }
}

impl Query<'_> {
    /// Hex SHA-256 of the content as it was sent.
    pub fn content_hash(&self) -> Option<String> {
        self.content.map(|content| hex::encode(sha256(content)))
    }
}

impl Finding {
    pub fn allow() -> Self {
        Self::default()
    }

    pub fn new(answer: Answer, reason: impl Into<String>) -> Self {
        Self {
            answer,
            reason: reason.into(),
            ..Self::default()
        }
    }

    pub fn detailed(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }
}
