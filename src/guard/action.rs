//! An action, the permit for it, and its receipt.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::refusal::UNAVAILABLE;
use super::{Error, Guard};

/// Reporting is idempotent, and these pauses outlast a restart of the authority.
const RETRY_PAUSES_MS: [u64; 4] = [100, 400, 1_500, 4_000];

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

#[derive(Deserialize)]
struct Reported {
    receipt: Option<Value>,
}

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

    /// The lowest trust level, from 0 to 4, at which to allow it.
    pub fn min_level(mut self, level: u8) -> Self {
        self.min_level = level;
        self
    }

    /// Your own name for it, such as an order number. The same id is allowed only once in 24 hours.
    /// By default it is the request's `Idempotency-Key`, its signed nonce, or a fresh one.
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
    /// receipt without a [decision](Self::decision_id). An unreachable authority is tried five times,
    /// which can take half a minute. Dropping the future ends the tries, so spawn it if your caller
    /// may hang up. The same holds for [`failed`](Self::failed).
    pub async fn succeeded(self) -> Result<Option<Receipt>, Error> {
        self.report("success", "").await
    }

    /// Reports that the action was certainly not carried out, which gives its amount back.
    pub async fn failed(self) -> Result<(), Error> {
        self.report("failed", "").await.map(drop)
    }

    /// Reports a success, and asks for its receipt only if the decision did not name its place.
    pub(crate) async fn succeeded_at(self) -> Result<Option<Place>, Error> {
        if let Some(place) = self.place.clone() {
            return self
                .report("success", "?receipt=false")
                .await
                .map(|_| Some(place));
        }
        let receipt = self.succeeded().await?;
        Ok(receipt.and_then(|receipt| Place::deserialize(receipt.0).ok()))
    }

    async fn report(self, status: &str, query: &str) -> Result<Option<Receipt>, Error> {
        let Some(id) = &self.decision_id else {
            return Ok(None);
        };
        let (path, body) = (
            format!("/v1/actions/{id}/outcome{query}"),
            json!({"status": status}),
        );
        let mut pauses = RETRY_PAUSES_MS.into_iter();
        loop {
            match (
                self.guard.0.client.post::<Reported>(&path, &body).await,
                pauses.next(),
            ) {
                (Ok(reported), _) => return Ok(reported.receipt.map(Receipt)),
                (Err(refusal), Some(ms)) if refusal.code() == UNAVAILABLE => {
                    tokio::time::sleep(Duration::from_millis(ms)).await;
                }
                (Err(refusal), _) => {
                    return Err(Error(format!(
                        "the outcome `{status}` of {id} was not reported: {refusal}"
                    )));
                }
            }
        }
    }
}
