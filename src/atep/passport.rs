//! The full and the public passport (sections 2 and 7.1).

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::badges::Evidence;
use super::{Badge, Rules, Tier, TrackRecord, VERSION};
use crate::clock::Time;

const PUBLIC_DOMAINS: usize = 50;

/// The platform in whose name passports are issued.
#[derive(Clone, Debug)]
pub struct Publisher {
    pub name: String,
    /// With no slash at its end.
    pub url: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum View {
    #[default]
    Full,
    Public,
}

/// A track record that has been [aged](TrackRecord::age) to `now`, and whose it is.
pub struct Passport<'a> {
    pub id: &'a str,
    pub agent_id: &'a str,
    /// In PEM.
    pub public_key: Option<String>,
    pub record: &'a TrackRecord,
    pub rules: &'a Rules,
    pub now: Time,
}

/// What every form of passport has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Statistics {
    pub total_sessions: u64,
    pub successful_sessions: u64,
    pub failed_sessions: u64,
    #[schema(value_type = f64)]
    pub success_rate: Rate,
}

/// A share from 0 to 1. Ours have four decimals at most, and 0 and 1 have none, so that any
/// language's JSON writer gives their canonical form.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct Rate(pub f64);

impl Rate {
    /// Rounded down, so that it never flatters.
    pub fn of(part: u64, whole: u64) -> Self {
        let scaled = u128::from(part) * 10_000 / u128::from(whole.max(1));
        Self(scaled as f64 / 10_000.0)
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.fract() == 0.0 {
            serializer.serialize_u8(self.0 as u8)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

impl TrackRecord {
    pub fn statistics(&self) -> Statistics {
        Statistics {
            total_sessions: self.total,
            successful_sessions: self.successful,
            failed_sessions: self.rank.finished - self.successful,
            success_rate: Rate::of(self.successful, self.total),
        }
    }
}

impl Passport<'_> {
    pub fn document(&self, view: View) -> Value {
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
            View::Public => public,
            View::Full => with(public, self.private_members()),
        }
    }

    /// With one for a custom tier, which has no other place in a passport.
    pub fn badges(&self) -> Vec<Badge> {
        let step = self.rules.ladder.step(self.record.rank.tier);
        let custom = step.filter(|step| step.tier > Tier::TRUSTED);
        let custom = custom.map(|step| Badge {
            badge_type: step.name.clone(),
            label: format!("Tier {}", step.name),
            criteria: step.criteria.describe(),
            earned_at: self.record.promoted_at.unwrap_or(self.now),
            expires_at: None,
            evidence: Evidence::default(),
        });
        self.record.badges.iter().cloned().chain(custom).collect()
    }

    pub(super) fn issuer(&self) -> Value {
        let Publisher { name, url } = &self.rules.publisher;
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
        let mut steps = self.rules.ladder.0.iter();
        let next = steps.find(|step| step.tier > record.rank.tier && step.tier <= Tier::TRUSTED);
        let progress = json!({
            "promoted_at": record.promoted_at,
            "next_tier": next.map(|step| &step.name),
            "sessions_until_next": next.map(|step| step.criteria.sessions.saturating_sub(record.total)),
        });
        let key = json!({"public_key": self.public_key, "key_provisioned_at": record.key_at});
        json!({
            "agent_id": self.agent_id,
            "statistics": with(json!(record.statistics()), statistics),
            "trust_tier": with(json!({"current": record.rank.tier.standard_name()}), progress),
            "badges": self.badges(),
            "historical_badges": record.past_badges,
            "identity": with(json!({"has_cryptographic_identity": record.key_at.is_some()}), key),
        })
    }

    fn capabilities(&self, view: View) -> Value {
        let mut domains: Vec<_> = self.record.domains.iter().collect();
        domains.sort_by_key(|(_, sessions)| std::cmp::Reverse(**sessions));
        if view == View::Public {
            domains.truncate(PUBLIC_DOMAINS);
        }
        let tasks = &self.record.tasks;
        let done = |event: &String| tasks.get(event).is_some_and(|task| task.completed > 0);
        let shown = (self.rules.specializations.iter())
            .filter(|(_, events)| events.iter().all(done))
            .map(|(name, _)| name);
        json!({
            "domains_worked": domains.into_iter().map(|(host, _)| host).collect::<Vec<_>>(),
            "task_types": tasks.keys().collect::<Vec<_>>(),
            "specializations": shown.collect::<Vec<_>>(),
        })
    }
}

/// `object` with those members of `more` that are not null.
pub(super) fn with(mut object: Value, more: Value) -> Value {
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
