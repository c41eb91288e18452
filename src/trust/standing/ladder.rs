//! The rung: promotion, demotion and cooling (attp-01 sections 5.7 and 6.4).

use serde::Serialize;

use super::{Cooling, Standing};
use crate::clock::{HOUR_MS, Time};
use crate::trust::change::{Cause, Change};
use crate::trust::{Level, Policy};

/// What the next promotion still needs. Zero, `false` and `None` mean that a need is met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Promotion {
    pub to: Level,
    pub points: u8,
    pub successes: u32,
    /// When the time on the present rung will have been served.
    pub wait_until: Option<Time>,
    /// When the last anomaly will stop counting against it.
    pub anomaly_until: Option<Time>,
    pub approval: bool,
    /// A role or `max_level` keeps the agent below `to`.
    pub higher_ceiling: bool,
}

impl Standing {
    /// `None` at the top of the ladder.
    pub fn promotion(&self, now: Time, policy: &Policy) -> Option<Promotion> {
        let settled = self.settled(now, policy);
        settled.needs(settled.settled_at, policy)
    }

    /// Takes the principal's approval for L4. The error says why it cannot be taken.
    pub fn approve(&mut self, now: Time, policy: &Policy) -> Result<Vec<Change>, String> {
        let settled = self.settled(now, policy);
        let level = settled.assessment(policy).level;
        if level != Level::L3 {
            return Err(format!(
                "approval for L4 is taken only at L3, and the agent is at {level}"
            ));
        }
        let mut changes = self.settle(now, policy);
        if !self.approved {
            self.approved = true;
            changes.push(Change::Approval);
            self.conclude(Cause::Promotion, policy, &mut changes);
        }
        Ok(changes)
    }

    /// Applies what time alone has brought about. Time stands still for a stopped agent, and
    /// never runs backward, even if one replica's clock is behind another's.
    pub(super) fn settle(&mut self, now: Time, policy: &Policy) -> Vec<Change> {
        let mut changes = Vec::new();
        if self.frozen.is_some() {
            return changes;
        }
        if let Some(expiry) = self.attested_until.filter(|expiry| *expiry <= now) {
            self.advance(expiry, policy, &mut changes);
            (self.attested, self.attested_until) = (false, None);
            self.conclude(Cause::Score, policy, &mut changes);
        }
        self.advance(now, policy, &mut changes);
        changes
    }

    /// Moves the rung after an event at `settled_at`, and reports a level that has changed.
    pub(super) fn conclude(&mut self, cause: Cause, policy: &Policy, changes: &mut Vec<Change>) {
        self.fall(policy);
        self.report(cause, policy, changes);
        self.climb(self.settled_at, policy, changes);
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

    pub(super) fn cool(&mut self, limit_level: Level, from: Time, policy: &Policy) {
        let until = from.plus_ms(i64::from(policy.cooling_hours) * HOUR_MS);
        self.cooling = Some(Cooling { limit_level, until });
    }

    pub(super) fn level_at(&self, at: Time, policy: &Policy) -> Level {
        self.level_of(self.score_at(at, policy), policy)
    }

    pub(super) fn level_of(&self, score: u8, policy: &Policy) -> Level {
        policy.band(score).min(self.rung).min(self.ceiling)
    }

    fn advance(&mut self, to: Time, policy: &Policy, changes: &mut Vec<Change>) {
        let to = to.max(self.settled_at);
        self.climb(to, policy, changes);
        self.settled_at = to;
        self.cooling = self.cooling.filter(|cooling| to < cooling.until);
        self.fall(policy);
        let dormant = self.level_at(to, policy) < self.rung.min(self.ceiling);
        let cause = if dormant {
            Cause::Dormancy
        } else {
            Cause::Score
        };
        self.report(cause, policy, changes);
    }

    fn fall(&mut self, policy: &Policy) {
        self.set_rung(self.rung.min(policy.band(self.awake_score(policy))));
    }

    /// Dates each promotion from when it came due, so that it does not depend on who asked when.
    fn climb(&mut self, until: Time, policy: &Policy, changes: &mut Vec<Change>) {
        while self.frozen.is_none()
            && let Some((at, to)) = self.promotion_due(until, policy)
        {
            self.settled_at = at;
            self.cool(self.assessment(policy).limit_level, at, policy);
            self.set_rung(to);
            self.report(Cause::Promotion, policy, changes);
        }
    }

    fn promotion_due(&self, until: Time, policy: &Policy) -> Option<(Time, Level)> {
        let needs = self.needs(self.settled_at, policy)?;
        if needs.successes > 0 || needs.approval || needs.higher_ceiling {
            return None;
        }
        let due = needs
            .wait_until
            .max(needs.anomaly_until)
            .unwrap_or(self.settled_at);
        let in_band = |at: &Time| policy.band(self.score_at(*at, policy)) >= needs.to;
        let at = [due, until]
            .into_iter()
            .find(|at| due <= until && in_band(at))?;
        Some((at, needs.to))
    }

    fn needs(&self, at: Time, policy: &Policy) -> Option<Promotion> {
        let to = self.rung.next()?;
        let rules = policy.rules(to);
        let served = |since: Time| {
            Some(since.plus_ms(i64::from(rules.promotion_hours) * HOUR_MS)).filter(|end| at < *end)
        };
        let blemish = match to {
            Level::L4 => self.anomaly_at,
            Level::L3 => self.critical_at,
            _ => None,
        };
        Some(Promotion {
            to,
            points: rules.min_score.saturating_sub(self.score_at(at, policy)),
            successes: rules.promotion_successes.saturating_sub(self.successes),
            wait_until: served(self.rung_since),
            anomaly_until: blemish.and_then(served),
            approval: to == Level::L4 && !self.approved,
            higher_ceiling: self.ceiling < to,
        })
    }

    fn report(&mut self, cause: Cause, policy: &Policy, changes: &mut Vec<Change>) {
        let now = self.assessment(policy);
        if now.level != self.level {
            changes.push(Change::Level {
                from: self.level,
                to: now.level,
                score: now.score,
                cause,
            });
            self.level = now.level;
        }
    }
}
