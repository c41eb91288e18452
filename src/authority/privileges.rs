//! What one of our tokens is worth now: the least of what it says and what each of its agents has.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::authority::sources::IdentitySources;
use crate::clock::Time;
use crate::error::Error;
use crate::identity::VerifiedIdentity;
use crate::model::agent::Agent;
use crate::model::agent_state::AgentState;
use crate::scope;
use crate::trust::{Level, Policy, RoleClaim, RoleMode, TrustAssessment};

pub const PROTOCOL_VERSION: &str = "1.0";

pub struct EffectivePrivileges {
    pub level: Level,
    /// The level whose limits apply; lower than `level` while a promotion cools.
    pub limit_level: Level,
    pub scopes: Vec<String>,
}

/// Works out what an agent may do now, from its record, its source and the policy.
pub struct PrivilegeEvaluator {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
}

#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Recommendation {
    Allow,
    AllowWithLimits,
    Deny,
}

/// What an agent may do. Amounts are in cents.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct AttpClaim {
    #[schema(value_type = u8, maximum = 4)]
    pub trust_level: Level,
    pub trust_label: String,
    pub payment_enabled: bool,
    pub tx_limit: u64,
    pub day_limit: u64,
    /// Separated by commas.
    pub scopes: String,
    pub protocol_version: String,
}

#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
#[schema(as = Trust)]
pub struct TrustSummary {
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

impl EffectivePrivileges {
    pub fn at_most(level: Level, scopes: Vec<String>) -> Self {
        Self {
            level,
            limit_level: level,
            scopes,
        }
    }

    pub fn lower(&mut self, level: Level, limit_level: Level) {
        self.level = self.level.min(level);
        self.limit_level = self.limit_level.min(limit_level).min(level);
    }

    pub fn claim(&self, policy: &Policy) -> AttpClaim {
        AttpClaim::new(self.level, self.limit_level, &self.scopes, policy)
    }
}

impl PrivilegeEvaluator {
    pub fn new(policy: Arc<Policy>, sources: Arc<IdentitySources>) -> Arc<Self> {
        Arc::new(Self { policy, sources })
    }

    /// Gives the agent's score.
    pub fn cap_at_agent(
        &self,
        worth: &mut EffectivePrivileges,
        agent: &Agent,
        now: Time,
    ) -> Result<u8, Error> {
        let entitled = self.sources.entitlement(agent)?;
        let assessed = agent.standing.assess(now, &self.policy);
        worth.lower(assessed.level.min(entitled.max_level), assessed.limit_level);
        worth.scopes = scope::intersect(&worth.scopes, entitled.scopes);
        Ok(assessed.score)
    }

    /// The most that another issuer's token stands for.
    pub fn level_stated_by(&self, identity: &VerifiedIdentity) -> Result<Level, Error> {
        let stated = identity
            .claimed_level
            .map(|level| Level::from_number(level).unwrap_or(Level::L0));
        let by_role = match (
            self.sources.get(&identity.source)?.roles,
            role_claim(identity),
        ) {
            (RoleMode::Ignore, _) => Level::L4,
            (_, RoleClaim::Present(level)) => level.unwrap_or(Level::L0),
            // Keycloak's lightweight tokens have the `attp` claim and no roles.
            (_, RoleClaim::Absent) => stated.unwrap_or(Level::L0),
        };
        Ok(by_role.min(stated.unwrap_or(Level::L4)))
    }

    /// The agent's trust and limits under today's configuration, whether or not it is stopped.
    pub fn summarize(
        &self,
        live: &AgentState,
        now: Time,
    ) -> (TrustAssessment, TrustSummary, SpendLimits) {
        let policy = &self.policy;
        let max_level = self.sources.max_level(&live.agent);
        let mut assessed = live.agent.standing.assess(now, policy);
        assessed.ceiling = assessed.ceiling.min(max_level);
        let level = assessed.level.min(max_level);
        let limits = policy.limits(assessed.limit_level.min(level));
        (
            assessed,
            TrustSummary {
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

impl Recommendation {
    pub fn of(live: &AgentState, level: Level) -> Self {
        match level {
            _ if live.check_running().is_err() => Self::Deny,
            Level::L0 => Self::Deny,
            Level::L1 => Self::AllowWithLimits,
            _ => Self::Allow,
        }
    }
}

impl AttpClaim {
    pub fn new(level: Level, limit_level: Level, scopes: &[String], policy: &Policy) -> Self {
        let limits = policy.limits(limit_level);
        Self {
            trust_level: level,
            trust_label: level.label().to_owned(),
            payment_enabled: limits.per_action_cents > 0,
            tx_limit: limits.per_action_cents,
            day_limit: limits.daily_cents,
            scopes: scopes.join(","),
            protocol_version: PROTOCOL_VERSION.to_owned(),
        }
    }
}

pub fn role_claim(identity: &VerifiedIdentity) -> RoleClaim {
    let roles = identity.roles.as_deref();
    roles.map_or(RoleClaim::Absent, |roles| {
        RoleClaim::Present(Level::highest_in_roles(roles))
    })
}
