//! Rewards and penalties: the points that outcomes, anomalies and offences add or remove (attp-01
//! section 5.5).

use serde::{Deserialize, Serialize};

use super::score::{days_since, decayed_harm};
use super::{HitRatio, TrustStanding};
use crate::clock::Time;
use crate::trust::anomaly::AnomalyPenalty;
use crate::trust::change::{
    LevelChangeCause, PenaltyReason, TrustChange, TrustEffects, round_points,
};
use crate::trust::{Anomaly, Level, Policy};

/// Identifies one stay on a rung: the value of `TrustStanding::step` when a success was counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RungEpoch(u32);

impl TrustStanding {
    /// Charges for a wrong signature on a challenge. Anyone who knows an agent's id can cause one,
    /// so unless `strict_challenges` is set it is charged once in a period and never costs a level.
    pub fn charge_failed_challenge(&mut self, now: Time, policy: &Policy) -> TrustEffects {
        let (offence, cost) = (
            PenaltyReason::FailedChallenge,
            policy.challenge_failure_cost,
        );
        if self.frozen.is_some() {
            return TrustEffects::default();
        }
        if policy.strict_challenges {
            return self.charge_in_full(offence, cost, now, policy);
        }
        let period_ms = policy.penalty_period_ms();
        if self
            .challenge_fined_at
            .is_some_and(|at| now.ms_since(at) < period_ms)
        {
            return TrustEffects::default();
        }
        self.challenge_fined_at = Some(now);
        self.charge_capped(offence, cost, now, policy)
    }

    /// Charges a compliance gate's penalty, such as `blocked_message_cost`, in full.
    pub fn charge_gate_penalty(&mut self, points: f64, now: Time, policy: &Policy) -> TrustEffects {
        self.charge_in_full(PenaltyReason::Gate, points, now, policy)
    }

    /// Charges a penalty, reduced as needed so that it causes neither a demotion nor a quarantine.
    pub(in crate::trust) fn charge_capped(
        &mut self,
        offence: PenaltyReason,
        points: f64,
        now: Time,
        policy: &Policy,
    ) -> TrustEffects {
        let mut changes = self.catch_up(now, policy);
        let score = self.dimensions_at(self.settled_at, policy);
        let min_score = |level: Level| f64::from(policy.rules(level).min_score);
        let mut lowest = min_score(self.rung).max(policy.quarantine_below.into());
        let level = self.assessment(policy).level;
        if level > Level::L0 {
            lowest = lowest.max(min_score(level) - score.dormancy);
        }
        let points = points.min(score.total_without_dormancy() - lowest).max(0.0);
        let points = round_points(-self.add_points(-points, 0.0, policy));
        if points > 0.0 {
            changes.push(TrustChange::Penalty { offence, points });
        }
        TrustEffects {
            changes,
            quarantine: false,
        }
    }

    /// Charges `anomaly`, and sets its `points` to what was actually deducted. Returns what a
    /// dismissal must refund.
    pub(in crate::trust) fn charge_anomaly(
        &mut self,
        anomaly: &mut Anomaly,
        harm: f64,
        now: Time,
        policy: &Policy,
    ) -> (AnomalyPenalty, TrustEffects) {
        let mut changes = self.catch_up(now, policy);
        let has_cost = anomaly.points > 0.0 || harm > 0.0;
        let points = self.add_points(-anomaly.points, harm, policy).abs();
        anomaly.points = round_points(points);
        changes.push(TrustChange::Anomaly(anomaly.clone()));
        self.anomaly_at = self.anomaly_at.max(Some(now));
        let mut cause = LevelChangeCause::Score;
        if anomaly.critical {
            self.critical_at = self.critical_at.max(Some(now));
            self.set_rung(self.rung.min(policy.critical_level));
            cause = LevelChangeCause::CriticalAnomaly;
        }
        self.update_level(cause, policy, &mut changes);
        let charge = AnomalyPenalty {
            points,
            harm,
            recovered: self.recovered,
            pardons: self.pardons,
        };
        let quarantine = has_cost && self.score_without_dormancy(policy) < policy.quarantine_below;
        (
            charge,
            TrustEffects {
                changes,
                quarantine,
            },
        )
    }

    /// Refunds a penalty charged at `charged_at`. `remaining` has the times of the latest anomaly
    /// and the latest critical anomaly that are still not dismissed.
    pub(in crate::trust) fn refund_anomaly(
        &mut self,
        (id, charged_at, charge): (u64, Time, &AnomalyPenalty),
        remaining: (Option<Time>, Option<Time>),
        now: Time,
        policy: &Policy,
    ) -> Vec<TrustChange> {
        let mut changes = self.catch_up(now, policy);
        let mut points = 0.0;
        if charge.pardons == self.pardons {
            self.add_points(0.0, 0.0, policy);
            // Points that have already recovered over time are not refunded twice: that part can
            // only offset other penalties.
            let unrecovered = charge.points - (self.recovered - charge.recovered);
            let owed = unrecovered.max(charge.points.min(-self.bonus)).max(0.0);
            let harm = decayed_harm(charge.harm, days_since(self.settled_at, charged_at), policy);
            points = round_points(self.add_points(owed, -harm, policy));
            (self.anomaly_at, self.critical_at) = remaining;
        }
        changes.push(TrustChange::Dismissal {
            anomaly: id,
            points,
        });
        self.refreeze(policy);
        self.update_level(LevelChangeCause::Score, policy, &mut changes);
        changes
    }

    pub(in crate::trust) fn pardons(&self) -> u32 {
        self.pardons
    }

    /// Records an allowed action. `usual` is the updated share of usual actions.
    pub(in crate::trust) fn record_action(
        &mut self,
        usual: HitRatio,
        now: Time,
        policy: &Policy,
    ) -> Vec<TrustChange> {
        let mut changes = self.record_activity(now, policy);
        self.usual = usual;
        self.update_level(LevelChangeCause::Score, policy, &mut changes);
        changes
    }

    /// Records a good outcome. Returns the rung's epoch if the outcome counts toward promotion.
    pub(in crate::trust) fn record_good_outcome(
        &mut self,
        good: HitRatio,
        payment: bool,
        now: Time,
        policy: &Policy,
    ) -> (Option<RungEpoch>, Vec<TrustChange>) {
        let mut changes = self.catch_up(now, policy);
        let counts = payment || !policy.promote_on_payments_only || self.rung == Level::L0;
        let step = counts.then_some(RungEpoch(self.step));
        self.successes = self.successes.saturating_add(counts.into());
        self.add_points(policy.success_bonus, 0.0, policy);
        self.good = good;
        self.update_level(LevelChangeCause::Score, policy, &mut changes);
        (step, changes)
    }

    /// Records any outcome that is not good. `points` and `step` undo an earlier reward.
    pub(in crate::trust) fn record_bad_outcome(
        &mut self,
        good: HitRatio,
        (points, step): (f64, Option<RungEpoch>),
        now: Time,
        policy: &Policy,
    ) -> Vec<TrustChange> {
        let mut changes = self.catch_up(now, policy);
        if step == Some(RungEpoch(self.step)) {
            self.successes = self.successes.saturating_sub(1);
        }
        self.add_points(-points, 0.0, policy);
        self.good = good;
        self.update_level(LevelChangeCause::Score, policy, &mut changes);
        changes
    }

    fn charge_in_full(
        &mut self,
        offence: PenaltyReason,
        points: f64,
        now: Time,
        policy: &Policy,
    ) -> TrustEffects {
        let mut changes = self.catch_up(now, policy);
        let taken = round_points(self.add_points(-points, 0.0, policy).abs());
        changes.push(TrustChange::Penalty {
            offence,
            points: taken,
        });
        self.update_level(LevelChangeCause::Score, policy, &mut changes);
        let quarantine =
            points > 0.0 && self.score_without_dormancy(policy) < policy.quarantine_below;
        TrustEffects {
            changes,
            quarantine,
        }
    }
}
