//! [`TrustStanding`]: the stored state from which an agent's score, level and limits are computed.
//!
//! Changes that depend only on time, such as promotion and dormancy, are applied lazily: each
//! operation first calls `catch_up`.

mod grants;
mod points;
mod promotion;
mod score;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use super::change::{LevelChangeCause, TrustChange};
use super::{Level, Policy};
use crate::array_form::array_form;
use crate::clock::{DAY_MS, Time};
pub use grants::{RoleAssignment, RoleClaim, RoleMode};
pub(super) use points::RungEpoch;
pub use promotion::PromotionRequirements;
pub(super) use score::HitRatio;
pub use score::ScoreDimensions;

array_form! {
    /// One agent's trust state. It has no heap allocation, because every request loads it.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub struct TrustStanding {
        /// Time-driven changes have been applied up to this time.
        settled_at: Time,
        /// The level last written to the audit chain.
        level: Level,
        /// Set while the agent is stopped.
        frozen: Option<FrozenScore>,

        /// Whether `apply_roles` has run, and so has applied the source's `initial_level`.
        admitted: bool,
        /// The granted level, which sets the score's floor.
        granted: Level,
        ceiling: Level,
        /// The ceiling from the agent's role alone. `ceiling` is the lower of this and `max_level`.
        role_ceiling: Level,
        /// The highest level that a role has ever granted. Only a higher role grants again.
        highest_role: Level,
        /// The issue time of the newest credential that had a roles claim.
        roles_seen_at: Time,

        /// The level reached by promotions, demotions and grants, before the band and the ceiling
        /// apply.
        rung: Level,
        rung_since: Time,
        /// Incremented when the rung changes, so that a dispute cancels a success only on the rung
        /// where it was earned.
        step: u32,
        /// Good outcomes on this rung.
        successes: u32,
        /// The principal has approved a promotion to L4.
        approved: bool,
        cooling: Option<CoolingPeriod>,

        /// Rewards less penalties, in points. It is added to the score.
        bonus: f64,
        /// Subtracted from 100 to give the anomaly history dimension. It decays over time.
        harm: f64,
        /// When `bonus` and `harm` had the values above.
        points_at: Time,
        /// The running total of negative bonus that has recovered over time.
        recovered: f64,
        attested: bool,
        attested_until: Option<Time>,
        /// The share of recent outcomes that were good, copied from the history.
        good: HitRatio,
        /// The share of recent actions that were usual, copied from the history.
        usual: HitRatio,
        /// The last activity or operator's grant, from which dormancy is measured.
        active_at: Time,
        active_days: u32,
        /// The last UTC day counted in `active_days`.
        active_day: i64,

        /// The time of the latest anomaly that is not dismissed.
        anomaly_at: Option<Time>,
        /// The time of the latest critical anomaly that is not dismissed.
        critical_at: Option<Time>,
        challenge_fined_at: Option<Time>,
        /// The number of operators' grants. Each clears all earlier penalties.
        pardons: u32,
    }
}

/// An agent's score and level at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrustAssessment {
    pub score: u8,
    pub level: Level,
    /// The level whose limits apply. It is lower than `level` during a cooling period.
    pub limit_level: Level,
    pub cooling_until: Option<Time>,
    pub ceiling: Level,
}

/// The period after a promotion in which the limits of `limit_level` still apply.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct CoolingPeriod {
    limit_level: Level,
    until: Time,
}

/// The score and level of a stopped agent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct FrozenScore {
    score: u8,
    level: Level,
}

impl TrustStanding {
    /// An agent at L0, with no ceiling until [`Self::apply_roles`] sets one.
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

    /// The score and level at `now`, including any promotion or dormancy that has come due since
    /// the last write.
    pub fn assess(&self, now: Time, policy: &Policy) -> TrustAssessment {
        self.caught_up(now, policy).assessment(policy)
    }

    /// Records an issued token or an allowed action. This ends a dormancy, and a level that is
    /// regained has a cooling period like a promotion.
    pub fn record_activity(&mut self, now: Time, policy: &Policy) -> Vec<TrustChange> {
        let mut changes = self.catch_up(now, policy);
        let (at, dormant) = (self.settled_at, self.assessment(policy));
        self.active_at = at;
        let day = at.ms().div_euclid(DAY_MS);
        if self.active_days == 0 || day > self.active_day {
            self.active_day = day;
            self.active_days = self.active_days.saturating_add(1);
        }
        if self.level_at(at, policy) > dormant.level {
            self.start_cooling(dormant.limit_level, at, policy);
        }
        self.update_level(LevelChangeCause::Activity, policy, &mut changes);
        changes
    }

    /// Freezes the score of a stopped agent (attp-01 section 7.1). Outcomes reported meanwhile are
    /// recorded, and take effect when it resumes.
    pub fn pause(&mut self, now: Time, policy: &Policy) -> Vec<TrustChange> {
        let changes = self.catch_up(now, policy);
        if self.frozen.is_none() {
            self.freeze(policy);
        }
        changes
    }

    /// Unfreezes the score. The time spent stopped does not count toward dormancy, recovery,
    /// cooling or promotion.
    pub fn resume(&mut self, now: Time) {
        if self.frozen.take().is_none() {
            return;
        }
        let stopped_ms = now.ms_since(self.settled_at).max(0);
        let cooling = self.cooling.as_mut().map(|cooling| &mut cooling.until);
        let timestamps = [
            &mut self.settled_at,
            &mut self.rung_since,
            &mut self.points_at,
            &mut self.active_at,
        ];
        let anomalies = self.anomaly_at.iter_mut().chain(&mut self.critical_at);
        for time in timestamps.into_iter().chain(cooling).chain(anomalies) {
            *time = time.plus_ms(stopped_ms);
        }
    }

    /// Records that the agent's code is attested, until a given time or until withdrawn.
    pub fn attest(&mut self, until: Option<Time>, now: Time, policy: &Policy) -> Vec<TrustChange> {
        self.set_attestation(true, until, now, policy)
    }

    pub fn withdraw_attestation(&mut self, now: Time, policy: &Policy) -> Vec<TrustChange> {
        self.set_attestation(false, None, now, policy)
    }

    fn set_attestation(
        &mut self,
        attested: bool,
        until: Option<Time>,
        now: Time,
        policy: &Policy,
    ) -> Vec<TrustChange> {
        let mut changes = self.catch_up(now, policy);
        if (self.attested, self.attested_until) != (attested, until) {
            (self.attested, self.attested_until) = (attested, until);
            changes.push(TrustChange::Attestation { attested, until });
            self.update_level(LevelChangeCause::Score, policy, &mut changes);
        }
        changes
    }

    /// A copy with the time-driven changes up to `now` applied.
    fn caught_up(&self, now: Time, policy: &Policy) -> Self {
        let mut caught_up = self.clone();
        caught_up.catch_up(now, policy);
        caught_up
    }

    /// The assessment at `settled_at`.
    fn assessment(&self, policy: &Policy) -> TrustAssessment {
        let at = self.settled_at;
        let (score, level) = match self.frozen {
            Some(frozen) => (frozen.score, frozen.level.min(self.ceiling)),
            None => {
                let score = self.score_at(at, policy);
                (score, self.level_for_score(score, policy))
            }
        };
        let cooling = self
            .cooling
            .filter(|c| at < c.until && c.limit_level < level);
        TrustAssessment {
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
        self.frozen = Some(FrozenScore { score, level });
    }

    /// Recomputes a frozen score, so that an operator's grant or dismissal shows while the agent is
    /// stopped.
    fn refreeze(&mut self, policy: &Policy) {
        if self.frozen.is_some() {
            self.freeze(policy);
        }
    }
}
