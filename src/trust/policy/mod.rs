//! The `[policy]` table, which holds every parameter of the trust model.

mod currency;
mod levels;
mod settings;

use serde::Deserialize;

use super::Level;
use crate::clock::{HOUR_MS, SECOND_MS};
use crate::scope;
use crate::text::printable;
use currency::Currencies;
pub use currency::format_money;
pub use levels::LevelLimits;
use levels::{LevelOverrides, LevelRules};

/// The draft that supplies a policy's default values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    #[default]
    Attp,
    PaymentTrust,
}

/// How an unusually large amount is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MagnitudeRule {
    /// Above the mean by `magnitude_sigmas` standard deviations.
    Deviation,
    /// Above `magnitude_multiple` times the mean.
    Multiple,
}

/// How probing is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProbingRule {
    /// A run of rising amounts. The action is held for review.
    Rising,
    /// A run of amounts near the per-action limit. The action is denied.
    NearLimit,
}

settings::declare! {
    /// The weight of each dimension in the raw score. attp-01 section 5.2 sets the bounds.
    #[derive(Clone, Debug)]
    pub struct ScoreWeights, changed by WeightOverrides {
        attestation: f64 = 0.2, in 0.0..=0.4;
        success: f64 = 0.2, in 0.0..=0.4;
        consistency: f64 = 0.2, in 0.0..=0.4;
        tenure: f64 = 0.2, in 0.0..=0.4;
        anomalies: f64 = 0.2, in 0.0..=0.4;
    }
}

settings::declare! {
    /// A preset with its overrides applied and validated. docs/policy.md explains each key.
    #[derive(Clone, Debug, Deserialize)]
    #[serde(try_from = "PolicyOverrides")]
    pub struct Policy, changed by PolicyOverrides {
        preset: Preset = Preset::Attp;

        tokens_per_minute: u32 = 600, in 1..=u32::MAX;
        token_lifetime_seconds: u32 = 300, in 1..=86_400;
        anonymous_queries_per_minute: u32 = 120;
        authenticated_queries_per_minute: u32 = 600;
        key_grace_hours: u32 = 24, in 0..=8_760;

        /// attp-01 section 4.1 sets the upper bound.
        challenge_lifetime_seconds: u32 = 60, in 1..=60;
        challenge_failure_cost: f64 = 10.0, in 0.0..=100.0;
        challenge_failures_to_suspend: u32 = 3, in 1..=u32::MAX;
        /// If set, every failed challenge is charged in full, and a suspension applies at every
        /// client.
        strict_challenges: bool = false;

        financial_actions: Vec<String> = vec!["payment*".into()];
        base_currency: String = "USD".into();
        currencies: Currencies = Currencies::new();
        /// How far the timestamp of a signed request may be from our clock.
        signature_window_seconds: u32 = 300, in 1..=3_600;
        /// How long a repeated `actionId` gets the original answer.
        repeat_hours: u32 = 24, in 1..=720;
        /// How long an action's outcome can be reported or disputed.
        outcome_days: u32 = 120, in 1..=3_650;
        /// How long a held action waits for a reviewer, and how long an approval can then be used.
        review_seconds: u32 = 86_400, in 1..=2_592_000;

        /// How many recent outcomes, actions and amounts are remembered.
        history_length: u16 = 200, in 10..=1_000;
        /// Added to the denominator of the success and consistency dimensions.
        history_prior: u16 = 5, in 1..=1_000;
        tenure_days: u32 = 90, in 1..=3_650;
        success_bonus: f64 = 0.5, in 0.0..=100.0;
        bonus_min: f64 = -100.0, in -100.0..=0.0;
        bonus_max: f64 = 30.0, in 0.0..=100.0;
        recovery_per_day: f64 = 1.0, in 0.0..=100.0;
        dormancy_days: u32 = 30, in 1..=3_650;
        /// Points lost for each whole `dormancy_days` without activity, up to `dormancy_max_cost`.
        dormancy_cost: f64 = 10.0, in 0.0..=100.0;
        dormancy_max_cost: f64 = 30.0, in 0.0..=100.0;
        cooling_hours: u32 = 24, in 0..=8_760;
        /// Above L1, only successful payments count toward promotion.
        promote_on_payments_only: bool = false;
        quarantine_below: u8 = 10, in 0..=100;
        over_limit_cost: f64 = 2.0, in 0.0..=100.0;
        over_limit_fines: u8 = 5;
        blocked_message_cost: f64 = 20.0, in 0.0..=100.0;
        /// The period in which each bounded penalty is charged once, or `over_limit_fines` times.
        penalty_hours: u32 = 24, in 0..=8_760;

        anomaly_cost: f64 = 5.0, in 0.0..=100.0;
        anomaly_harm: f64 = 10.0, in 0.0..=100.0;
        critical_kinds: u8 = 3, in 1..=6;
        critical_cost: f64 = 20.0, in 0.0..=100.0;
        critical_harm: f64 = 40.0, in 0.0..=100.0;
        critical_level: Level = Level::L2;
        harm_half_life_days: u32 = 30, in 1..=3_650;
        baseline_amounts: u16 = 50, in 1..=1_000;
        /// The minimum standard deviation, as a share of the mean.
        min_sigma: f64 = 0.1, in 0.0..=100.0;
        usual_sigmas: f64 = 2.0, in 0.0..=1_000.0;
        magnitude_rule: MagnitudeRule = MagnitudeRule::Deviation;
        magnitude_sigmas: f64 = 3.0, in 0.0..=1_000.0;
        magnitude_multiple: f64 = 5.0, in 1.0..=1_000.0;
        counterparty_sigmas: f64 = 2.0, in 0.0..=1_000.0;
        counterparties_remembered: u16 = 500, in 1..=10_000;
        velocity_seconds: u32 = 300, in 1..=86_400;
        velocity_peak_multiple: f64 = 2.0, in 0.0..=1_000.0;
        velocity_min_actions: u32 = 10;
        velocity_active_days: u32 = 7;
        temporal_margin_hours: u8 = 1, in 0..=12;
        temporal_memory_days: u32 = 90, in 1..=3_650;
        temporal_active_days: u32 = 14;
        temporal_actions: u32 = 100;
        probing_rule: ProbingRule = ProbingRule::Rising;
        probing_amounts: u8 = 5, in 2..=50;
        probing_minutes: u32 = 10, in 1..=1_440;
        probing_multiple: f64 = 10.0, in 1.0..=1e15;
        probing_limit_share: f64 = 0.85, in 0.0..=1.0;
        probing_cost: f64 = 15.0, in 0.0..=100.0;
        self_dealing_share: f64 = 0.1, in 0.0..=1.0;
    }
    tables {
        weights: ScoreWeights = ScoreWeights::default(), changed by WeightOverrides;
        l0: LevelRules = LevelRules::defaults_for(Level::L0), changed by LevelOverrides;
        l1: LevelRules = LevelRules::defaults_for(Level::L1), changed by LevelOverrides;
        l2: LevelRules = LevelRules::defaults_for(Level::L2), changed by LevelOverrides;
        l3: LevelRules = LevelRules::defaults_for(Level::L3), changed by LevelOverrides;
        l4: LevelRules = LevelRules::defaults_for(Level::L4), changed by LevelOverrides;
    }
}

impl Policy {
    pub fn limits(&self, level: Level) -> LevelLimits {
        let rules = self.rules(level);
        LevelLimits {
            per_action_cents: rules.per_action_cents,
            daily_cents: rules.daily_cents,
            shared_daily_cents: rules.shared_daily_cents,
            calls_per_minute: rules.calls_per_minute,
        }
    }

    pub fn rules(&self, level: Level) -> &LevelRules {
        match level {
            Level::L0 => &self.l0,
            Level::L1 => &self.l1,
            Level::L2 => &self.l2,
            Level::L3 => &self.l3,
            Level::L4 => &self.l4,
        }
    }

    /// The level whose band contains `score`.
    pub fn band(&self, score: u8) -> Level {
        let reached = |level: &Level| self.rules(*level).min_score <= score;
        Level::ALL.into_iter().rfind(reached).unwrap_or_default()
    }

    /// An action's amount in minor units of the base currency. The error names the invalid request
    /// member.
    pub fn action_cents(
        &self,
        action: &str,
        magnitude: Option<u64>,
        currency: Option<&str>,
    ) -> Result<u64, String> {
        if magnitude.is_none() && self.is_financial(action) {
            let action = printable(action, 80);
            return Err(format!(
                "magnitude is required, as \"{action}\" is a financial action"
            ));
        }
        self.to_base_cents(magnitude.unwrap_or(0), currency)
    }

    /// Whether `action` must state a magnitude.
    pub fn is_financial(&self, action: &str) -> bool {
        scope::covers(&self.financial_actions, action)
    }

    /// `review_seconds` in milliseconds.
    pub fn review_ms(&self) -> i64 {
        i64::from(self.review_seconds) * SECOND_MS
    }

    /// `penalty_hours` in milliseconds.
    pub(super) fn penalty_period_ms(&self) -> i64 {
        i64::from(self.penalty_hours) * HOUR_MS
    }

    /// The preset of payment-trust-00 sections 7.3, 8.4 and 9.
    fn payment_trust() -> Self {
        let mut policy = Self {
            bonus_min: -30.0,
            baseline_amounts: 5,
            magnitude_rule: MagnitudeRule::Multiple,
            velocity_seconds: 60,
            velocity_peak_multiple: 0.0,
            velocity_active_days: 0,
            probing_rule: ProbingRule::NearLimit,
            probing_amounts: 3,
            probing_minutes: 60,
            ..Self::default()
        };
        policy.l1.promotion_hours = 0;
        policy.l3.promotion_hours = 14 * 24;
        policy.l4.promotion_hours = 30 * 24;
        policy
    }

    fn validate(&self) -> Result<(), String> {
        let w = &self.weights;
        let sum = w.attestation + w.success + w.consistency + w.tenure + w.anomalies;
        if (sum - 1.0).abs() > 1e-9 {
            return Err(format!("policy.weights must add up to 1, not {sum:.4}"));
        }
        if self.baseline_amounts > self.history_length {
            return Err("policy.baseline_amounts must not be above policy.history_length".into());
        }
        if self.l0.min_score != 0 {
            return Err("policy.l0.min_score must be 0".into());
        }
        if self.l0.per_action_cents != 0 || self.l0.daily_cents != 0 {
            return Err(
                "policy.l0.per_action_cents and daily_cents must be 0: L0 never pays".into(),
            );
        }
        for level in Level::ALL {
            let (n, rules) = (level.number(), self.rules(level));
            if level
                .next()
                .is_some_and(|next| self.rules(next).min_score <= rules.min_score)
            {
                let next = n + 1;
                return Err(format!(
                    "policy.l{next}.min_score must be above policy.l{n}.min_score"
                ));
            }
            if rules.grant_floor < rules.min_score {
                return Err(format!(
                    "policy.l{n}.grant_floor must be at least policy.l{n}.min_score, \
                     or a grant of {level} would be lost at once"
                ));
            }
        }
        self.check_currencies()
    }
}

impl TryFrom<PolicyOverrides> for Policy {
    type Error = String;

    fn try_from(overrides: PolicyOverrides) -> Result<Self, String> {
        let mut policy = match overrides.preset.unwrap_or_default() {
            Preset::Attp => Self::default(),
            Preset::PaymentTrust => Self::payment_trust(),
        };
        overrides.apply(&mut policy, "policy")?;
        policy.validate()?;
        Ok(policy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_override_changes_one_number_of_the_preset() {
        let text = "preset = 'payment-trust'\nanomaly_cost = 7\n[l2]\ndaily_cents = 1";
        let policy: Policy = toml::from_str(text).unwrap();
        assert_eq!((policy.anomaly_cost, policy.bonus_min), (7.0, -30.0));
        let limits = policy.limits(Level::L2);
        assert_eq!((limits.per_action_cents, limits.daily_cents), (10_000, 1));
    }

    #[test]
    fn a_bad_policy_is_refused_by_the_name_of_its_key() {
        for (text, named) in [
            ("weights.tenure = 0.3", "policy.weights must add up to 1"),
            (
                "weights = { tenure = 0.5, success = 0, anomalies = 0.1 }",
                "policy.weights.tenure",
            ),
            ("anomaly_cost = nan", "policy.anomaly_cost"),
            ("l3.min_score = 40", "policy.l3.min_score"),
            ("l3.grant_floor = 59", "policy.l3.grant_floor"),
            ("l4.passport_days = 366", "policy.l4.passport_days"),
            ("l0.daily_cents = 1", "policy.l0"),
            ("l1.daily = 1", "unknown field `daily`"),
            ("cooling = 1", "unknown field `cooling`"),
            ("currencies.USD = 1", "policy.currencies.USD"),
            ("currencies.USDC = 1", "decimals"),
            ("currencies.EUR = 0", "a rate must be"),
        ] {
            let error = toml::from_str::<Policy>(text).unwrap_err().to_string();
            assert!(error.contains(named), "{text}: {error}");
        }
    }

    #[test]
    fn the_manual_names_every_key() {
        let manual = include_str!("../../../docs/policy.md");
        let policy = format!("{:#?}", Policy::default());
        let keys = policy.lines().filter(|line| line.ends_with(','));
        for (key, _) in keys.filter_map(|line| line.trim().split_once(':')) {
            let named = [format!("`{key}`"), format!("[policy.{key}]")];
            assert!(named.iter().any(|name| manual.contains(name)), "{key}");
        }
    }
}
