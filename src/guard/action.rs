//! An action, the permit for it, and its receipt.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::attempt::Attempt;
use super::{Error, Guard, Refusal};

/// How long a handler waits for its report. That outlasts a restart of the authority.
const REPORT_WAIT: Duration = Duration::from_secs(10);

/// What an agent wants to do.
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
    /// Why the details could not be made into JSON.
    #[serde(skip)]
    pub(crate) details_fault: Option<String>,
    pub(crate) min_level: u8,
}

/// An allowed action, whose amount already counts against the agent's limits.
///
/// Say how it ended. If you cannot tell, as after a timeout, drop the permit: the amount stays spent.
#[derive(Debug)]
#[must_use = "report how the action ended"]
#[non_exhaustive]
pub struct Permit {
    pub(super) guard: Guard,
    pub(super) decision_id: Option<String>,
    pub(crate) agent_id: String,
    pub(crate) level: u8,
    pub(crate) place: Option<Place>,
    /// It has taken an idempotency key or an approval, which its caller may come back for.
    pub(crate) is_retriable: bool,
    pub(super) attempt: Attempt,
    /// With an amount: the count of its request's payments that have not failed.
    pub(super) payments: Option<Arc<AtomicUsize>>,
}

/// Where a decision's envelope is in the audit chain, and so what its receipt will say.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Place {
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
    /// An action by the name that the agent's scope must cover, such as `payment_initiate`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            action: name.into(),
            ..Self::default()
        }
    }

    /// The amount in minor units, such as cents.
    pub fn amount(mut self, minor_units: u64) -> Self {
        self.magnitude = Some(minor_units);
        self
    }

    /// The amount's currency, such as `EUR`. By default the authority's base currency.
    pub fn currency(mut self, code: impl Into<String>) -> Self {
        self.currency = Some(code.into());
        self
    }

    /// Who is paid or dealt with, for sanctions screening.
    pub fn counterparty(mut self, name: impl Into<String>) -> Self {
        self.counterparty = Some(name.into());
        self
    }

    /// The counterparty's country, for jurisdiction rules.
    pub fn counterparty_country(mut self, code: impl Into<String>) -> Self {
        self.counterparty_country = Some(code.into());
        self
    }

    /// A message's text, for the message gate.
    pub fn content(mut self, text: impl Into<String>) -> Self {
        self.content = Some(text.into());
        self
    }

    /// What an approver must see, such as an account number or a tool's arguments: any JSON up to
    /// 8 KiB. An approval fits only an action with the same details. Outside gates get them too.
    pub fn details(mut self, details: impl Serialize) -> Self {
        let json = serde_json::to_value(details);
        self.details_fault = json.as_ref().err().map(ToString::to_string);
        self.details = json.ok();
        self
    }

    /// The lowest trust level, from 0 to 4, at which to allow it.
    pub fn min_level(mut self, level: u8) -> Self {
        self.min_level = level;
        self
    }

    /// Your own name for it, such as an order number. For 24 hours, the same id is allowed again
    /// only if it was denied or has failed. By default it is the request's `Idempotency-Key`, its signed nonce, or a fresh one.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }
}

impl Permit {
    /// The authority's decision. `None` if the [outage grace](super::Builder::outage_grace) stood in.
    pub fn decision_id(&self) -> Option<&str> {
        self.decision_id.as_deref()
    }

    /// Reports that the action was carried out, which is how an agent earns trust. There is no
    /// receipt without a [decision](Self::decision_id).
    ///
    /// If the authority is away for 10 seconds, this gives an error. The report goes on in the
    /// background then, as it does when this future is dropped. The same holds for
    /// [`failed`](Self::failed).
    pub async fn succeeded(self) -> Result<Option<Receipt>, Error> {
        self.report_and_wait("success").await
    }

    /// Reports that the action was certainly not carried out. That gives back its amount, its
    /// [id](Action::id) and its approval, so that the caller can try again.
    pub async fn failed(self) -> Result<(), Error> {
        if let Some(payments) = &self.payments {
            payments.fetch_sub(1, Ordering::SeqCst);
        }
        self.report_and_wait("failed").await.map(drop)
    }

    /// Reports a success, and asks for its receipt only if the decision did not name its place.
    pub(crate) async fn report_success(self) -> Result<Option<Place>, Refusal> {
        if self.place.is_some() {
            self.report("success", "?receipt=false").await?;
            return Ok(self.place);
        }
        let receipt = self.report("success", "").await?;
        Ok(receipt.and_then(|receipt| Place::deserialize(receipt.0).ok()))
    }

    pub(crate) async fn report_failure(self) -> Result<(), Refusal> {
        self.report("failed", "").await.map(drop)
    }

    /// As a failure, but for an action that was never begun, which does not count against the agent.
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
        let reported = tokio::time::timeout(REPORT_WAIT, async { task?.await.ok() }).await;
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
            .deliver(&path, &json!({"status": status}))
            .await?;
        Ok(reported.get_mut("receipt").map(Value::take).map(Receipt))
    }
}
