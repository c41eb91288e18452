//! Hints that agents of different principals have the same owner (attp-01 section 14.3).
//!
//! An agent has up to two fingerprints in an ordered index: one for its network address and one for
//! the timing of its actions. Background upkeep scans the index for fingerprints that several
//! principals share. A hint is only shown to operators, and does not penalise the agents.

use serde::{Deserialize, Serialize};

use super::agent::Agent;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, Time};
use crate::crypto;
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// Each member is a fingerprint, a principal id and an agent id, separated by line feeds.
pub const FINGERPRINT_INDEX: &str = "marks";
/// The timing fingerprint covers the first action of each of a day's first this many bursts.
const BURSTS_PER_FINGERPRINT: u8 = 5;
/// An action starts a burst only after this long with no action. Otherwise all agents that are
/// constantly active would appear to be in lockstep.
const QUIET_MINUTES: i64 = 3;
const MAX_PRINCIPALS: usize = 6;
const MAX_AGENTS_PER_PRINCIPAL: usize = 3;

/// A fingerprint that agents of several principals share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SybilHint {
    /// The fingerprint, as it appears in [`FINGERPRINT_INDEX`].
    pub mark: String,
    pub signal: SybilSignal,
    /// The start of the last day on which the agents were seen to share it.
    pub seen: Time,
    /// A bounded sample of the principals, each with a sample of its agents.
    pub parties: Vec<(String, Vec<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SybilSignal {
    /// The agents got tokens from the same network address.
    Address,
    /// The agents started the same actions in the same minutes of a day.
    Lockstep,
}

/// One agent's fingerprints.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SybilFingerprints {
    /// The indexed fingerprint of the agent's network address.
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IndexedFingerprint>,
    /// The indexed timing fingerprint, from the last day that had enough bursts.
    #[serde(skip_serializing_if = "Option::is_none")]
    rhythm: Option<IndexedFingerprint>,
    /// The timing fingerprint that is being built for the current day.
    #[serde(skip_serializing_if = "Option::is_none")]
    today: Option<ActivityPattern>,
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    pub struct IndexedFingerprint {
        hash: u64,
        /// When the fingerprint was indexed.
        at: Time,
    }
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    struct ActivityPattern {
        /// The time of the last action, in minutes since the Unix epoch.
        minute: i64,
        /// How many of the day's bursts `hash` covers.
        bursts: u8,
        /// A running hash of the minute, action and counterparty that started each burst.
        hash: u64,
    }
}

/// A keyed hash of a request's source address. The address itself is never stored.
#[derive(Clone, Copy)]
pub struct OriginHash(pub u64);

impl OriginHash {
    /// Sets the address fingerprint of an agent that has just been saved. It changes at most once
    /// an hour, so that an agent with many addresses does not cause constant index writes.
    pub fn record_for_agent(self, txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<(), Error> {
        let (key, now) = (Agent::key(agent_id), txn.now());
        let should_replace = |indexed: IndexedFingerprint| {
            indexed.hash != self.0 && now.ms_since(indexed.at) >= HOUR_MS
        };
        if let Some(agent) = txn
            .get(&key)?
            .filter(|it| it.trail.marks.address.is_none_or(should_replace))
        {
            let mut agent = Agent::clone(&agent);
            index_fingerprint(
                txn,
                agent_id,
                &mut agent.trail.marks.address,
                SybilSignal::Address,
                self.0,
            );
            txn.put(key, agent);
        }
        Ok(())
    }
}

impl SybilFingerprints {
    pub(super) fn remove_from_index(self, txn: &mut Txn<'_>, agent_id: &AgentId) {
        for (indexed, signal) in [
            (self.address, SybilSignal::Address),
            (self.rhythm, SybilSignal::Lockstep),
        ] {
            if let Some(indexed) = indexed {
                indexed.set_indexed(txn, agent_id, signal, false);
            }
        }
    }

    /// Adds an action to the timing fingerprint. Two agents get the same fingerprint if their first
    /// bursts of a UTC day started in the same minutes, with the same actions and counterparties.
    pub fn record_action(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        action: &str,
        counterparty: Option<&str>,
    ) {
        let minute = txn.now().ms().div_euclid(MINUTE_MS);
        let day_of = |minute: i64| minute.div_euclid(DAY_MS / MINUTE_MS);
        let pattern = self.today.get_or_insert(ActivityPattern {
            minute: 0,
            bursts: 0,
            hash: 0,
        });
        if day_of(minute) > day_of(pattern.minute) {
            (pattern.bursts, pattern.hash) = (0, 0);
        }
        if pattern.bursts < BURSTS_PER_FINGERPRINT && minute - pattern.minute >= QUIET_MINUTES {
            let burst = format!(
                "{} {minute} {action} {}",
                pattern.hash,
                counterparty.unwrap_or_default()
            );
            (pattern.bursts, pattern.hash) =
                (pattern.bursts + 1, truncate_hash(&crypto::sha256(burst)));
            if pattern.bursts == BURSTS_PER_FINGERPRINT {
                index_fingerprint(
                    txn,
                    agent_id,
                    &mut self.rhythm,
                    SybilSignal::Lockstep,
                    pattern.hash,
                );
            }
        }
        pattern.minute = minute.max(pattern.minute);
    }
}

impl SybilHint {
    pub fn includes_agent(&self, agent_id: &str) -> bool {
        self.parties
            .iter()
            .flat_map(|(_, agents)| agents)
            .any(|id| id == agent_id)
    }

    /// A hint with no parties yet. A timing fingerprint starts with its day and a space, and an
    /// address fingerprint has no space. Returns `None` if the day cannot be parsed.
    pub fn from_fingerprint(mark: &str, now: Time) -> Option<Self> {
        let (signal, day) = match mark.split_once(' ') {
            None => (SybilSignal::Address, now.ms().div_euclid(DAY_MS)),
            Some((day, _)) => (SybilSignal::Lockstep, day.parse().ok()?),
        };
        Some(Self {
            mark: mark.to_owned(),
            signal,
            seen: Time::from_ms(day * DAY_MS),
            parties: Vec::new(),
        })
    }

    /// Whether this hint supersedes `older`. A timing fingerprint changes daily, so hints with the
    /// same signal and the same agents count as one.
    pub fn replaces(&self, older: &Self) -> bool {
        self.mark == older.mark || (self.signal, &self.parties) == (older.signal, &older.parties)
    }

    /// Adds an agent to the sample, if there is room. Calls must be grouped by principal.
    pub fn add_agent(&mut self, principal: &str, agent: &str) {
        let has_room = self.parties.len() < MAX_PRINCIPALS;
        match self
            .parties
            .last_mut()
            .filter(|(last, _)| last == principal)
        {
            Some((_, agents)) if agents.len() < MAX_AGENTS_PER_PRINCIPAL => {
                agents.push(agent.to_owned());
            }
            None if has_room => self
                .parties
                .push((principal.to_owned(), vec![agent.to_owned()])),
            _ => {}
        }
    }
}

impl IndexedFingerprint {
    fn set_indexed(
        self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        signal: SybilSignal,
        present: bool,
    ) {
        let Self { hash, at } = self;
        let mark = match signal {
            SybilSignal::Address => format!("{hash:016x}"),
            SybilSignal::Lockstep => format!("{} {hash:016x}", at.ms().div_euclid(DAY_MS)),
        };
        txn.set_index_member(
            FINGERPRINT_INDEX,
            &format!("{mark}\n{}\n{agent_id}", txn.partition_key()),
            present,
        );
    }
}

/// Replaces the fingerprint in `indexed`, and updates the index to match.
pub fn index_fingerprint(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    indexed: &mut Option<IndexedFingerprint>,
    signal: SybilSignal,
    hash: u64,
) {
    let new = IndexedFingerprint {
        hash,
        at: txn.now(),
    };
    if let Some(old) = indexed.replace(new) {
        old.set_indexed(txn, agent_id, signal, false);
    }
    new.set_indexed(txn, agent_id, signal, true);
}

/// Splits a member of [`FINGERPRINT_INDEX`] into `(fingerprint, (principal, agent))`.
pub fn split_index_member(member: &str) -> Option<(&str, (&str, &str))> {
    let (mark, rest) = member.split_once('\n')?;
    Some((mark, rest.split_once('\n')?))
}

/// The first 8 bytes of a hash, as a number.
pub fn truncate_hash(hash: &[u8]) -> u64 {
    u64::from_be_bytes(hash.first_chunk().copied().unwrap_or_default())
}

/// Holds the hints found so far, newest first. It is in the system partition.
pub fn sybil_hints_key() -> Key<Vec<SybilHint>> {
    Key::new("hints", "")
}

/// Holds the secret that all replicas use to compute an [`OriginHash`].
pub fn origin_secret_key() -> Key<[u8; 32]> {
    Key::new("origin-key", "")
}
