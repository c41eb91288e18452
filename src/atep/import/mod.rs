//! Other platforms' passports: what they count for here, and the aggregate view (sections 6.4 and 9.4).

mod verify;

use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::passport::Rate;
use super::{Passport, Rank, Rules, Statistics, Tier, VERSION};
use crate::clock::{DAY_MS, Time};
use crate::crypto::PublicKey;
use crate::limits::MAX_MAGNITUDE;

/// A platform whose passports are believed.
pub struct Platform {
    pub name: String,
    /// With no slash at its end.
    pub url: String,
    pub keys: Vec<PublicKey>,
    pub secret: Option<hmac::Key>,
    /// The most that its word counts for.
    pub max_tier: Tier,
}

/// What is kept of a passport that has been verified.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Imported {
    pub platform_url: String,
    pub passport_id: String,
    pub tier: Tier,
    pub statistics: Statistics,
    pub updated_at: Time,
    signature: String,
    /// The key of the agent that it is about. It is needed only at the import.
    #[serde(skip)]
    pub public_key: Option<PublicKey>,
}

/// One agent's imports: one for each platform, so that nothing is counted twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Imports {
    sources: Vec<Imported>,
}

impl Platform {
    pub fn is_at(&self, url: &str) -> bool {
        self.url == url.trim_end_matches('/')
    }
}

impl Imports {
    pub fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    /// Replaces the platform's earlier passport. An older one may show a tier since lost.
    pub fn add(&mut self, new: Imported) -> Result<(), String> {
        let same_platform = |held: &Imported| held.platform_url == new.platform_url;
        let held = self.sources.iter().find(|held| same_platform(held));
        if let Some(held) = held.filter(|held| held.updated_at > new.updated_at) {
            return Err(format!(
                "a newer passport from this platform, of {}, has been imported",
                held.updated_at
            ));
        }
        self.sources.retain(|held| !same_platform(held));
        self.sources.push(new);
        Ok(())
    }

    /// The tier that gates and escrows go by. An imported one counts only after the probation,
    /// and only as far as its sessions would reach here.
    pub fn honoured(&self, own: &Rank, rules: &Rules, now: Time) -> Tier {
        let tiers = self.current(rules, now).map(|(source, platform)| {
            let sessions = source.statistics.total_sessions;
            let reached = rules.ladder.highest(|it| sessions >= it.sessions);
            source.tier.min(reached).min(platform.max_tier)
        });
        let best = tiers
            .max()
            .filter(|_| own.finished >= rules.probation_sessions);
        own.capped(best.unwrap_or_default()).max(own.tier)
    }

    /// Our own passport is the first source.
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
        for (source, platform) in self.current(rules, own.now) {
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
        let sum = |of: fn(&Statistics) -> u64| counted.iter().map(of).fold(0, u64::saturating_add);
        let total = sum(|it| it.total_sessions);
        json!({
            "atep_version": VERSION,
            "aggregate": true,
            "sources": sources,
            "aggregate_statistics": {
                "total_sessions": total.min(MAX_MAGNITUDE),
                "success_rate": Rate::of(sum(|it| it.successful_sessions), total),
                "platforms_active": sum(|it| (it.total_sessions > 0).into()),
            },
            "honoured_tier": rules.ladder.name(self.honoured(rank, rules, own.now)),
            "probation_sessions_left": rules.probation_sessions.saturating_sub(rank.finished),
        })
    }

    /// Those that have not run out, of platforms that are still configured.
    fn current<'a>(
        &'a self,
        rules: &'a Rules,
        now: Time,
    ) -> impl Iterator<Item = (&'a Imported, &'a Platform)> {
        let oldest = now.plus_ms(-i64::from(rules.import_days) * DAY_MS);
        let recent = self.sources.iter().filter(move |it| oldest < it.updated_at);
        recent.filter_map(|source| Some((source, rules.platform_at(&source.platform_url)?)))
    }
}
