//! The limits of each level, and the requirements for promotion to it.

use super::settings;
use crate::limits::MAX_MAGNITUDE;
use crate::trust::Level;

/// What an agent at one level may do. Amounts are minor units of the base currency.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LevelLimits {
    pub per_action_cents: u64,
    pub daily_cents: u64,
    /// The daily limit shared by all of one principal's agents at this level.
    pub shared_daily_cents: u64,
    pub calls_per_minute: u32,
}

settings::declare! {
    /// One of the tables `[policy.l0]` to `[policy.l4]`.
    #[derive(Clone, Debug)]
    pub struct LevelRules, changed by LevelOverrides {
        /// The lowest score at which an agent has this level.
        min_score: u8 = 0, in 0..=100;
        /// The score floor of an agent that was granted this level.
        grant_floor: u8 = 0, in 0..=100;
        per_action_cents: u64 = 0, in 0..=MAX_MAGNITUDE;
        daily_cents: u64 = 0, in 0..=MAX_MAGNITUDE;
        shared_daily_cents: u64 = 0, in 0..=MAX_MAGNITUDE;
        calls_per_minute: u32 = 10;
        /// The time that an agent must spend one level below, before a promotion to this one.
        promotion_hours: u32 = 0;
        /// The good outcomes that it must have in that time.
        promotion_successes: u32 = 0;
        /// attp-01 section 3.3 sets the upper bound.
        passport_days: u32 = 90, in 1..=365;
    }
}

impl LevelRules {
    /// The defaults of attp-01 sections 5.4, 5.7 and 6.1.
    pub(super) fn defaults_for(level: Level) -> Self {
        let (min_score, grant_floor, dollars, calls_per_minute, days, promotion_successes) =
            match level {
                Level::L0 => return Self::default(),
                Level::L1 => (20, 30, (10, 50, 250), 60, 1, 5),
                Level::L2 => (40, 50, (100, 500, 2_500), 600, 7, 20),
                Level::L3 => (60, 70, (1_000, 5_000, 25_000), 3_000, 30, 100),
                Level::L4 => (80, 90, (50_000, 200_000, 1_000_000), 12_000, 90, 500),
            };
        Self {
            min_score,
            grant_floor,
            per_action_cents: dollars.0 * 100,
            daily_cents: dollars.1 * 100,
            shared_daily_cents: dollars.2 * 100,
            calls_per_minute,
            promotion_hours: days * 24,
            promotion_successes,
            passport_days: if level < Level::L3 { 90 } else { 180 },
        }
    }
}
