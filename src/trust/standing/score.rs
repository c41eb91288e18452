//! The score (attp-01 sections 5.1 to 5.3 and 5.6).

use serde::{Deserialize, Serialize};

use super::Standing;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, Time};
use crate::trust::Policy;
use crate::trust::change::shown;

/// Keeps a sum such as 0.2 × 100 from being rounded down to 19.
const ROUNDING_ERROR: f64 = 1e-9;

/// What a score is made of. For the agent's owner only (attp-01 section 10.5).
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Dimensions {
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
    /// How many of the recent outcomes or actions were as they should be.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
    pub struct Ratio {
        pub hits: u16,
        pub of: u16,
    }
}

impl Standing {
    pub fn dimensions(&self, now: Time, policy: &Policy) -> Dimensions {
        let settled = self.settled(now, policy);
        let exact = settled.dimensions_at(settled.settled_at, policy);
        Dimensions {
            execution_success: shown(exact.execution_success),
            behavioural_consistency: shown(exact.behavioural_consistency),
            tenure: shown(exact.tenure),
            anomaly_history: shown(exact.anomaly_history),
            raw: shown(exact.raw),
            bonus: shown(exact.bonus),
            ..exact
        }
    }

    pub(super) fn score_at(&self, at: Time, policy: &Policy) -> u8 {
        let dimensions = self.dimensions_at(at, policy);
        whole(dimensions.awake() + dimensions.dormancy)
    }

    /// The score with dormancy left aside.
    pub(super) fn awake_score(&self, policy: &Policy) -> u8 {
        whole(self.dimensions_at(self.settled_at, policy).awake())
    }

    pub(super) fn dimensions_at(&self, at: Time, policy: &Policy) -> Dimensions {
        let share = |ratio: Ratio| {
            100.0 * f64::from(ratio.hits) / (f64::from(ratio.of) + f64::from(policy.history_prior))
        };
        let (bonus, harm) = self.points(at, policy);
        let code_attestation = if self.attested { 100.0 } else { 0.0 };
        let (execution_success, behavioural_consistency) = (share(self.good), share(self.usual));
        let tenure = 100.0 * (f64::from(self.active_days) / f64::from(policy.tenure_days)).min(1.0);
        let anomaly_history = (100.0 - harm).max(0.0);
        let idle = (days(at, self.active_at) / f64::from(policy.dormancy_days)).floor();
        let weights = &policy.weights;
        Dimensions {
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
            dormancy: 0.0 - (idle * policy.dormancy_cost).min(policy.dormancy_max_cost),
        }
    }

    /// Changes the bonus and the harm, and returns by how much the bonus did change.
    pub(super) fn add_points(&mut self, bonus: f64, harm: f64, policy: &Policy) -> f64 {
        let (old_bonus, old_harm) = self.points(self.settled_at, policy);
        self.recovered += (old_bonus - self.bonus).max(0.0);
        self.points_at = self.settled_at;
        self.bonus = (old_bonus + bonus).clamp(policy.bonus_min, policy.bonus_max);
        self.harm = (old_harm + harm).max(0.0);
        self.bonus - old_bonus
    }

    fn points(&self, at: Time, policy: &Policy) -> (f64, f64) {
        let days = days(at, self.points_at);
        let bonus = if self.bonus < 0.0 {
            (self.bonus + days * policy.recovery_per_day).min(0.0)
        } else {
            self.bonus
        };
        let bonus = bonus.clamp(policy.bonus_min, policy.bonus_max);
        (bonus, faded(self.harm, days, policy))
    }
}

impl Dimensions {
    pub(super) fn awake(&self) -> f64 {
        self.raw.max(self.floor) + self.bonus
    }
}

pub(super) fn faded(harm: f64, days: f64, policy: &Policy) -> f64 {
    harm * (-days / f64::from(policy.harm_half_life_days)).exp2()
}

pub(super) fn days(at: Time, since: Time) -> f64 {
    at.ms_since(since).max(0) as f64 / DAY_MS as f64
}

fn whole(score: f64) -> u8 {
    (score + ROUNDING_ERROR).clamp(0.0, 100.0) as u8
}
