//! The small state from which an agent's score, level and limits follow.

mod admission;
mod conduct;
mod ladder;
mod score;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use super::change::{Cause, Change};
use super::{Level, Policy};
use crate::array_form::array_form;
use crate::clock::{DAY_MS, Time};
pub use admission::{Admission, RoleClaim, RoleMode};
pub(super) use conduct::Step;
pub use ladder::Promotion;
pub use score::Dimensions;
pub(super) use score::Ratio;

array_form! {
    /// One agent's standing. It holds nothing on the heap, as every request reads it.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub struct Standing {
        /// Everything that time alone brings about has been applied up to here.
        settled_at: Time,
        /// The level last written to the audit chain.
        level: Level,
        frozen: Option<Frozen>,

        admitted: bool,
        granted: Level,
        ceiling: Level,
        role_ceiling: Level,
        highest_role: Level,
        roles_seen_at: Time,

        rung: Level,
        rung_since: Time,
        /// Counts the changes of rung, so that a dispute takes a success only from its own step.
        step: u32,
        successes: u32,
        approved: bool,
        cooling: Option<Cooling>,

        bonus: f64,
        harm: f64,
        /// When `bonus` and `harm` had the values above.
        points_at: Time,
        /// All the points that time has given back.
        recovered: f64,
        attested: bool,
        attested_until: Option<Time>,
        good: Ratio,
        usual: Ratio,
        active_at: Time,
        active_days: u32,
        /// The last UTC day counted in `active_days`.
        active_day: i64,

        anomaly_at: Option<Time>,
        critical_at: Option<Time>,
        challenge_fined_at: Option<Time>,
        /// Counts operators' grants, each of which clears the penalties before it.
        pardons: u32,
    }
}

/// An agent's trust at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assessment {
    pub score: u8,
    pub level: Level,
    /// The level whose limits apply: lower than `level` while a promotion cools.
    pub limit_level: Level,
    pub cooling_until: Option<Time>,
    pub ceiling: Level,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Cooling {
    limit_level: Level,
    until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Frozen {
    score: u8,
    level: Level,
}

impl Standing {
    /// An agent at L0, with no ceiling until [`Self::admit`] sets one.
    pub fn new(now: Time) -> Self {
        Self {
            settled_at: now,
            ceiling: Level::L4,
            rung_since: now,
            points_at: now,
            active_at: now,
            ..Self::default()
        }
    }

    pub(super) fn active_days(&self) -> u32 {
        self.active_days
    }

    /// Includes a promotion or a dormancy that has come due since the last write.
    pub fn assess(&self, now: Time, policy: &Policy) -> Assessment {
        self.settled(now, policy).assessment(policy)
    }

    /// Records an issued token or an allowed action. That ends a dormancy, and the level
    /// regained cools like a promotion.
    pub fn note_activity(&mut self, now: Time, policy: &Policy) -> Vec<Change> {
        let mut changes = self.settle(now, policy);
        let (at, dormant) = (self.settled_at, self.assessment(policy));
        self.active_at = at;
        let day = at.ms().div_euclid(DAY_MS);
        if self.active_days == 0 || day > self.active_day {
            self.active_day = day;
            self.active_days = self.active_days.saturating_add(1);
        }
        if self.level_at(at, policy) > dormant.level {
            self.cool(dormant.limit_level, at, policy);
        }
        self.conclude(Cause::Activity, policy, &mut changes);
        changes
    }

    /// Freezes the score of a stopped agent (attp-01 section 7.1). Outcomes reported meanwhile
    /// are kept, and show when it resumes.
    pub fn pause(&mut self, now: Time, policy: &Policy) -> Vec<Change> {
        let changes = self.settle(now, policy);
        if self.frozen.is_none() {
            self.freeze(policy);
        }
        changes
    }

    /// The time spent stopped counts for nothing: not toward dormancy, recovery, cooling or
    /// promotion.
    pub fn resume(&mut self, now: Time) {
        if self.frozen.take().is_none() {
            return;
        }
        let stopped_ms = now.ms_since(self.settled_at).max(0);
        let cooling = self.cooling.as_mut().map(|cooling| &mut cooling.until);
        let clocks = [
            &mut self.settled_at,
            &mut self.rung_since,
            &mut self.points_at,
            &mut self.active_at,
        ];
        let anomalies = self.anomaly_at.iter_mut().chain(&mut self.critical_at);
        for time in clocks.into_iter().chain(cooling).chain(anomalies) {
            *time = time.plus_ms(stopped_ms);
        }
    }

    /// Records that the agent's code is attested, until a given time or until withdrawn.
    pub fn attest(&mut self, until: Option<Time>, now: Time, policy: &Policy) -> Vec<Change> {
        self.set_attestation(true, until, now, policy)
    }

    pub fn withdraw_attestation(&mut self, now: Time, policy: &Policy) -> Vec<Change> {
        self.set_attestation(false, None, now, policy)
    }

    fn set_attestation(
        &mut self,
        attested: bool,
        until: Option<Time>,
        now: Time,
        policy: &Policy,
    ) -> Vec<Change> {
        let mut changes = self.settle(now, policy);
        if (self.attested, self.attested_until) != (attested, until) {
            (self.attested, self.attested_until) = (attested, until);
            changes.push(Change::Attestation { attested, until });
            self.conclude(Cause::Score, policy, &mut changes);
        }
        changes
    }

    fn settled(&self, now: Time, policy: &Policy) -> Self {
        let mut settled = self.clone();
        settled.settle(now, policy);
        settled
    }

    /// The assessment at `settled_at`.
    fn assessment(&self, policy: &Policy) -> Assessment {
        let at = self.settled_at;
        let (score, level) = match self.frozen {
            Some(frozen) => (frozen.score, frozen.level.min(self.ceiling)),
            None => {
                let score = self.score_at(at, policy);
                (score, self.level_of(score, policy))
            }
        };
        let cooling = self
            .cooling
            .filter(|c| at < c.until && c.limit_level < level);
        Assessment {
            score,
            level,
            limit_level: cooling.map_or(level, |cooling| cooling.limit_level),
            cooling_until: cooling.map(|cooling| cooling.until),
            ceiling: self.ceiling,
        }
    }

    fn freeze(&mut self, policy: &Policy) {
        let score = self.score_at(self.settled_at, policy);
        let level = policy.band(score).min(self.rung);
        self.frozen = Some(Frozen { score, level });
    }

    /// An operator's decision shows even in a frozen score.
    fn refreeze(&mut self, policy: &Policy) {
        if self.frozen.is_some() {
            self.freeze(policy);
        }
    }
}
