//! Builds the full and the public passport documents (sections 2 and 7.1).

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::badges::BadgeEvidence;
use super::{AtepSettings, Badge, Tier, TrackRecord, VERSION};
use crate::clock::Time;

const MAX_PUBLIC_DOMAINS: usize = 50;

/// The platform in whose name passports are issued.
#[derive(Clone, Debug)]
pub struct PassportIssuer {
    pub name: String,
    /// Without a trailing slash.
    pub url: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = View)]
pub enum PassportView {
    #[default]
    Full,
    Public,
}

/// An agent's identity and track record, from which passport documents are built. The caller must
/// first run [`TrackRecord::expire_badges`] for `now`.
pub struct Passport<'a> {
    pub id: &'a str,
    pub agent_id: &'a str,
    /// In PEM.
    pub public_key: Option<String>,
    pub record: &'a TrackRecord,
    pub rules: &'a AtepSettings,
    pub now: Time,
}

/// The session counts and success rate that every form of passport includes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Statistics)]
pub struct SessionStatistics {
    pub total_sessions: u64,
    pub successful_sessions: u64,
    pub failed_sessions: u64,
    #[schema(value_type = f64)]
    pub success_rate: SuccessRate,
}

/// A fraction from 0 to 1. Rates computed here have at most four decimals, and 0 and 1 are written
/// as integers, so that any language's JSON writer reproduces the canonical form.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct SuccessRate(pub f64);

impl SuccessRate {
    /// Rounds down, so that the rate is never overstated.
    pub fn from_counts(part: u64, whole: u64) -> Self {
        let scaled = u128::from(part) * 10_000 / u128::from(whole.max(1));
        Self(scaled as f64 / 10_000.0)
    }
}

impl Serialize for SuccessRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.fract() == 0.0 {
            serializer.serialize_u8(self.0 as u8)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

impl TrackRecord {
    pub fn statistics(&self) -> SessionStatistics {
        SessionStatistics {
            total_sessions: self.total,
            successful_sessions: self.successful,
            failed_sessions: self.rank.finished - self.successful,
            success_rate: SuccessRate::from_counts(self.successful, self.total),
        }
    }
}

impl Passport<'_> {
    pub fn document(&self, view: PassportView) -> Value {
        let public = json!({
            "atep_version": VERSION,
            "passport_id": self.id,
            "issuer": self.issuer(),
            "statistics": self.record.statistics(),
            "trust_tier": {"current": self.record.rank.tier.standard_name()},
            "capabilities": self.capabilities(view),
            "badges": self.badges().iter().map(without_evidence).collect::<Value>(),
            "updated_at": self.now,
        });
        match view {
            PassportView::Public => public,
            PassportView::Full => merge_members(public, self.private_members()),
        }
    }

    /// The current badges, plus one for a custom tier, which a passport cannot otherwise express.
    pub fn badges(&self) -> Vec<Badge> {
        let definition = self.rules.ladder.definition(self.record.rank.tier);
        let custom = definition.filter(|definition| definition.tier > Tier::TRUSTED);
        let custom = custom.map(|definition| Badge {
            badge_type: definition.name.clone(),
            label: format!("Tier {}", definition.name),
            criteria: definition.criteria.describe(),
            earned_at: self.record.promoted_at.unwrap_or(self.now),
            expires_at: None,
            evidence: BadgeEvidence::default(),
        });
        self.record.badges.iter().cloned().chain(custom).collect()
    }

    pub(super) fn issuer(&self) -> Value {
        let PassportIssuer { name, url } = &self.rules.publisher;
        json!({"platform": name, "platform_url": url, "issued_at": self.now})
    }

    fn private_members(&self) -> Value {
        let record = self.record;
        let average = (record.cost_cents + record.successful / 2) / record.successful.max(1);
        let statistics = json!({
            "total_cost_cents": record.cost_cents,
            "average_cost_cents": average,
            "first_session_at": record.first_at,
            "last_session_at": record.last_at,
        });
        let mut definitions = self.rules.ladder.0.iter();
        let next = definitions.find(|definition| {
            definition.tier > record.rank.tier && definition.tier <= Tier::TRUSTED
        });
        let progress = json!({
            "promoted_at": record.promoted_at,
            "next_tier": next.map(|definition| &definition.name),
            "sessions_until_next": next.map(|definition| definition.criteria.sessions.saturating_sub(record.total)),
        });
        let key = json!({"public_key": self.public_key, "key_provisioned_at": record.key_at});
        json!({
            "agent_id": self.agent_id,
            "statistics": merge_members(json!(record.statistics()), statistics),
            "trust_tier": merge_members(json!({"current": record.rank.tier.standard_name()}), progress),
            "badges": self.badges(),
            "historical_badges": record.past_badges,
            "identity": merge_members(json!({"has_cryptographic_identity": record.key_at.is_some()}), key),
        })
    }

    fn capabilities(&self, view: PassportView) -> Value {
        let mut domains: Vec<_> = self.record.domains.iter().collect();
        domains.sort_by_key(|(_, sessions)| std::cmp::Reverse(**sessions));
        if view == PassportView::Public {
            domains.truncate(MAX_PUBLIC_DOMAINS);
        }
        let tasks = &self.record.tasks;
        let done = |event: &String| tasks.get(event).is_some_and(|task| task.completed > 0);
        let earned = (self.rules.specializations.iter())
            .filter(|(_, events)| events.iter().all(done))
            .map(|(name, _)| name);
        json!({
            "domains_worked": domains.into_iter().map(|(host, _)| host).collect::<Vec<_>>(),
            "task_types": tasks.keys().collect::<Vec<_>>(),
            "specializations": earned.collect::<Vec<_>>(),
        })
    }
}

/// Adds the non-null members of `more` to `object`, replacing those of the same name.
pub(super) fn merge_members(mut object: Value, more: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (object.as_object_mut(), more) {
        members.extend(more.into_iter().filter(|(_, value)| !value.is_null()));
    }
    object
}

fn without_evidence(badge: &Badge) -> Value {
    json!({
        "badge_type": badge.badge_type,
        "label": badge.label,
        "earned_at": badge.earned_at,
        "expires_at": badge.expires_at,
    })
}
