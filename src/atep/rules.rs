//! What the operator decided about track records.

use std::collections::BTreeMap;

use super::{BadgeRule, Ladder, Platform, Publisher};

pub struct Rules {
    pub publisher: Publisher,
    pub ladder: Ladder,
    pub badges: Vec<BadgeRule>,
    /// Each with the event types that show it.
    pub specializations: BTreeMap<String, Vec<String>>,
    /// For UNVERIFIED to TRUSTED.
    pub escrow_percent: [u8; 4],
    pub platforms: Vec<Platform>,
    /// Finished local sessions before an imported tier counts.
    pub probation_sessions: u64,
    /// How old a passport may be when it is imported.
    pub freshness_hours: u32,
    /// How long it counts after that.
    pub import_days: u32,
}

impl Rules {
    /// The draft's reference values.
    pub fn new(publisher: Publisher) -> Self {
        Self {
            publisher,
            ladder: Ladder::standard([10, 50, 200]),
            badges: BadgeRule::standard(),
            specializations: BTreeMap::new(),
            escrow_percent: [100, 100, 80, 50],
            platforms: Vec::new(),
            probation_sessions: 5,
            freshness_hours: 24,
            import_days: 30,
        }
    }

    pub(super) fn platform_at(&self, url: &str) -> Option<&Platform> {
        self.platforms.iter().find(|platform| platform.is_at(url))
    }
}
