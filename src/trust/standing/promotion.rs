//! Promotion, demotion and cooling periods (attp-01 sections 5.7 and 6.4).

use serde::Serialize;

use super::{CoolingPeriod, TrustStanding};
use crate::clock::{HOUR_MS, Time};
use crate::trust::change::{LevelChangeCause, TrustChange};
use crate::trust::{Level, Policy};

/// What the next promotion still requires. Zero, `false` or `None` means that a requirement is met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PromotionRequirements {
    pub to: Level,
    pub points: u8,
    pub successes: u32,
    /// When the agent will have spent the required time on its rung.
    pub wait_until: Option<Time>,
    /// When the latest anomaly will stop blocking the promotion.
    pub anomaly_until: Option<Time>,
    pub approval: bool,
    /// A role or `max_level` keeps the agent below `to`.
    pub higher_ceiling: bool,
}

impl TrustStanding {
    /// The unmet requirements of the next promotion. `None` on the highest rung.
    pub fn next_promotion(&self, now: Time, policy: &Policy) -> Option<PromotionRequirements> {
        let caught_up = self.caught_up(now, policy);
        caught_up.unmet_requirements(caught_up.settled_at, policy)
    }

    /// Records the principal's approval for L4. It fails unless the agent is at L3.
    pub fn approve_l4(&mut self, now: Time, policy: &Policy) -> Result<Vec<TrustChange>, String> {
        let caught_up = self.caught_up(now, policy);
        let level = caught_up.assessment(policy).level;
        if level != Level::L3 {
            return Err(format!(
                "approval for L4 is taken only at L3, and the agent is at {level}"
            ));
        }
        let mut changes = self.catch_up(now, policy);
        if !self.approved {
            self.approved = true;
            changes.push(TrustChange::Approval);
            self.update_level(LevelChangeCause::Promotion, policy, &mut changes);
        }
        Ok(changes)
    }

    /// Applies the time-driven changes up to `now`: promotions, dormancy, and the end of a cooling
    /// period or an attestation. It does nothing for a stopped agent. `settled_at` never moves
    /// backward, even if this replica's clock is behind another's.
    pub(super) fn catch_up(&mut self, now: Time, policy: &Policy) -> Vec<TrustChange> {
        let mut changes = Vec::new();
        if self.frozen.is_some() {
            return changes;
        }
        if let Some(expiry) = self.attested_until.filter(|expiry| *expiry <= now) {
            self.advance_to(expiry, policy, &mut changes);
            (self.attested, self.attested_until) = (false, None);
            self.update_level(LevelChangeCause::Score, policy, &mut changes);
        }
        self.advance_to(now, policy, &mut changes);
        changes
    }

    /// Demotes or promotes after an event at `settled_at`, and appends any change of level to
    /// `changes`.
    pub(super) fn update_level(
        &mut self,
        cause: LevelChangeCause,
        policy: &Policy,
        changes: &mut Vec<TrustChange>,
    ) {
        self.demote_to_band(policy);
        self.record_level_change(cause, policy, changes);
        self.apply_due_promotions(self.settled_at, policy, changes);
    }

    pub(super) fn set_rung(&mut self, rung: Level) {
        if rung != self.rung {
            self.rung = rung;
            self.rung_since = self.settled_at;
            self.step = self.step.wrapping_add(1);
            self.successes = 0;
            self.approved = false;
        }
    }

    pub(super) fn start_cooling(&mut self, limit_level: Level, from: Time, policy: &Policy) {
        let until = from.plus_ms(i64::from(policy.cooling_hours) * HOUR_MS);
        self.cooling = Some(CoolingPeriod { limit_level, until });
    }

    pub(super) fn level_at(&self, at: Time, policy: &Policy) -> Level {
        self.level_for_score(self.score_at(at, policy), policy)
    }

    pub(super) fn level_for_score(&self, score: u8, policy: &Policy) -> Level {
        policy.band(score).min(self.rung).min(self.ceiling)
    }

    fn advance_to(&mut self, to: Time, policy: &Policy, changes: &mut Vec<TrustChange>) {
        let to = to.max(self.settled_at);
        self.apply_due_promotions(to, policy, changes);
        self.settled_at = to;
        self.cooling = self.cooling.filter(|cooling| to < cooling.until);
        self.demote_to_band(policy);
        let dormant = self.level_at(to, policy) < self.rung.min(self.ceiling);
        let cause = if dormant {
            LevelChangeCause::Dormancy
        } else {
            LevelChangeCause::Score
        };
        self.record_level_change(cause, policy, changes);
    }

    /// Lowers the rung to the band of the score, not counting dormancy.
    fn demote_to_band(&mut self, policy: &Policy) {
        self.set_rung(
            self.rung
                .min(policy.band(self.score_without_dormancy(policy))),
        );
    }

    /// Applies the promotions due by `until`. Each is dated from when it came due, so the result
    /// does not depend on when the standing happened to be read.
    fn apply_due_promotions(
        &mut self,
        until: Time,
        policy: &Policy,
        changes: &mut Vec<TrustChange>,
    ) {
        while self.frozen.is_none()
            && let Some((at, to)) = self.promotion_due(until, policy)
        {
            self.settled_at = at;
            self.start_cooling(self.assessment(policy).limit_level, at, policy);
            self.set_rung(to);
            self.record_level_change(LevelChangeCause::Promotion, policy, changes);
        }
    }

    /// The time and level of the next promotion, if it is due by `until`.
    fn promotion_due(&self, until: Time, policy: &Policy) -> Option<(Time, Level)> {
        let unmet = self.unmet_requirements(self.settled_at, policy)?;
        if unmet.successes > 0 || unmet.approval || unmet.higher_ceiling {
            return None;
        }
        let due = unmet
            .wait_until
            .max(unmet.anomaly_until)
            .unwrap_or(self.settled_at);
        let in_band = |at: &Time| policy.band(self.score_at(*at, policy)) >= unmet.to;
        let at = [due, until]
            .into_iter()
            .find(|at| due <= until && in_band(at))?;
        Some((at, unmet.to))
    }

    fn unmet_requirements(&self, at: Time, policy: &Policy) -> Option<PromotionRequirements> {
        let to = self.rung.next()?;
        let rules = policy.rules(to);
        let period_end = |since: Time| {
            Some(since.plus_ms(i64::from(rules.promotion_hours) * HOUR_MS)).filter(|end| at < *end)
        };
        let blocking_anomaly_at = match to {
            Level::L4 => self.anomaly_at,
            Level::L3 => self.critical_at,
            _ => None,
        };
        Some(PromotionRequirements {
            to,
            points: rules.min_score.saturating_sub(self.score_at(at, policy)),
            successes: rules.promotion_successes.saturating_sub(self.successes),
            wait_until: period_end(self.rung_since),
            anomaly_until: blocking_anomaly_at.and_then(period_end),
            approval: to == Level::L4 && !self.approved,
            higher_ceiling: self.ceiling < to,
        })
    }

    fn record_level_change(
        &mut self,
        cause: LevelChangeCause,
        policy: &Policy,
        changes: &mut Vec<TrustChange>,
    ) {
        let current = self.assessment(policy);
        if current.level != self.level {
            changes.push(TrustChange::Level {
                from: self.level,
                to: current.level,
                score: current.score,
                cause,
            });
            self.level = current.level;
        }
    }
}
