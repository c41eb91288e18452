//! Hints that agents of different principals have one owner (attp-01 section 14.3).
//!
//! An agent has up to two marks, for its address and for its rhythm, in an ordered index. Upkeep
//! walks that index for marks that principals share. A hint costs the agents nothing.

use std::net::IpAddr;

use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::array_form::array_form;
use crate::audit::SYSTEM_CHAIN;
use crate::authority::ledger::{Key, Txn};
use crate::authority::public_trust::network_of;
use crate::authority::records::Agent;
use crate::authority::{Authority, Error, Manager};
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, Time};
use crate::crypto;

/// Its members are a mark, a principal and an agent, with line feeds between them.
const INDEX: &str = "marks";
/// A day's rhythm is how this many bursts of actions began.
const BURSTS: u8 = 5;
/// The quiet before a burst. Without it, all agents that never rest would be in step.
const QUIET_MINUTES: i64 = 3;
const READ_AT_ONCE: usize = 500;
const KEPT_MS: i64 = 7 * DAY_MS;
const MAX_HINTS: usize = 50;
const MAX_PRINCIPALS: usize = 6;
const MAX_AGENTS_EACH: usize = 3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hint {
    mark: String,
    pub signal: Signal,
    /// The start of the last day on which it was found to hold.
    pub seen: Time,
    /// Some of the principals, each with some of its agents.
    pub parties: Vec<(String, Vec<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Signal {
    Address,
    Lockstep,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Marks {
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<Filed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rhythm: Option<Filed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    today: Option<Rhythm>,
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    pub(super) struct Filed {
        hash: u64,
        at: Time,
    }
}

array_form! {
    #[derive(Clone, Copy, Debug, Deserialize)]
    struct Rhythm {
        /// Of the last action, since the epoch.
        minute: i64,
        bursts: u8,
        hash: u64,
    }
}

/// A keyed hash of where a request came from. The address itself is never stored.
#[derive(Clone, Copy)]
pub struct Origin(pub(super) u64);

/// Made at random by the first replica that needs it, and read once by each.
#[derive(Default)]
pub struct OriginKey(OnceCell<hmac::Key>);

/// A walk through the index, with what it has seen of the mark at which it stopped.
#[derive(Default)]
pub struct Scan {
    from: String,
    open: Option<Hint>,
}

impl Origin {
    /// Marks an agent that has just been saved. At most once an hour, so that an agent with many
    /// addresses does not keep the index busy.
    pub fn note(self, txn: &mut Txn<'_>, agent_id: &str) -> Result<(), Error> {
        let (key, now) = (Agent::key(agent_id), txn.now());
        let due = |filed: Filed| filed.hash != self.0 && now.ms_since(filed.at) >= HOUR_MS;
        if let Some(agent) = txn
            .get(&key)?
            .filter(|it| it.trail.marks.address.is_none_or(due))
        {
            let mut agent = Agent::clone(&agent);
            file(
                txn,
                agent_id,
                &mut agent.trail.marks.address,
                Signal::Address,
                self.0,
            );
            txn.put(key, agent);
        }
        Ok(())
    }
}

impl Marks {
    pub(super) fn withdraw(self, txn: &mut Txn<'_>, agent_id: &str) {
        for (filed, signal) in [
            (self.address, Signal::Address),
            (self.rhythm, Signal::Lockstep),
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
        agent_id: &str,
        action: &str,
        counterparty: Option<&str>,
    ) {
        let minute = txn.now().ms().div_euclid(MINUTE_MS);
        let day_of = |minute: i64| minute.div_euclid(DAY_MS / MINUTE_MS);
        let rhythm = self.today.get_or_insert(Rhythm {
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
                file(
                    txn,
                    agent_id,
                    &mut self.rhythm,
                    Signal::Lockstep,
                    rhythm.hash,
                );
            }
        }
        rhythm.minute = minute.max(rhythm.minute);
    }
}

impl Authority {
    /// Newest first. A hint names several principals, so none of them may see it.
    pub async fn hints(&self, by: &Manager) -> Result<Vec<Hint>, Error> {
        if !by.is_operator() {
            return Ok(Vec::new());
        }
        let mut hints = self
            .ledger
            .get(SYSTEM_CHAIN, &hints_key())
            .await?
            .unwrap_or_default();
        hints.retain(|hint| self.clock.now().ms_since(hint.seen) < KEPT_MS);
        Ok(hints)
    }

    pub(in crate::authority) async fn origin_of(&self, address: IpAddr) -> Result<Origin, Error> {
        let key = match self.origin_key.0.get() {
            Some(key) => key,
            None => {
                Box::pin(
                    self.origin_key
                        .0
                        .get_or_try_init(|| self.shared_origin_key()),
                )
                .await?
            }
        };
        Ok(Origin(shortened(
            hmac::sign(key, network_of(address).as_bytes()).as_ref(),
        )))
    }

    pub(super) async fn look_for_rings(&self, scan: &mut Scan) -> Result<(), Error> {
        let members = self
            .ledger
            .index_gently(INDEX, &scan.from, READ_AT_ONCE)
            .await?;
        let (now, mut found) = (self.clock.now(), Vec::from_iter(scan.open.take()));
        for member in &members {
            let Some((mark, (principal, agent))) = split(member) else {
                continue;
            };
            if found.last().is_none_or(|hint| hint.mark != mark) {
                found.extend(Hint::of_mark(mark, now));
            }
            if let Some(hint) = found.last_mut().filter(|hint| hint.mark == mark) {
                hint.add(principal, agent);
            }
        }
        *scan = match members.last().and_then(|last| split(last)) {
            // The rest of this principal's agents at this mark would tell nothing new.
            Some((mark, (principal, _))) if members.len() == READ_AT_ONCE => Scan {
                from: format!("{mark}\n{principal}\x0b"),
                open: found.last().cloned(),
            },
            _ => Scan::default(),
        };
        found.retain(|hint| hint.parties.len() > 1 && now.ms_since(hint.seen) < KEPT_MS);
        if found.is_empty() {
            return Ok(());
        }
        let kept = self
            .ledger
            .transact(SYSTEM_CHAIN, vec![hints_key().into_name()], move |txn| {
                let before = txn.get(&hints_key())?.unwrap_or_default();
                let others = before
                    .iter()
                    .filter(|old| found.iter().all(|new| !new.replaces(old)));
                let mut hints: Vec<_> = others.chain(&found).cloned().collect();
                hints.sort_by(|a, b| (b.seen, &a.mark).cmp(&(a.seen, &b.mark)));
                hints.truncate(MAX_HINTS);
                if hints != *before {
                    txn.put(hints_key(), hints);
                }
                Ok(())
            });
        kept.await
    }

    async fn shared_origin_key(&self) -> Result<hmac::Key, Error> {
        let key = || Key::<[u8; 32]>::new("origin-key", "");
        self.ledger
            .create(SYSTEM_CHAIN, key(), crypto::random(), None)
            .await?;
        let secret = self.ledger.get(SYSTEM_CHAIN, &key()).await?;
        let secret = secret.ok_or_else(|| Error::internal("the key for addresses has vanished"))?;
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &secret))
    }
}

impl Hint {
    pub fn names(&self, agent_id: &str) -> bool {
        self.parties
            .iter()
            .flat_map(|(_, agents)| agents)
            .any(|id| id == agent_id)
    }

    fn of_mark(mark: &str, now: Time) -> Option<Self> {
        let (signal, day) = match mark.split_once(' ') {
            None => (Signal::Address, now.ms().div_euclid(DAY_MS)),
            Some((day, _)) => (Signal::Lockstep, day.parse().ok()?),
        };
        Some(Self {
            mark: mark.to_owned(),
            signal,
            seen: Time::from_ms(day * DAY_MS),
            parties: Vec::new(),
        })
    }

    /// A rhythm has a new mark each day, and the same agents are still one hint.
    fn replaces(&self, older: &Self) -> bool {
        self.mark == older.mark || (self.signal, &self.parties) == (older.signal, &older.parties)
    }

    fn add(&mut self, principal: &str, agent: &str) {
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

pub(super) fn file(
    txn: &mut Txn<'_>,
    agent_id: &str,
    filed: &mut Option<Filed>,
    signal: Signal,
    hash: u64,
) {
    let new = Filed {
        hash,
        at: txn.now(),
    };
    if let Some(old) = filed.replace(new) {
        old.set(txn, agent_id, signal, false);
    }
    new.set(txn, agent_id, signal, true);
}

impl Filed {
    fn set(self, txn: &mut Txn<'_>, agent_id: &str, signal: Signal, present: bool) {
        let Self { hash, at } = self;
        let mark = match signal {
            Signal::Address => format!("{hash:016x}"),
            Signal::Lockstep => format!("{} {hash:016x}", at.ms().div_euclid(DAY_MS)),
        };
        txn.index(
            INDEX,
            &format!("{mark}\n{}\n{agent_id}", txn.scope()),
            present,
        );
    }
}

fn split(member: &str) -> Option<(&str, (&str, &str))> {
    let (mark, rest) = member.split_once('\n')?;
    Some((mark, rest.split_once('\n')?))
}

fn shortened(hash: &[u8]) -> u64 {
    u64::from_be_bytes(hash.first_chunk().copied().unwrap_or_default())
}

fn hints_key() -> Key<Vec<Hint>> {
    Key::new("hints", "")
}
