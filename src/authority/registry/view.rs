//! The owner's full view of an agent.

use futures_util::future::try_join_all;
use serde::Serialize;
use serde_json::Value;

use super::{Attested, Page, Paging};
use crate::authority::agent_keys::AgentKeys;
use crate::authority::directory::unknown_agent;
use crate::authority::live::Live;
use crate::authority::records::{AGENT_INDEX, Agent, Stop};
use crate::authority::{Authority, Error, Kind, Manager};
use crate::clock::Time;
use crate::trust::{Assessment, Dimensions, Level, Promotion};

/// Amounts are in cents.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentView {
    pub agent_id: String,
    pub principal_id: String,
    pub name: Option<String>,
    /// What enrolled it: `registry`, or a kind of credential and the name of its configuration.
    pub source: String,
    #[schema(value_type = String, format = DateTime)]
    pub enrolled_at: Time,
    pub jurisdiction: Option<String>,
    pub scope: Vec<String>,
    /// Why every request is refused, if it is. The stop may be its principal's, or the freeze.
    pub refused: Option<String>,
    /// The agent's own stop.
    pub stop: Option<Stop>,
    /// The clients at which failed challenges have suspended it.
    pub suspended_at: Vec<String>,
    pub trust: Trust,
    #[schema(value_type = u8)]
    pub ceiling: Level,
    /// Until then, the limits are those of the level before a promotion.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub cooling_until: Option<Time>,
    pub limits: SpendLimits,
    pub day_spent: u64,
    pub day_remaining: u64,
    #[schema(value_type = Object)]
    pub dimensions: Dimensions,
    /// What the next level still needs. Null at L4.
    #[schema(value_type = Option<Object>)]
    pub promotion: Option<Promotion>,
    pub code: Option<Attested>,
    pub keys: Vec<KeyView>,
    #[schema(value_type = Option<Object>)]
    pub passport: Option<Value>,
}

#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
pub struct Trust {
    pub score: u8,
    #[schema(value_type = u8, maximum = 4)]
    pub level: Level,
    pub label: &'static str,
}

#[derive(Clone, Copy, Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SpendLimits {
    pub per_action: u64,
    pub daily: u64,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyView {
    pub public_key_hash: String,
    #[schema(value_type = Object)]
    pub jwk: Value,
    #[schema(value_type = String, format = DateTime)]
    pub added_at: Time,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub retires_at: Option<Time>,
}

impl Authority {
    pub async fn agent(&self, by: &Manager, id: &str) -> Result<AgentView, Error> {
        let (id, home) = &self.managed_agent(by, id).await?;
        let (spend, keys, code) = (Agent::spend_key(id), AgentKeys::key(id), Attested::key(id));
        let mut names = Live::keys(&home.principal, id);
        names.extend([spend.name(), keys.name(), code.name()].map(str::to_owned));
        let read = self.ledger.read(&home.principal, names).await?;
        let live =
            Live::from_snapshot(&read, &home.principal, id)?.ok_or_else(|| unknown_agent(id))?;

        let (now, policy) = (self.clock.now(), &self.settings.policy);
        let entitled = self.entitlement(&live.agent);
        let scope = entitled
            .as_ref()
            .map(|entitled| entitled.scopes.to_vec())
            .unwrap_or_default();
        let refused = live
            .check_running()
            .and(entitled)
            .err()
            .map(|error| error.hint);
        let (assessed, trust, limits) = self.appraise(&live, now);
        let day_spent = read.get(&spend)?.map_or(0, |window| window.spent(now));
        let keys = read.get(&keys)?.unwrap_or_default();
        let held = keys.held(now).map(|key| {
            Ok(KeyView {
                public_key_hash: key.hash(),
                jwk: key.public_key()?.to_jwk(),
                added_at: key.added_at,
                retires_at: key.retires_at,
            })
        });
        let agent = live.agent;
        Ok(AgentView {
            agent_id: id.to_owned(),
            principal_id: home.principal.clone(),
            name: agent.name,
            source: agent.source,
            enrolled_at: agent.enrolled_at,
            jurisdiction: agent.jurisdiction,
            scope,
            refused,
            stop: agent.switch.stop,
            suspended_at: agent.challenges.suspended_at,
            trust,
            ceiling: assessed.ceiling,
            cooling_until: assessed.cooling_until,
            limits,
            day_spent,
            day_remaining: limits.daily.saturating_sub(day_spent),
            dimensions: agent.standing.dimensions(now, policy),
            promotion: agent.standing.promotion(now, policy),
            code: read.get(&code)?,
            keys: held.collect::<Result<_, Error>>()?,
            passport: keys
                .passport
                .and_then(|passport| serde_json::from_str(&passport.document).ok()),
        })
    }

    /// A principal gets only its own.
    pub async fn agents(
        &self,
        by: &Manager,
        principal: Option<&str>,
        paging: &Paging,
    ) -> Result<Page<AgentView>, Error> {
        let principal = by.listed_principal(principal)?;
        let index = principal.map_or(AGENT_INDEX.to_owned(), Agent::index_of);
        let Page { items, next } = self.page_of_ids(principal, &index, paging).await?;
        let views = items.iter().map(async |id| match self.agent(by, id).await {
            // It was deleted after the index was read.
            Err(error) if error.kind == Kind::NotFound => Ok(None),
            found => found.map(Some),
        });
        let items = try_join_all(views).await?.into_iter().flatten().collect();
        Ok(Page { items, next })
    }

    /// The agent's trust and limits under today's configuration, whether or not it is stopped.
    pub(in crate::authority) fn appraise(
        &self,
        live: &Live,
        now: Time,
    ) -> (Assessment, Trust, SpendLimits) {
        let policy = &self.settings.policy;
        let max_level = self.max_level(&live.agent);
        let mut assessed = live.agent.standing.assess(now, policy);
        assessed.ceiling = assessed.ceiling.min(max_level);
        let level = assessed.level.min(max_level);
        let limits = policy.limits(assessed.limit_level.min(level));
        (
            assessed,
            Trust {
                score: assessed.score,
                level,
                label: level.label(),
            },
            SpendLimits {
                per_action: limits.per_action_cents,
                daily: limits.daily_cents,
            },
        )
    }
}
