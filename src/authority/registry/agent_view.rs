//! The full view of an agent, for its principal and for operators.

use futures_util::future::try_join_all;
use serde::Serialize;
use serde_json::Value;

use super::RegistryService;
use crate::authority::paging::{Page, PageRequest, read_id_page};
use crate::authority::privileges::{SpendLimits, TrustSummary};
use crate::clock::Time;
use crate::error::{Error, ErrorKind};
use crate::model::agent::{AGENT_INDEX, Agent, unknown_agent};
use crate::model::agent_keys::AgentKeys;
use crate::model::agent_state::AgentState;
use crate::model::attestation::AttestationRecord;
use crate::model::kill_switch::Stop;
use crate::model::manager::Manager;
use crate::trust::{Level, PromotionRequirements, ScoreDimensions};

/// An agent, as its principal and operators see it. Amounts are in cents.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentView {
    pub agent_id: String,
    pub principal_id: String,
    pub name: Option<String>,
    /// How the agent was enrolled: `registry`, or a credential type and the name of its
    /// configuration.
    pub source: String,
    #[schema(value_type = String, format = DateTime)]
    pub enrolled_at: Time,
    pub jurisdiction: Option<String>,
    pub scope: Vec<String>,
    /// Why all the agent's requests are refused, if they are. The cause may also be a stop on its
    /// principal, or the freeze.
    pub refused: Option<String>,
    /// The stop on the agent itself.
    pub stop: Option<Stop>,
    /// The clients at which the agent is suspended for failed challenges.
    pub suspended_at: Vec<String>,
    pub trust: TrustSummary,
    #[schema(value_type = u8)]
    pub ceiling: Level,
    /// After a promotion, the previous level's limits apply until this time.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub cooling_until: Option<Time>,
    pub limits: SpendLimits,
    pub day_spent: u64,
    pub day_remaining: u64,
    #[schema(value_type = Object)]
    pub dimensions: ScoreDimensions,
    /// The remaining requirements for the next level. Null at L4.
    #[schema(value_type = Option<Object>)]
    pub promotion: Option<PromotionRequirements>,
    pub code: Option<AttestationRecord>,
    pub keys: Vec<KeyView>,
    #[schema(value_type = Option<Object>)]
    pub passport: Option<Value>,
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

impl RegistryService {
    pub async fn agent_view(&self, by: &Manager, id: &str) -> Result<AgentView, Error> {
        let (id, owner) = &self.agents.find_managed(by, id).await?;
        let (spend_key, keys_key, attestation_key) = (
            Agent::spend_key(id),
            AgentKeys::key(id),
            AttestationRecord::key(id),
        );
        let mut keys_to_read = AgentState::keys(&owner.principal, id);
        keys_to_read
            .extend([spend_key.name(), keys_key.name(), attestation_key.name()].map(str::to_owned));
        let snapshot = self
            .transactions
            .read(&owner.principal, keys_to_read)
            .await?;
        let state = AgentState::from_snapshot(&snapshot, &owner.principal, id)?
            .ok_or_else(|| unknown_agent(id))?;

        let (now, policy) = (self.clock.now(), &self.policy);
        let entitlement = self.sources.entitlement(&state.agent);
        let scope = entitlement
            .as_ref()
            .map(|entitlement| entitlement.scopes.to_vec())
            .unwrap_or_default();
        let refused = state
            .check_running()
            .and(entitlement)
            .err()
            .map(|error| error.hint);
        let (assessed, trust, limits) = self.privileges.summarize(&state, now);
        let day_spent = snapshot
            .get(&spend_key)?
            .map_or(0, |window| window.spent(now));
        let keys = snapshot.get(&keys_key)?.unwrap_or_default();
        let key_views = keys.unretired_keys(now).map(|key| {
            Ok(KeyView {
                public_key_hash: key.hash(),
                jwk: key.public_key()?.to_jwk(),
                added_at: key.added_at,
                retires_at: key.retires_at,
            })
        });
        let agent = state.agent;
        Ok(AgentView {
            agent_id: id.to_string(),
            principal_id: owner.principal.to_string(),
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
            promotion: agent.standing.next_promotion(now, policy),
            code: snapshot.get(&attestation_key)?,
            keys: key_views.collect::<Result<_, Error>>()?,
            passport: keys
                .passport
                .and_then(|passport| serde_json::from_str(&passport.document).ok()),
        })
    }

    /// Lists agents. A principal sees only its own.
    pub async fn list_agents(
        &self,
        by: &Manager,
        principal: Option<&str>,
        paging: &PageRequest,
    ) -> Result<Page<AgentView>, Error> {
        let principal = by.principal_filter(principal)?;
        let index = principal.map_or(AGENT_INDEX.to_owned(), Agent::principal_index_name);
        let Page { items, next } =
            read_id_page(&self.transactions, principal, &index, paging).await?;
        let views = items
            .iter()
            .map(async |id| match self.agent_view(by, id).await {
                // The agent was deleted after the index was read.
                Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
                found => found.map(Some),
            });
        let items = try_join_all(views).await?.into_iter().flatten().collect();
        Ok(Page { items, next })
    }
}
