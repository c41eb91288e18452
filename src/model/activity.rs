//! The part of an agent's record that is only for people to read. It stays under 400 bytes.

use serde::{Deserialize, Serialize};

use super::agent::Agent;
use super::search_index::{SearchListing, update_search_index};
use super::sybil_signals::SybilFingerprints;
use crate::clock::{DAY_MS, Time};
use crate::error::Error;
use crate::ids::AgentId;
use crate::trust::Verdict;
use crate::txn::Txn;
use crate::txn::tally::{HourlyCounts, RecentDenial};

const KEPT_DAYS: usize = 90;
/// Of each kind, so that a run of allowed actions never hides the last denial.
const KEPT_DECISIONS: usize = 8;
/// Stands for a day on which nothing was recorded.
const NO_SCORE: char = '\x7f';

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentActivity {
    /// What the search index and the counts say of it.
    pub listing: Option<SearchListing>,
    /// The last score of each day up to `day`, one ASCII character each. Text is copied where an
    /// array would be parsed, and every request reads this record.
    scores: String,
    day: i64,
    /// Positions in the audit chain, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    allowed: Vec<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<u64>,
    pub marks: SybilFingerprints,
}

/// Takes an agent that is being deleted out of the indexes and the counts, and ends its trail.
pub fn remove_from_indexes(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
) -> Result<(), Error> {
    update_search_index(txn, id, agent, None)?;
    std::mem::take(&mut agent.trail).marks.withdraw(txn, id);
    Ok(())
}

impl AgentActivity {
    /// Counts the decision whose envelope is at `position`. The caller saves the agent.
    pub fn note_decision(
        &mut self,
        txn: &mut Txn<'_>,
        (verdict, cents): (Verdict, u64),
        position: u64,
    ) -> Result<(), Error> {
        let at = txn.now();
        let mut hour = HourlyCounts::of(at);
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
                    tally.add_denial(RecentDenial {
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
    pub fn decisions(&self) -> Vec<u64> {
        let mut positions = [self.allowed.as_slice(), &self.refused].concat();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions
    }

    /// Each recorded day's start and its last score, oldest first.
    pub fn scores(&self) -> Vec<(Time, u8)> {
        let days = self.day + 1 - self.scores.len() as i64..;
        let recorded =
            (days.zip(self.scores.bytes())).filter(|(_, it)| char::from(*it) != NO_SCORE);
        recorded
            .map(|(day, score)| (Time::from_ms(day * DAY_MS), score))
            .collect()
    }

    pub fn note_score(&mut self, score: u8, now: Time) {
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
