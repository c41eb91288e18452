//! The part of an agent's record that is only for people to read. It stays under 400 bytes.

use serde::{Deserialize, Serialize};

use super::hints::Marks;
use super::search::{self, Listing};
use crate::authority::ledger::Txn;
use crate::authority::ledger::tally::{Denial, Hour};
use crate::authority::records::Agent;
use crate::authority::{Authority, Error};
use crate::clock::{DAY_MS, Time};
use crate::trust::Verdict;

const KEPT_DAYS: usize = 90;
/// Of each kind, so that a run of allowed actions never hides the last denial.
const KEPT_DECISIONS: usize = 8;
/// Stands for a day on which nothing was recorded.
const NO_SCORE: char = '\x7f';

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trail {
    /// What the search index and the counts say of it.
    pub(super) listing: Option<Listing>,
    /// The last score of each day up to `day`, one ASCII character each. Text is copied where an
    /// array would be parsed, and every request reads this record.
    scores: String,
    day: i64,
    /// Positions in the audit chain, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    allowed: Vec<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<u64>,
    pub marks: Marks,
}

impl Authority {
    /// The one way to write an agent, which keeps its scores, the search index and the counts true.
    pub(in crate::authority) fn save_agent(
        &self,
        txn: &mut Txn<'_>,
        id: &str,
        mut agent: Agent,
    ) -> Result<(), Error> {
        let (score, listing) = self.listing_of(&agent, txn.now());
        agent.trail.note_score(score, txn.now());
        search::file(txn, id, &mut agent, Some(listing))?;
        txn.put(Agent::key(id), agent);
        Ok(())
    }
}

/// Takes an agent that is being deleted out of the indexes and the counts, and ends its trail.
pub fn withdraw(txn: &mut Txn<'_>, id: &str, agent: &mut Agent) -> Result<(), Error> {
    search::file(txn, id, agent, None)?;
    std::mem::take(&mut agent.trail).marks.withdraw(txn, id);
    Ok(())
}

impl Trail {
    /// Counts the decision whose envelope is at `position`. The caller saves the agent.
    pub fn note_decision(
        &mut self,
        txn: &mut Txn<'_>,
        (verdict, cents): (Verdict, u64),
        position: u64,
    ) -> Result<(), Error> {
        let at = txn.now();
        let mut hour = Hour::of(at);
        let kept = match verdict {
            Verdict::Allow => &mut self.allowed,
            Verdict::Deny | Verdict::Review => &mut self.refused,
        };
        kept.drain(..kept.len().saturating_sub(KEPT_DECISIONS - 1));
        kept.push(position);
        txn.tally(|tally| {
            match verdict {
                Verdict::Allow => (hour.allowed, hour.cents) = (1, cents),
                Verdict::Review => hour.held = 1,
                Verdict::Deny => {
                    hour.denied = 1;
                    tally.add_denial(Denial {
                        at,
                        chain: String::new(),
                        position,
                    });
                }
            }
            tally.add_hour(hour);
        })
    }

    /// Newest first.
    pub(super) fn decisions(&self) -> Vec<u64> {
        let mut positions = [self.allowed.as_slice(), &self.refused].concat();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions
    }

    /// Each recorded day's start and its last score, oldest first.
    pub(super) fn scores(&self) -> Vec<(Time, u8)> {
        let days = self.day + 1 - self.scores.len() as i64..;
        let recorded =
            (days.zip(self.scores.bytes())).filter(|(_, it)| char::from(*it) != NO_SCORE);
        recorded
            .map(|(day, score)| (Time::from_ms(day * DAY_MS), score))
            .collect()
    }

    fn note_score(&mut self, score: u8, now: Time) {
        // A replica whose clock is behind writes to the newest day.
        let day = now.ms().div_euclid(DAY_MS).max(self.day);
        let passed = usize::try_from(day - self.day).unwrap_or(KEPT_DAYS);
        match passed {
            0 => drop(self.scores.pop()),
            1..KEPT_DAYS => self
                .scores
                .extend(std::iter::repeat_n(NO_SCORE, passed - 1)),
            _ => self.scores.clear(),
        }
        self.scores.push(score.into());
        self.scores
            .drain(..self.scores.len().saturating_sub(KEPT_DAYS));
        self.day = day;
    }
}
