//! The reporting data in an agent's record: daily scores, recent decisions, and what the indexes
//! hold about the agent. No decision depends on it, and it stays under 400 bytes.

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
/// Applies to allowed and refused decisions separately, so that a run of allowed actions never
/// hides the last denial.
const KEPT_DECISIONS: usize = 8;
/// The placeholder in `scores` for a day on which no score was recorded.
const NO_SCORE: char = '\x7f';

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentActivity {
    /// The level and stop state under which the agent is in the search index and the overview
    /// counts. `None` if it is in neither.
    pub listing: Option<SearchListing>,
    /// The last score of each day up to `day`, as one ASCII character each. Every request reads
    /// this record, and a string is cheaper to decode than an array.
    scores: String,
    /// The day of the last character in `scores`, in days since the Unix epoch.
    day: i64,
    /// The audit chain positions of the latest allowed actions, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    allowed: Vec<u64>,
    /// The audit chain positions of the latest denied or held actions, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<u64>,
    /// The fingerprints from which Sybil hints are derived.
    pub marks: SybilFingerprints,
}

impl AgentActivity {
    /// Records the decision whose envelope is at `position` in the audit chain, here and in the
    /// overview counts. The caller saves the agent.
    pub fn record_decision(
        &mut self,
        txn: &mut Txn<'_>,
        (verdict, cents): (Verdict, u64),
        position: u64,
    ) -> Result<(), Error> {
        let at = txn.now();
        let mut hour = HourlyCounts::empty_at(at);
        let positions = match verdict {
            Verdict::Allow => &mut self.allowed,
            Verdict::Deny | Verdict::Review => &mut self.refused,
        };
        positions.drain(..positions.len().saturating_sub(KEPT_DECISIONS - 1));
        positions.push(position);
        txn.update_tally(|tally| {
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

    /// The audit chain positions of the latest decisions, newest first.
    pub fn recent_decision_positions(&self) -> Vec<u64> {
        let mut positions = [self.allowed.as_slice(), &self.refused].concat();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions
    }

    /// The start and the last score of each recorded day, oldest first.
    pub fn daily_scores(&self) -> Vec<(Time, u8)> {
        let days = self.day + 1 - self.scores.len() as i64..;
        let recorded =
            (days.zip(self.scores.bytes())).filter(|(_, it)| char::from(*it) != NO_SCORE);
        recorded
            .map(|(day, score)| (Time::from_ms(day * DAY_MS), score))
            .collect()
    }

    /// Sets today's score, and drops days older than `KEPT_DAYS`.
    pub fn record_score(&mut self, score: u8, now: Time) {
        // If this replica's clock is behind, overwrite the newest day instead of going back.
        let day = now.ms().div_euclid(DAY_MS).max(self.day);
        let days_passed = usize::try_from(day - self.day).unwrap_or(KEPT_DAYS);
        match days_passed {
            0 => drop(self.scores.pop()),
            1..KEPT_DAYS => self
                .scores
                .extend(std::iter::repeat_n(NO_SCORE, days_passed - 1)),
            _ => self.scores.clear(),
        }
        self.scores.push(score.into());
        self.scores
            .drain(..self.scores.len().saturating_sub(KEPT_DAYS));
        self.day = day;
    }
}

/// Removes an agent that is being deleted from the search index, the fingerprint index and the
/// overview counts, and clears its activity.
pub fn remove_from_indexes(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
) -> Result<(), Error> {
    update_search_index(txn, id, agent, None)?;
    std::mem::take(&mut agent.trail)
        .marks
        .remove_from_index(txn, id);
    Ok(())
}
