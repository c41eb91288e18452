//! Hints that agents of different principals have one owner (attp-01 section 14.3).
//!
//! An agent has up to two marks, for its address and for its rhythm, in an ordered index. Upkeep
//! walks that index for marks that principals share. A hint costs the agents nothing.

use serde::{Deserialize, Serialize};

use super::agent::Agent;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, Time};
use crate::crypto;
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

/// Its members are a mark, a principal and an agent, with line feeds between them.
pub const FINGERPRINT_INDEX: &str = "marks";
/// A day's rhythm is how this many bursts of actions began.
const BURSTS: u8 = 5;
/// The quiet before a burst. Without it, all agents that never rest would be in step.
const QUIET_MINUTES: i64 = 3;
const MAX_PRINCIPALS: usize = 6;
const MAX_AGENTS_EACH: usize = 3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SybilHint {
    pub mark: String,
    pub signal: SybilSignal,
    /// The start of the last day on which it was found to hold.
    pub seen: Time,
    /// Some of the principals, each with some of its agents.
    pub parties: Vec<(String, Vec<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SybilSignal {
    Address,
    Lockstep,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SybilFingerprints {
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IndexedFingerprint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rhythm: Option<IndexedFingerprint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    today: Option<ActivityPattern>,
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    pub struct IndexedFingerprint {
        hash: u64,
        at: Time,
    }
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    struct ActivityPattern {
        /// Of the last action, since the epoch.
        minute: i64,
        bursts: u8,
        hash: u64,
    }
}

/// A keyed hash of where a request came from. The address itself is never stored.
#[derive(Clone, Copy)]
pub struct OriginHash(pub u64);

impl OriginHash {
    /// Marks an agent that has just been saved. At most once an hour, so that an agent with many
    /// addresses does not keep the index busy.
    pub fn note(self, txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<(), Error> {
        let (key, now) = (Agent::key(agent_id), txn.now());
        let due =
            |filed: IndexedFingerprint| filed.hash != self.0 && now.ms_since(filed.at) >= HOUR_MS;
        if let Some(agent) = txn
            .get(&key)?
            .filter(|it| it.trail.marks.address.is_none_or(due))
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
    pub(super) fn withdraw(self, txn: &mut Txn<'_>, agent_id: &AgentId) {
        for (filed, signal) in [
            (self.address, SybilSignal::Address),
            (self.rhythm, SybilSignal::Lockstep),
        ] {
            if let Some(filed) = filed {
                filed.set(txn, agent_id, signal, false);
            }
        }
    }

    /// Two agents get one mark if a UTC day's first bursts began alike, in the same minutes.
    pub fn note_action(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        action: &str,
        counterparty: Option<&str>,
    ) {
        let minute = txn.now().ms().div_euclid(MINUTE_MS);
        let day_of = |minute: i64| minute.div_euclid(DAY_MS / MINUTE_MS);
        let rhythm = self.today.get_or_insert(ActivityPattern {
            minute: 0,
            bursts: 0,
            hash: 0,
        });
        if day_of(minute) > day_of(rhythm.minute) {
            (rhythm.bursts, rhythm.hash) = (0, 0);
        }
        if rhythm.bursts < BURSTS && minute - rhythm.minute >= QUIET_MINUTES {
            let burst = format!(
                "{} {minute} {action} {}",
                rhythm.hash,
                counterparty.unwrap_or_default()
            );
            (rhythm.bursts, rhythm.hash) = (rhythm.bursts + 1, shortened(&crypto::sha256(burst)));
            if rhythm.bursts == BURSTS {
                index_fingerprint(
                    txn,
                    agent_id,
                    &mut self.rhythm,
                    SybilSignal::Lockstep,
                    rhythm.hash,
                );
            }
        }
        rhythm.minute = minute.max(rhythm.minute);
    }
}

impl SybilHint {
    pub fn names(&self, agent_id: &str) -> bool {
        self.parties
            .iter()
            .flat_map(|(_, agents)| agents)
            .any(|id| id == agent_id)
    }

    pub fn of_mark(mark: &str, now: Time) -> Option<Self> {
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

    /// A rhythm has a new mark each day, and the same agents are still one hint.
    pub fn replaces(&self, older: &Self) -> bool {
        self.mark == older.mark || (self.signal, &self.parties) == (older.signal, &older.parties)
    }

    pub fn add(&mut self, principal: &str, agent: &str) {
        let has_room = self.parties.len() < MAX_PRINCIPALS;
        match self
            .parties
            .last_mut()
            .filter(|(last, _)| last == principal)
        {
            Some((_, agents)) if agents.len() < MAX_AGENTS_EACH => agents.push(agent.to_owned()),
            None if has_room => self
                .parties
                .push((principal.to_owned(), vec![agent.to_owned()])),
            _ => {}
        }
    }
}

pub fn index_fingerprint(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    filed: &mut Option<IndexedFingerprint>,
    signal: SybilSignal,
    hash: u64,
) {
    let new = IndexedFingerprint {
        hash,
        at: txn.now(),
    };
    if let Some(old) = filed.replace(new) {
        old.set(txn, agent_id, signal, false);
    }
    new.set(txn, agent_id, signal, true);
}

impl IndexedFingerprint {
    fn set(self, txn: &mut Txn<'_>, agent_id: &AgentId, signal: SybilSignal, present: bool) {
        let Self { hash, at } = self;
        let mark = match signal {
            SybilSignal::Address => format!("{hash:016x}"),
            SybilSignal::Lockstep => format!("{} {hash:016x}", at.ms().div_euclid(DAY_MS)),
        };
        txn.index(
            FINGERPRINT_INDEX,
            &format!("{mark}\n{}\n{agent_id}", txn.partition_key()),
            present,
        );
    }
}

pub fn split_index_member(member: &str) -> Option<(&str, (&str, &str))> {
    let (mark, rest) = member.split_once('\n')?;
    Some((mark, rest.split_once('\n')?))
}

pub fn shortened(hash: &[u8]) -> u64 {
    u64::from_be_bytes(hash.first_chunk().copied().unwrap_or_default())
}

pub fn hints_key() -> Key<Vec<SybilHint>> {
    Key::new("hints", "")
}

/// The secret with which every replica hashes callers' addresses.
pub fn origin_secret_key() -> Key<[u8; 32]> {
    Key::new("origin-key", "")
}
