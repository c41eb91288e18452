//! Computes the score (attp-01 sections 5.1 to 5.3 and 5.6).

use serde::{Deserialize, Serialize};

use super::TrustStanding;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, Time};
use crate::trust::Policy;
use crate::trust::change::round_points;

/// Added before rounding down, so that floating-point error cannot turn 0.2 × 100 into 19.
const ROUNDING_TOLERANCE: f64 = 1e-9;

/// The components of a score. They are not public (attp-01 section 10.5).
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ScoreDimensions {
    pub code_attestation: f64,
    pub execution_success: f64,
    pub behavioural_consistency: f64,
    pub tenure: f64,
    pub anomaly_history: f64,
    /// The weighted sum of the five above.
    pub raw: f64,
    pub floor: f64,
    pub bonus: f64,
    pub dormancy: f64,
}

array_form! {
    /// `hits` out of the last `of` outcomes or actions were good or usual.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
    pub struct HitRatio {
        pub hits: u16,
        pub of: u16,
    }
}

impl TrustStanding {
    pub fn dimensions(&self, now: Time, policy: &Policy) -> ScoreDimensions {
        let caught_up = self.caught_up(now, policy);
        let exact = caught_up.dimensions_at(caught_up.settled_at, policy);
        ScoreDimensions {
            execution_success: round_points(exact.execution_success),
            behavioural_consistency: round_points(exact.behavioural_consistency),
            tenure: round_points(exact.tenure),
            anomaly_history: round_points(exact.anomaly_history),
            raw: round_points(exact.raw),
            bonus: round_points(exact.bonus),
            ..exact
        }
    }

    pub(super) fn score_at(&self, at: Time, policy: &Policy) -> u8 {
        let dimensions = self.dimensions_at(at, policy);
        round_down_score(dimensions.total_without_dormancy() + dimensions.dormancy)
    }

    /// The score at `settled_at`, not counting dormancy.
    pub(super) fn score_without_dormancy(&self, policy: &Policy) -> u8 {
        round_down_score(
            self.dimensions_at(self.settled_at, policy)
                .total_without_dormancy(),
        )
    }

    pub(super) fn dimensions_at(&self, at: Time, policy: &Policy) -> ScoreDimensions {
        let share = |ratio: HitRatio| {
            100.0 * f64::from(ratio.hits) / (f64::from(ratio.of) + f64::from(policy.history_prior))
        };
        let (bonus, harm) = self.bonus_and_harm_at(at, policy);
        let code_attestation = if self.attested { 100.0 } else { 0.0 };
        let (execution_success, behavioural_consistency) = (share(self.good), share(self.usual));
        let tenure = 100.0 * (f64::from(self.active_days) / f64::from(policy.tenure_days)).min(1.0);
        let anomaly_history = (100.0 - harm).max(0.0);
        let idle_periods =
            (days_since(at, self.active_at) / f64::from(policy.dormancy_days)).floor();
        let weights = &policy.weights;
        ScoreDimensions {
            code_attestation,
            execution_success,
            behavioural_consistency,
            tenure,
            anomaly_history,
            raw: code_attestation * weights.attestation
                + execution_success * weights.success
                + behavioural_consistency * weights.consistency
                + tenure * weights.tenure
                + anomaly_history * weights.anomalies,
            floor: policy.rules(self.granted).grant_floor.into(),
            bonus,
            dormancy: 0.0 - (idle_periods * policy.dormancy_cost).min(policy.dormancy_max_cost),
        }
    }

    /// Adds to the bonus and the harm. Returns the actual change in the bonus, after clamping.
    pub(super) fn add_points(&mut self, bonus: f64, harm: f64, policy: &Policy) -> f64 {
        let (old_bonus, old_harm) = self.bonus_and_harm_at(self.settled_at, policy);
        self.recovered += (old_bonus - self.bonus).max(0.0);
        self.points_at = self.settled_at;
        self.bonus = (old_bonus + bonus).clamp(policy.bonus_min, policy.bonus_max);
        self.harm = (old_harm + harm).max(0.0);
        self.bonus - old_bonus
    }

    /// The bonus after recovery, and the harm after decay, at `at`.
    fn bonus_and_harm_at(&self, at: Time, policy: &Policy) -> (f64, f64) {
        let days = days_since(at, self.points_at);
        let bonus = if self.bonus < 0.0 {
            (self.bonus + days * policy.recovery_per_day).min(0.0)
        } else {
            self.bonus
        };
        let bonus = bonus.clamp(policy.bonus_min, policy.bonus_max);
        (bonus, decayed_harm(self.harm, days, policy))
    }
}

impl ScoreDimensions {
    pub(super) fn total_without_dormancy(&self) -> f64 {
        self.raw.max(self.floor) + self.bonus
    }
}

pub(super) fn decayed_harm(harm: f64, days: f64, policy: &Policy) -> f64 {
    harm * (-days / f64::from(policy.harm_half_life_days)).exp2()
}

pub(super) fn days_since(at: Time, since: Time) -> f64 {
    at.ms_since(since).max(0) as f64 / DAY_MS as f64
}

fn round_down_score(score: f64) -> u8 {
    (score + ROUNDING_TOLERANCE).clamp(0.0, 100.0) as u8
}
