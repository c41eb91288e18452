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

/// An agent's failed challenge responses. A client relays attempts that anyone can make, so
/// failures are counted separately for each client.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ChallengeFailures {
    /// The number of consecutive failures, by client id.
    pub in_a_row: BTreeMap<String, u32>,
    /// The ids of the clients at which the agent is suspended.
    pub suspended_at: Vec<String>,
}

/// A challenge that is waiting for its response.
#[derive(Serialize, Deserialize)]
pub struct IssuedChallenge {
    /// The id of the client that requested the challenge.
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

    /// The key of the marker that this challenge has been answered. It is in the agent's partition,
    /// so the challenge is consumed in the same commit that records the result.
    pub fn consumed_key(&self) -> Key<()> {
        Key::new("answered", &self.challenge.challenge)
    }
}
