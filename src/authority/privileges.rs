//! Computes a token's effective privileges: the lowest of what the token states and what each of
//! its agents currently has.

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

/// The trust level and scopes that apply to a credential at this moment.
pub struct EffectivePrivileges {
    pub level: Level,
    /// The level whose limits apply. It is lower than `level` during the cooling period after a
    /// promotion.
    pub limit_level: Level,
    pub scopes: Vec<String>,
}

/// Computes what an agent may currently do, from its record, its source and the policy.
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
    /// The scopes, separated by commas.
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
    /// The upper bound to start from. Privileges are only ever lowered from it.
    pub fn at_most(level: Level, scopes: Vec<String>) -> Self {
        Self {
            level,
            limit_level: level,
            scopes,
        }
    }

    pub fn lower_to(&mut self, level: Level, limit_level: Level) {
        self.level = self.level.min(level);
        self.limit_level = self.limit_level.min(limit_level).min(level);
    }

    pub fn to_claim(&self, policy: &Policy) -> AttpClaim {
        AttpClaim::new(self.level, self.limit_level, &self.scopes, policy)
    }
}

impl PrivilegeEvaluator {
    pub fn new(policy: Arc<Policy>, sources: Arc<IdentitySources>) -> Arc<Self> {
        Arc::new(Self { policy, sources })
    }

    /// Lowers `privileges` to the agent's current level and scopes. Returns the agent's trust
    /// score.
    pub fn restrict_to_agent(
        &self,
        privileges: &mut EffectivePrivileges,
        agent: &Agent,
        now: Time,
    ) -> Result<u8, Error> {
        let entitlement = self.sources.entitlement(agent)?;
        let assessment = agent.standing.assess(now, &self.policy);
        privileges.lower_to(
            assessment.level.min(entitlement.max_level),
            assessment.limit_level,
        );
        privileges.scopes = scope::intersect(&privileges.scopes, entitlement.scopes);
        Ok(assessment.score)
    }

    /// The highest level that another issuer's token allows, from its roles and its `attp` claim.
    pub fn foreign_token_level_cap(&self, identity: &VerifiedIdentity) -> Result<Level, Error> {
        let claimed = identity
            .claimed_level
            .map(|level| Level::from_number(level).unwrap_or(Level::L0));
        let by_role = match (
            self.sources.get(&identity.source)?.roles,
            role_claim(identity),
        ) {
            (RoleMode::Ignore, _) => Level::L4,
            (_, RoleClaim::Present(level)) => level.unwrap_or(Level::L0),
            // Keycloak's lightweight tokens have the `attp` claim and no roles.
            (_, RoleClaim::Absent) => claimed.unwrap_or(Level::L0),
        };
        Ok(by_role.min(claimed.unwrap_or(Level::L4)))
    }

    /// The agent's trust and limits under the current configuration, whether or not it is stopped.
    pub fn summarize(
        &self,
        state: &AgentState,
        now: Time,
    ) -> (TrustAssessment, TrustSummary, SpendLimits) {
        let policy = &self.policy;
        let max_level = self.sources.max_level(&state.agent);
        let mut assessment = state.agent.standing.assess(now, policy);
        assessment.ceiling = assessment.ceiling.min(max_level);
        let level = assessment.level.min(max_level);
        let limits = policy.limits(assessment.limit_level.min(level));
        (
            assessment,
            TrustSummary {
                score: assessment.score,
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
    pub fn for_agent(state: &AgentState, level: Level) -> Self {
        match level {
            _ if state.check_running().is_err() => Self::Deny,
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

/// Whether the identity has a roles claim, and if so the highest trust level among its roles.
pub fn role_claim(identity: &VerifiedIdentity) -> RoleClaim {
    let roles = identity.roles.as_deref();
    roles.map_or(RoleClaim::Absent, |roles| {
        RoleClaim::Present(Level::highest_in_roles(roles))
    })
}
