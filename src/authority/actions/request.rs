//! An action as a platform asks about it.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::idempotency::ClientAttempt;
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::authority::validation::check_name;
use crate::crypto::{self, Sha256};
use crate::error::Error;
use crate::gates::Country;
use crate::ids::AgentId;
use crate::limits::{MAX_AGENT_ID_BYTES, MAX_COUNTERPARTY_CHARS};
use crate::trust::{Level, Policy};

pub struct ActionRequest {
    pub client: Arc<Client>,
    pub address: Option<IpAddr>,
    pub credential: PresentedCredential,
    pub action: Action,
    pub min_level: Level,
    pub attempt: Option<ClientAttempt>,
}

/// What an agent wants to do.
#[derive(Clone, Debug, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Action {
    /// The platform's name for it. Sending it again is safe.
    #[schema(max_length = 255)]
    pub action_id: String,
    /// What the agent's scope must cover.
    #[schema(max_length = 255)]
    pub action: String,
    /// In minor units. Required for a financial action; otherwise 0.
    #[schema(maximum = 9_007_199_254_740_991_u64)]
    #[serde(default, deserialize_with = "whole_amount")]
    pub magnitude: Option<u64>,
    /// By default the base currency.
    pub currency: Option<String>,
    #[schema(max_length = 1024)]
    pub counterparty: Option<String>,
    /// For the jurisdiction gate: a two-letter ISO 3166 code.
    #[schema(value_type = Option<String>)]
    pub counterparty_country: Option<Country>,
    /// For the message gate: the id of the agent that the message is for.
    #[schema(max_length = 2048)]
    pub receiver: Option<String>,
    /// For the message gate: what kind of message it is. By default the action's name.
    #[schema(max_length = 255)]
    pub intent: Option<String>,
    /// A message's text, for the message gate. It is never stored.
    pub content: Option<String>,
    /// The message asks to be acted on without a check. Only outside decision points read it.
    pub auto_approve: Option<bool>,
    /// Any JSON up to 8 KiB: what an approver must see, such as a tool's name and arguments.
    pub details: Option<serde_json::Value>,
}

impl Action {
    /// Checks the stated limits, and gives the amount in the base currency.
    pub(super) fn checked_cents(&self, policy: &Policy) -> Result<u64, Error> {
        check_name("actionId", &self.action_id)?;
        check_name("action", &self.action)?;
        if self
            .action
            .contains(|c: char| c == '*' || c.is_whitespace())
        {
            return Err(Error::invalid(
                "action: name one action, with no * and no space",
            ));
        }
        let counterparty = self.counterparty.as_deref().unwrap_or_default();
        if counterparty.chars().count() > MAX_COUNTERPARTY_CHARS {
            return Err(Error::invalid(
                "counterparty: longer than the limit of 1,024 characters",
            ));
        }
        if self
            .receiver
            .as_ref()
            .is_some_and(|id| id.len() > MAX_AGENT_ID_BYTES)
        {
            return Err(Error::invalid(
                "receiver: longer than the limit of 2,048 bytes",
            ));
        }
        if let Some(intent) = &self.intent {
            check_name("intent", intent)?;
        }
        policy
            .action_cents(&self.action, self.magnitude, self.currency.as_deref())
            .map_err(Error::invalid)
    }

    pub(super) fn currency(&self, policy: &Policy) -> String {
        self.currency
            .as_ref()
            .unwrap_or(&policy.base_currency)
            .to_ascii_uppercase()
    }

    /// The same for two requests that ask the same, whether or not they spell out a default.
    pub fn fingerprint(
        &self,
        delegators: &[AgentId],
        min_level: Level,
        policy: &Policy,
    ) -> Result<Sha256, Error> {
        let Self {
            action_id: _,
            action,
            magnitude,
            currency: _,
            counterparty,
            counterparty_country,
            receiver,
            intent,
            content,
            auto_approve,
            // Compared apart, since the records of earlier releases know nothing of them.
            details: _,
        } = self;
        let amount = (magnitude.unwrap_or(0), self.currency(policy));
        let message = (receiver, intent, content, auto_approve.unwrap_or(false));
        digest(&(
            action,
            amount,
            counterparty,
            counterparty_country,
            message,
            delegators,
            min_level,
        ))
    }
}

fn digest(value: &impl Serialize) -> Result<Sha256, Error> {
    serde_json::to_vec(value)
        .map(crypto::sha256)
        .map_err(Error::internal)
}

fn whole_amount<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    Option::deserialize(deserializer).map_err(|_| {
        serde::de::Error::custom("must be a whole number of minor units (cents), from 0 to 2^53-1")
    })
}
