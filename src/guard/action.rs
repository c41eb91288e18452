//! Actions, the permits that allow them, and their receipts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::attempt::DecisionAttempt;
use super::{Error, Guard, Refusal};

/// How long a handler waits for its outcome report: long enough for the authority to restart.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

/// An action that an agent wants to perform. Pass it to
/// [`Agent::authorize`](super::Agent::authorize).
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use]
#[non_exhaustive]
pub struct Action {
    pub(crate) action: String,
    #[serde(skip)]
    pub(crate) id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) magnitude: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) currency: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) counterparty: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) counterparty_country: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) content: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) receiver: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) intent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) auto_approve: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) details: Option<Value>,
    /// The details do not cover the whole call, so it cannot be approved.
    #[serde(skip)]
    pub(crate) partial_details: bool,
    /// The error from serializing the details, which `authorize` reports.
    #[serde(skip)]
    pub(crate) details_error: Option<String>,
    pub(crate) min_level: u8,
}

/// Permission to perform an action. Its amount already counts against the agent's limits.
///
/// Report the outcome with [`succeeded`](Self::succeeded) or [`failed`](Self::failed). If the
/// outcome is unknown, for example after a timeout, drop the permit: the amount stays spent.
#[derive(Debug)]
#[must_use = "report how the action ended"]
#[non_exhaustive]
pub struct Permit {
    pub(super) guard: Guard,
    pub(super) decision_id: Option<String>,
    pub(crate) agent_id: String,
    pub(crate) level: u8,
    pub(crate) audit_position: Option<AuditPosition>,
    /// Whether the action consumed an idempotency key or an approval that the caller may retry
    /// with.
    pub(crate) is_retriable: bool,
    pub(super) attempt: DecisionAttempt,
    /// For an action with an amount: the request's count of payments that have not failed.
    pub(super) active_payments: Option<Arc<AtomicUsize>>,
}

/// The position and hash of a decision's envelope in the audit chain, as its receipt will state
/// them.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct AuditPosition {
    pub position: u64,
    pub hash: String,
}

/// The authority's signed record of an action that succeeded. It serializes as a JSON object with
/// `envelope`, `chain`, `position`, `hash`, `compliance`, `kid` and `signature`.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
#[non_exhaustive]
pub struct Receipt(Value);

impl Action {
    /// Creates an action. The agent's scope must cover `name`, for example `payment_initiate`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            action: name.into(),
            ..Self::default()
        }
    }

    /// Sets the amount, in minor units such as cents.
    pub fn amount(mut self, minor_units: u64) -> Self {
        self.magnitude = Some(minor_units);
        self
    }

    /// Sets the amount's currency, such as `EUR`. The default is the authority's base currency.
    pub fn currency(mut self, code: impl Into<String>) -> Self {
        self.currency = Some(code.into());
        self
    }

    /// Sets the name of the payee or other party, for sanctions screening.
    pub fn counterparty(mut self, name: impl Into<String>) -> Self {
        self.counterparty = Some(name.into());
        self
    }

    /// Sets the counterparty's country, for jurisdiction rules.
    pub fn counterparty_country(mut self, code: impl Into<String>) -> Self {
        self.counterparty_country = Some(code.into());
        self
    }

    /// Sets the text of a message, for the message gate.
    pub fn content(mut self, text: impl Into<String>) -> Self {
        self.content = Some(text.into());
        self
    }

    /// Sets the details that an approver must see, such as an account number or a tool's arguments:
    /// any JSON up to 8 KiB. An approval applies only to an action with the same details. External
    /// gates receive them too.
    pub fn details(mut self, details: impl Serialize) -> Self {
        let json = serde_json::to_value(details);
        self.details_error = json.as_ref().err().map(ToString::to_string);
        self.details = json.ok();
        self
    }

    /// Sets the lowest trust level, from 0 to 4, at which the action is allowed.
    pub fn min_level(mut self, level: u8) -> Self {
        self.min_level = level;
        self
    }

    /// Sets an idempotency id, such as an order number. For 24 hours, the same id is allowed again
    /// only if the earlier action was denied or failed. The default is the request's
    /// `Idempotency-Key`, or else its signature's nonce, or else a random id.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }
}

impl Permit {
    /// The id of the authority's decision. `None` if the action was allowed under the
    /// [outage grace](super::Builder::outage_grace).
    pub fn decision_id(&self) -> Option<&str> {
        self.decision_id.as_deref()
    }

    /// Reports that the action was carried out, which is how an agent earns trust. Returns the
    /// receipt, or `None` if the permit has no [decision](Self::decision_id).
    ///
    /// Returns an error if the authority is unreachable for 10 seconds. The report is then retried
    /// in the background, as it is if this future is dropped. The same applies to
    /// [`failed`](Self::failed).
    pub async fn succeeded(self) -> Result<Option<Receipt>, Error> {
        self.report_and_wait("success").await
    }

    /// Reports that the action was definitely not carried out. This releases its amount, its
    /// [id](Action::id) and its approval, so that the caller can retry.
    pub async fn failed(self) -> Result<(), Error> {
        if let Some(active_payments) = &self.active_payments {
            active_payments.fetch_sub(1, Ordering::SeqCst);
        }
        self.report_and_wait("failed").await.map(drop)
    }

    /// Reports a success. Requests the receipt only if the decision did not include the audit
    /// position.
    pub(crate) async fn report_success(self) -> Result<Option<AuditPosition>, Refusal> {
        if self.audit_position.is_some() {
            self.report("success", "?receipt=false").await?;
            return Ok(self.audit_position);
        }
        let receipt = self.report("success", "").await?;
        Ok(receipt.and_then(|receipt| AuditPosition::deserialize(receipt.0).ok()))
    }

    pub(crate) async fn report_failure(self) -> Result<(), Refusal> {
        self.report("failed", "").await.map(drop)
    }

    /// Releases an action that was never started. Unlike a failure, this does not count against the
    /// agent.
    pub(crate) async fn cancel(self) -> Result<(), Refusal> {
        match self.decision_id {
            Some(_) => {
                self.attempt
                    .cancellation(&self.guard, &self.agent_id, None)
                    .await
            }
            None => Ok(()),
        }
    }

    async fn report_and_wait(self, status: &'static str) -> Result<Option<Receipt>, Error> {
        let (guard, id) = (self.guard.clone(), self.decision_id.clone());
        let unreported = |cause: String| {
            let id = id.unwrap_or_default();
            Error(format!(
                "the outcome `{status}` of {id} was not reported: {cause}"
            ))
        };
        let task = guard
            .0
            .reports
            .spawn(async move { self.report(status, "").await });
        let reported = tokio::time::timeout(REPORT_TIMEOUT, async { task?.await.ok() }).await;
        match reported.ok().flatten() {
            Some(reported) => reported.map_err(|refusal| unreported(refusal.to_string())),
            None => Err(unreported(
                "the authority is away; the report will be sent when it is back".into(),
            )),
        }
    }

    async fn report(&self, status: &str, query: &str) -> Result<Option<Receipt>, Refusal> {
        let Some(id) = &self.decision_id else {
            return Ok(None);
        };
        let path = format!("/v1/actions/{id}/outcome{query}");
        let mut reported = self
            .guard
            .deliver_report(&path, &json!({"status": status}))
            .await?;
        Ok(reported.get_mut("receipt").map(Value::take).map(Receipt))
    }
}
