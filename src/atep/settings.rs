//! The operator's settings for track records.

use std::collections::BTreeMap;

use super::{BadgeRule, PassportIssuer, TierLadder, TrustedPlatform};

pub struct AtepSettings {
    pub publisher: PassportIssuer,
    pub ladder: TierLadder,
    pub badges: Vec<BadgeRule>,
    /// Each specialization, with the event types that an agent must have completed to earn it.
    pub specializations: BTreeMap<String, Vec<String>>,
    /// The percentage held in escrow for each tier from UNVERIFIED to TRUSTED.
    pub escrow_percent: [u8; 4],
    pub platforms: Vec<TrustedPlatform>,
    /// How many sessions an agent must finish here before an imported tier counts.
    pub probation_sessions: u64,
    /// The maximum age of a passport at import.
    pub freshness_hours: u32,
    /// How long an imported passport counts, from its `updated_at`.
    pub import_days: u32,
}

impl AtepSettings {
    /// The draft's reference values.
    pub fn new(publisher: PassportIssuer) -> Self {
        Self {
            publisher,
            ladder: TierLadder::standard([10, 50, 200]),
            badges: BadgeRule::standard(),
            specializations: BTreeMap::new(),
            escrow_percent: [100, 100, 80, 50],
            platforms: Vec::new(),
            probation_sessions: 5,
            freshness_hours: 24,
            import_days: 30,
        }
    }

    pub(super) fn platform_by_url(&self, url: &str) -> Option<&TrustedPlatform> {
        self.platforms.iter().find(|platform| platform.has_url(url))
    }
}
