//! The stored records that every use case shares, and their keys.

use serde::{Deserialize, Serialize};

use super::Manager;
use super::challenges::ChallengeFailures;
use super::fleet::Trail;
use super::ledger::Key;
use crate::array_form::array_form;
use crate::audit::SYSTEM_CHAIN;
use crate::clock::{MINUTE_MS, Time};
use crate::crypto::Sha256;
use crate::trust::{SpendWindow, Standing};

const MAX_PRINCIPAL_ID_BYTES: usize = 255;

/// Per partition: every agent id, and every principal id.
pub const AGENT_INDEX: &str = "agents";
pub const PRINCIPAL_INDEX: &str = "principals";

/// What every request about an agent needs. It is rewritten for each token, so it stays small.
/// `Authority::save_agent` writes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Agent {
    pub source: String,
    pub name: Option<String>,
    pub enrolled_at: Time,
    /// Only a registered agent has scopes of its own. Others have those of their source.
    pub registered_scopes: Option<Vec<String>>,
    pub switch: Switch,
    pub standing: Standing,
    pub tokens: MinuteCount,
    /// The latest `iat` that was still in our future, as its issuer's clock is ahead. A stop must
    /// end that token too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued_ahead: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<String>,
    /// Its attestation comes from its source's `vouches_for_code`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub code_vouched: bool,
    #[serde(default, skip_serializing_if = "ChallengeFailures::is_empty")]
    pub challenges: ChallengeFailures,
    #[serde(default)]
    pub trail: Trail,
    /// Its principal, if its id was released by an earlier agent. That one's principal may share the
    /// partition, and has decisions there that name the id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reissued_to: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Principal {
    pub created_at: Time,
    /// The source whose `principal_claim` first named it. No other source's may.
    pub claimed_by: Option<String>,
    pub api_key_hash: Option<Sha256>,
    pub jurisdiction: Option<String>,
    pub daily_limit_cents: Option<u64>,
    pub public: bool,
    pub switch: Switch,
}

/// The global freeze, as each partition holds a copy of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Freeze {
    /// Rises with each freeze and unfreeze, so that a late copy never undoes a newer one.
    pub epoch: u64,
    pub switch: Switch,
}

array_form! {
    /// A kill switch.
    #[derive(Clone, Debug, Default, Deserialize)]
    pub struct Switch {
        pub stop: Option<Stop>,
        /// How often it has been thrown. Our tokens carry this, and end when it changes.
        pub count: u64,
        /// When it was last thrown. Other issuers' tokens from before then stay dead.
        pub last_thrown_at: Option<Time>,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Stop {
    pub kind: StopKind,
    /// Absent when the authority itself stopped the agent.
    pub by: Option<Manager>,
    #[schema(value_type = String, format = DateTime)]
    pub at: Time,
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum StopKind {
    Kill,
    Quarantine,
    Revoke,
    Freeze,
}

array_form! {
    /// Events in the minute that began with the first of them.
    #[derive(Clone, Copy, Debug, Default, Deserialize)]
    pub struct MinuteCount {
        since: Time,
        count: u32,
    }
}

impl Agent {
    pub fn key(id: &str) -> Key<Self> {
        Key::new("agent", id)
    }

    pub fn spend_key(id: &str) -> Key<SpendWindow> {
        Key::new("spend", id)
    }

    /// The index of one principal's agents.
    pub fn index_of(principal: &str) -> String {
        format!("{AGENT_INDEX}:{principal}")
    }
}

impl Principal {
    pub fn key(id: &str) -> Key<Self> {
        Key::new("principal", id)
    }
}

impl Freeze {
    pub fn key() -> Key<Self> {
        Key::new("freeze", "")
    }
}

impl Switch {
    /// A switch that is already thrown takes the newer stop, but an operator's hold stays theirs,
    /// and a revocation stays one.
    pub fn throw(&mut self, mut stop: Stop) {
        self.end_tokens(stop.at);
        if let Some(held) = &self.stop {
            let revoked = [held.kind, stop.kind].contains(&StopKind::Revoke);
            if held.is_by_operator() && !stop.is_by_operator() {
                stop = held.clone();
            }
            if revoked {
                stop.kind = StopKind::Revoke;
            }
        }
        self.stop = Some(stop);
    }

    /// Ends every token issued until `at`, ours and other issuers'.
    pub fn end_tokens(&mut self, at: Time) {
        self.count += 1;
        self.last_thrown_at = self.last_thrown_at.max(Some(at));
    }
}

impl Stop {
    /// Whether `by` may lift it.
    pub fn yields_to(&self, by: &Manager) -> bool {
        by.is_operator() || !self.is_by_operator()
    }

    /// Whether a kill by `by` would add something: an operator's keeps the principal from lifting it.
    pub fn is_outranked_by(&self, by: &Manager) -> bool {
        by.is_operator() && !self.is_by_operator()
    }
    pub fn is_by_operator(&self) -> bool {
        self.by.as_ref().is_some_and(Manager::is_operator)
    }
}

impl MinuteCount {
    /// Counts `more` events, or gives the seconds to wait if that would pass `limit`.
    pub fn admit(&mut self, more: u32, limit: u32, now: Time) -> Result<(), u32> {
        if now.ms_since(self.since) >= MINUTE_MS {
            *self = Self {
                since: now,
                count: 0,
            };
        }
        if self.count.saturating_add(more) > limit {
            let wait_ms = (MINUTE_MS - now.ms_since(self.since)).clamp(1, MINUTE_MS);
            return Err(wait_ms.cast_unsigned().div_ceil(1_000) as u32);
        }
        self.count += more;
        Ok(())
    }

    pub fn take_back(&mut self) {
        self.count = self.count.saturating_sub(1);
    }
}

pub fn check_principal_id(id: &str) -> Result<(), String> {
    if id.is_empty() || id.len() > MAX_PRINCIPAL_ID_BYTES || id.chars().any(char::is_control) {
        Err("a principal id has 1 to 255 bytes and no control character".into())
    } else if matches!(id, "." | "..") {
        Err("a principal id may not be . or .., which no URL path could name for a kill".into())
    } else if id == SYSTEM_CHAIN {
        Err("the principal id 'system' is taken by the audit chain of that name".into())
    } else {
        Ok(())
    }
}
