//! Issued challenges, and an agent's failed responses.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::txn::Key;

#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Challenge {
    pub agent_id: String,
    /// 64 hex characters. The agent signs them as text.
    pub challenge: String,
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Time,
}

/// An agent's wrong answers. A client relays strangers' attempts, so each counts only its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ChallengeFailures {
    pub in_a_row: BTreeMap<String, u32>,
    pub suspended_at: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct IssuedChallenge {
    pub client: String,
    pub challenge: Challenge,
}

impl ChallengeFailures {
    pub fn is_empty(&self) -> bool {
        self.in_a_row.is_empty() && self.suspended_at.is_empty()
    }
}

impl IssuedChallenge {
    pub fn key(challenge: &str) -> Key<Self> {
        Key::new("challenge", challenge)
    }

    /// In the agent's partition, so that it is used up in the commit that judges it.
    pub fn use_key(&self) -> Key<()> {
        Key::new("answered", &self.challenge.challenge)
    }
}
