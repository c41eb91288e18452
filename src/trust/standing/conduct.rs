//! What an agent's conduct earns and costs (attp-01 section 5.5).

use serde::{Deserialize, Serialize};

use super::score::{days, faded};
use super::{Ratio, Standing};
use crate::clock::{HOUR_MS, Time};
use crate::trust::anomaly::Charge;
use crate::trust::change::{Cause, Change, Effects, Offence, shown};
use crate::trust::{Anomaly, Level, Policy};

/// The step of the ladder toward which a success was counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step(u32);

impl Standing {
    /// A wrong signature on a challenge. Anyone who knows an agent's id can bring one about, so
    /// unless the policy is strict it costs once in a period and never a level.
    pub fn fail_challenge(&mut self, now: Time, policy: &Policy) -> Effects {
        let (offence, cost) = (Offence::FailedChallenge, policy.challenge_failure_cost);
        if self.frozen.is_some() {
            return Effects::default();
        }
        if policy.strict_challenges {
            return self.charge(offence, cost, now, policy);
        }
        let period_ms = i64::from(policy.penalty_hours) * HOUR_MS;
        if self
            .challenge_fined_at
            .is_some_and(|at| now.ms_since(at) < period_ms)
        {
            return Effects::default();
        }
        self.challenge_fined_at = Some(now);
        self.fine(offence, cost, now, policy)
    }

    /// A compliance gate's penalty, such as `blocked_message_cost`. It is charged in full.
    pub fn penalise(&mut self, points: f64, now: Time, policy: &Policy) -> Effects {
        self.charge(Offence::Gate, points, now, policy)
    }

    /// A penalty that stops at the bottom of the level's band, and short of quarantine.
    pub(in crate::trust) fn fine(
        &mut self,
        offence: Offence,
        points: f64,
        now: Time,
        policy: &Policy,
    ) -> Effects {
        let mut changes = self.settle(now, policy);
        let score = self.dimensions_at(self.settled_at, policy);
        let bottom = |level: Level| f64::from(policy.rules(level).min_score);
        let mut lowest = bottom(self.rung).max(policy.quarantine_below.into());
        let level = self.assessment(policy).level;
        if level > Level::L0 {
            lowest = lowest.max(bottom(level) - score.dormancy);
        }
        let points = points.min(score.awake() - lowest).max(0.0);
        let points = shown(-self.add_points(-points, 0.0, policy));
        if points > 0.0 {
            changes.push(Change::Penalty { offence, points });
        }
        Effects {
            changes,
            quarantine: false,
        }
    }

    /// Charges `anomaly`, and notes in it what a dismissal has to give back.
    pub(in crate::trust) fn charge_anomaly(
        &mut self,
        anomaly: &mut Anomaly,
        harm: f64,
        now: Time,
        policy: &Policy,
    ) -> (Charge, Effects) {
        let mut changes = self.settle(now, policy);
        let costs = anomaly.points > 0.0 || harm > 0.0;
        let points = self.add_points(-anomaly.points, harm, policy).abs();
        anomaly.points = shown(points);
        changes.push(Change::Anomaly(anomaly.clone()));
        self.anomaly_at = self.anomaly_at.max(Some(now));
        let mut cause = Cause::Score;
        if anomaly.critical {
            self.critical_at = self.critical_at.max(Some(now));
            self.set_rung(self.rung.min(policy.critical_level));
            cause = Cause::CriticalAnomaly;
        }
        self.conclude(cause, policy, &mut changes);
        let charge = Charge {
            points,
            harm,
            recovered: self.recovered,
            pardons: self.pardons,
        };
        let quarantine = costs && self.awake_score(policy) < policy.quarantine_below;
        (
            charge,
            Effects {
                changes,
                quarantine,
            },
        )
    }

    /// Gives back a charge made at `charged_at`. `left` says when the latest anomaly and the
    /// latest critical one that still stand happened.
    pub(in crate::trust) fn refund_anomaly(
        &mut self,
        (id, charged_at, charge): (u64, Time, &Charge),
        left: (Option<Time>, Option<Time>),
        now: Time,
        policy: &Policy,
    ) -> Vec<Change> {
        let mut changes = self.settle(now, policy);
        let mut points = 0.0;
        if charge.pardons == self.pardons {
            self.add_points(0.0, 0.0, policy);
            // What time has already given back is not given twice: it can only clear other debt.
            let unrecovered = charge.points - (self.recovered - charge.recovered);
            let owed = unrecovered.max(charge.points.min(-self.bonus)).max(0.0);
            let harm = faded(charge.harm, days(self.settled_at, charged_at), policy);
            points = shown(self.add_points(owed, -harm, policy));
            (self.anomaly_at, self.critical_at) = left;
        }
        changes.push(Change::Dismissal {
            anomaly: id,
            points,
        });
        self.refreeze(policy);
        self.conclude(Cause::Score, policy, &mut changes);
        changes
    }

    pub(in crate::trust) fn pardons(&self) -> u32 {
        self.pardons
    }

    /// An allowed action, after which `usual` of the recent ones were usual.
    pub(in crate::trust) fn note_action(
        &mut self,
        usual: Ratio,
        now: Time,
        policy: &Policy,
    ) -> Vec<Change> {
        let mut changes = self.note_activity(now, policy);
        self.usual = usual;
        self.conclude(Cause::Score, policy, &mut changes);
        changes
    }

    /// A good outcome. Returns the step that it counted toward, if it did.
    pub(in crate::trust) fn credit(
        &mut self,
        good: Ratio,
        payment: bool,
        now: Time,
        policy: &Policy,
    ) -> (Option<Step>, Vec<Change>) {
        let mut changes = self.settle(now, policy);
        let counts = payment || !policy.promote_on_payments_only || self.rung == Level::L0;
        let step = counts.then_some(Step(self.step));
        self.successes = self.successes.saturating_add(counts.into());
        self.add_points(policy.success_bonus, 0.0, policy);
        self.good = good;
        self.conclude(Cause::Score, policy, &mut changes);
        (step, changes)
    }

    /// Any other outcome. `points` and `step` are what it takes back from an earlier credit.
    pub(in crate::trust) fn debit(
        &mut self,
        good: Ratio,
        (points, step): (f64, Option<Step>),
        now: Time,
        policy: &Policy,
    ) -> Vec<Change> {
        let mut changes = self.settle(now, policy);
        if step == Some(Step(self.step)) {
            self.successes = self.successes.saturating_sub(1);
        }
        self.add_points(-points, 0.0, policy);
        self.good = good;
        self.conclude(Cause::Score, policy, &mut changes);
        changes
    }

    fn charge(&mut self, offence: Offence, points: f64, now: Time, policy: &Policy) -> Effects {
        let mut changes = self.settle(now, policy);
        let taken = shown(self.add_points(-points, 0.0, policy).abs());
        changes.push(Change::Penalty {
            offence,
            points: taken,
        });
        self.conclude(Cause::Score, policy, &mut changes);
        let quarantine = points > 0.0 && self.awake_score(policy) < policy.quarantine_below;
        Effects {
            changes,
            quarantine,
        }
    }
}
