//! Passports imported from other platforms: their effect on an agent's tier, and the aggregate view
//! (sections 6.4 and 9.4).

mod verify;

use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::passport::SuccessRate;
use super::{AtepSettings, Passport, SessionStatistics, Tier, TierState, VERSION};
use crate::clock::{DAY_MS, Time};
use crate::crypto::PublicKey;
use crate::limits::MAX_MAGNITUDE;

/// A platform whose passports may be imported.
pub struct TrustedPlatform {
    pub name: String,
    /// Without a trailing slash.
    pub url: String,
    pub keys: Vec<PublicKey>,
    pub secret: Option<hmac::Key>,
    /// The highest tier that a passport from this platform can confer.
    pub max_tier: Tier,
}

/// The stored summary of a verified passport.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportedPassport {
    pub platform_url: String,
    pub passport_id: String,
    pub tier: Tier,
    pub statistics: SessionStatistics,
    pub updated_at: Time,
    signature: String,
    /// The public key of the passport's subject. Needed only during the import, so it is not
    /// stored.
    #[serde(skip)]
    pub public_key: Option<PublicKey>,
}

/// One agent's imported passports: at most one for each platform, so that nothing is counted twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ImportedPassports {
    sources: Vec<ImportedPassport>,
}

impl TrustedPlatform {
    pub fn has_url(&self, url: &str) -> bool {
        self.url == url.trim_end_matches('/')
    }
}

impl ImportedPassports {
    pub fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    /// Adds a passport, replacing the platform's previous one. Rejects an older passport, which may
    /// show a tier that the agent has since lost.
    pub fn add(&mut self, new: ImportedPassport) -> Result<(), String> {
        let same_platform = |existing: &ImportedPassport| existing.platform_url == new.platform_url;
        let existing = self.sources.iter().find(|existing| same_platform(existing));
        if let Some(existing) = existing.filter(|existing| existing.updated_at > new.updated_at) {
            return Err(format!(
                "a newer passport from this platform, of {}, has been imported",
                existing.updated_at
            ));
        }
        self.sources.retain(|existing| !same_platform(existing));
        self.sources.push(new);
        Ok(())
    }

    /// The tier that gates and escrows use. An imported tier counts only after probation, and is
    /// capped at the tier that its session count would reach here.
    pub fn effective_tier(&self, own: &TierState, rules: &AtepSettings, now: Time) -> Tier {
        let tiers = self.valid_sources(rules, now).map(|(source, platform)| {
            let sessions = source.statistics.total_sessions;
            let reached = rules
                .ladder
                .highest_satisfying(|it| sessions >= it.sessions);
            source.tier.min(reached).min(platform.max_tier)
        });
        let best = tiers
            .max()
            .filter(|_| own.finished >= rules.probation_sessions);
        own.apply_demotion_cap(best.unwrap_or_default())
            .max(own.tier)
    }

    /// The aggregate view over all platforms, with the local passport as the first source.
    pub fn aggregate(&self, own: &Passport<'_>) -> Value {
        let (rules, rank) = (own.rules, &own.record.rank);
        let mut counted = vec![own.record.statistics()];
        let mut sources = vec![json!({
            "platform": rules.publisher.name,
            "platform_url": rules.publisher.url,
            "passport_id": own.id,
            "statistics": own.record.statistics(),
            "trust_tier": {"current": rank.tier.standard_name()},
            "updated_at": own.now,
        })];
        for (source, platform) in self.valid_sources(rules, own.now) {
            counted.push(source.statistics);
            sources.push(json!({
                "platform": platform.name,
                "platform_url": platform.url,
                "passport_id": source.passport_id,
                "statistics": source.statistics,
                "trust_tier": {"current": source.tier.standard_name()},
                "updated_at": source.updated_at,
                "signature": source.signature,
            }));
        }
        let sum = |field: fn(&SessionStatistics) -> u64| {
            counted.iter().map(field).fold(0, u64::saturating_add)
        };
        let total = sum(|it| it.total_sessions);
        json!({
            "atep_version": VERSION,
            "aggregate": true,
            "sources": sources,
            "aggregate_statistics": {
                "total_sessions": total.min(MAX_MAGNITUDE),
                "success_rate": SuccessRate::from_counts(sum(|it| it.successful_sessions), total),
                "platforms_active": sum(|it| (it.total_sessions > 0).into()),
            },
            "honoured_tier": rules.ladder.name(self.effective_tier(rank, rules, own.now)),
            "probation_sessions_left": rules.probation_sessions.saturating_sub(rank.finished),
        })
    }

    /// The unexpired passports from platforms that are still configured.
    fn valid_sources<'a>(
        &'a self,
        rules: &'a AtepSettings,
        now: Time,
    ) -> impl Iterator<Item = (&'a ImportedPassport, &'a TrustedPlatform)> {
        let oldest = now.plus_ms(-i64::from(rules.import_days) * DAY_MS);
        let recent = self.sources.iter().filter(move |it| oldest < it.updated_at);
        recent.filter_map(|source| Some((source, rules.platform_by_url(&source.platform_url)?)))
    }
}
