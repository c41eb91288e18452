//! The request for a decision: its types, validation and fingerprint.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::idempotency::ClientAttempt;
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::authority::validation::check_identifier;
use crate::crypto::{self, Sha256};
use crate::error::Error;
use crate::gates::Country;
use crate::ids::AgentId;
use crate::limits::{MAX_AGENT_ID_BYTES, MAX_COUNTERPARTY_CHARS};
use crate::trust::{Level, Policy};

/// A client's request for a decision on an agent's action.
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
    /// The client's id for the action. It is an idempotency key, so sending it again is safe.
    #[schema(max_length = 255)]
    pub action_id: String,
    /// The action's name, which the agent's scope must cover.
    #[schema(max_length = 255)]
    pub action: String,
    /// The amount, in minor units. Required for a financial action; otherwise 0.
    #[schema(maximum = 9_007_199_254_740_991_u64)]
    #[serde(default, deserialize_with = "deserialize_amount")]
    pub magnitude: Option<u64>,
    /// Defaults to the base currency.
    pub currency: Option<String>,
    #[schema(max_length = 1024)]
    pub counterparty: Option<String>,
    /// For the jurisdiction gate: a two-letter ISO 3166 code.
    #[schema(value_type = Option<String>)]
    pub counterparty_country: Option<Country>,
    /// For the message gate: the id of the agent that the message is for.
    #[schema(max_length = 2048)]
    pub receiver: Option<String>,
    /// For the message gate: the kind of message. Defaults to the action's name.
    #[schema(max_length = 255)]
    pub intent: Option<String>,
    /// A message's text, for the message gate. It is never stored.
    pub content: Option<String>,
    /// The message asks to be acted on without a check. Only external decision points read this.
    pub auto_approve: Option<bool>,
    /// Any JSON up to 8 KiB: what an approver must see, such as a tool's name and arguments.
    pub details: Option<serde_json::Value>,
}

impl Action {
    /// Validates the fields, and returns the amount in minor units of the base currency.
    pub(super) fn validate(&self, policy: &Policy) -> Result<u64, Error> {
        check_identifier("actionId", &self.action_id)?;
        check_identifier("action", &self.action)?;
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
            check_identifier("intent", intent)?;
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

    /// A hash of what is requested. Omitting a field and giving its default hash the same.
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
            // Compared separately, because records stored by older releases have no details.
            details: _,
        } = self;
        let amount = (magnitude.unwrap_or(0), self.currency(policy));
        let message = (receiver, intent, content, auto_approve.unwrap_or(false));
        hash_json(&(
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

fn hash_json(value: &impl Serialize) -> Result<Sha256, Error> {
    serde_json::to_vec(value)
        .map(crypto::sha256)
        .map_err(Error::internal)
}

fn deserialize_amount<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    Option::deserialize(deserializer).map_err(|_| {
        serde::de::Error::custom("must be a whole number of minor units (cents), from 0 to 2^53-1")
    })
}
