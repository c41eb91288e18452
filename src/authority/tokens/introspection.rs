//! Token introspection (RFC 7662): whether a token is active, and the privileges that it has now.

use std::sync::Arc;

use serde::Serialize;

use super::IntrospectionService;
use crate::authority::access_tokens::{AccessToken, ActorClaim, AudienceClaim, SubjectId};
use crate::authority::callers::{Client, check_audience};
use crate::authority::privileges::{AttpClaim, EffectivePrivileges};
use crate::error::Error;
use crate::identity::KeyBinding;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{Agent, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::trust::Level;
use crate::txn::Snapshot;

/// The response for an active token.
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Introspection)]
pub struct IntrospectionResponse {
    active: bool,
    token_type: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<String>,
    sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    sub_id: Option<SubjectId>,
    #[schema(value_type = Value)]
    aud: AudienceClaim,
    exp: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    iat: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jti: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_id: Option<String>,
    scope: String,
    /// The keys that the token is bound to. The resource server must require proof of their
    /// possession.
    #[serde(skip_serializing_if = "KeyBinding::is_empty")]
    #[schema(value_type = Option<Object>)]
    cnf: KeyBinding,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    act: Option<ActorClaim>,
    attp: CurrentAttpClaim,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = LiveClaim)]
struct CurrentAttpClaim {
    #[serde(flatten)]
    claim: AttpClaim,
    trust_score: u8,
    day_remaining: u64,
}

impl IntrospectionService {
    /// Returns `None` if the token is not active for this client, whatever the reason.
    pub async fn introspect(
        &self,
        client: &Client,
        token: &str,
    ) -> Result<Option<IntrospectionResponse>, Error> {
        let result = match self.access_tokens.verify(token) {
            Some(Ok(token)) => self.introspect_own_token(client, &token).await,
            Some(Err(error)) => Err(error),
            // Boxed, so that the future for our own tokens need not be large enough to fetch keys.
            None => Box::pin(self.introspect_foreign_token(client, token)).await,
        };
        match result {
            Ok(active) => Ok(Some(active)),
            Err(error) if error.is_server_error() => Err(error),
            Err(error) => {
                tracing::debug!(client = client.id, cause = %error, "inactive token");
                Ok(None)
            }
        }
    }

    async fn introspect_own_token(
        &self,
        client: &Client,
        token: &AccessToken,
    ) -> Result<IntrospectionResponse, Error> {
        check_audience(client, &token.aud.0)?;
        let principal = &self
            .directory
            .find_enrolled(&token.agent_id())
            .await?
            .principal;
        let ids: Vec<AgentId> = token.agents().map(|(id, _)| id).collect();
        let snapshot = self
            .read_with_spend(principal, token.store_keys(principal), &ids)
            .await?;
        let agents = ids
            .into_iter()
            .zip(token.agents_from_snapshot(&snapshot, principal)?);
        let privileges = EffectivePrivileges::at_most(token.attp.trust_level, token.scopes());
        let (attp, scope) = self.current_claim(client, &snapshot, agents, privileges)?;
        let pseudonymized = client
            .pseudonymous
            .then(|| self.access_tokens.pseudonymize(client, token))
            .transpose()?;
        let token = pseudonymized.as_ref().unwrap_or(token);
        Ok(IntrospectionResponse {
            active: true,
            token_type: token.cnf.token_type(),
            cnf: token.cnf.clone(),
            act: token.act.clone(),
            iss: Some(token.iss.clone()),
            sub: token.sub.clone(),
            sub_id: token.sub_id.clone(),
            aud: token.aud.clone(),
            exp: token.exp,
            iat: Some(token.iat),
            jti: Some(token.jti.clone()),
            client_id: Some(token.client_id.clone()),
            scope,
            attp,
        })
    }

    async fn introspect_foreign_token(
        &self,
        client: &Client,
        token: &str,
    ) -> Result<IntrospectionResponse, Error> {
        let identity = self.verifier.verify_for_any_audience(token).await?;
        check_audience(client, &identity.audiences)?;
        let id = &identity.agent_id;
        let principal = &self.enrolment.enrolled_owner_of(&identity).await?.principal;
        let snapshot = self
            .read_with_spend(
                principal,
                AgentState::keys(principal, id),
                std::slice::from_ref(id),
            )
            .await?;
        let state =
            AgentState::from_snapshot(&snapshot, principal, id)?.ok_or_else(not_enrolled)?;
        // A token without `iat` is treated as issued before any stop.
        state.check_not_stopped_since(identity.issued_at.unwrap_or_default())?;
        let scopes = identity
            .claimed_scopes
            .as_deref()
            .unwrap_or(self.sources.entitlement(&state.agent)?.scopes)
            .to_vec();
        let privileges = EffectivePrivileges::at_most(
            self.privileges.foreign_token_level_cap(&identity)?,
            scopes,
        );
        let (attp, scope) =
            self.current_claim(client, &snapshot, [(id.clone(), state)], privileges)?;
        Ok(IntrospectionResponse {
            active: true,
            token_type: identity.binding.token_type(),
            cnf: identity.binding.clone(),
            act: None,
            iss: identity.issuer.clone(),
            sub: identity.agent_id.to_string(),
            sub_id: None,
            aud: AudienceClaim(identity.audiences.clone()),
            exp: identity.expires_at.seconds(),
            iat: identity.issued_at.map(|at| at.seconds()),
            jti: None,
            client_id: identity.client_id.clone(),
            scope,
            attp,
        })
    }

    /// Reads `keys` and each agent's spend. Fails if the store is not writable, because a kill
    /// might then have gone unrecorded.
    async fn read_with_spend(
        &self,
        principal: &PrincipalId,
        mut keys: Vec<String>,
        agent_ids: &[AgentId],
    ) -> Result<Arc<Snapshot>, Error> {
        self.transactions.check_writable(Some(principal)).await?;
        keys.extend(agent_ids.iter().map(|id| Agent::spend_key(id).into_name()));
        self.transactions.read_shared(principal, keys).await
    }

    /// Lowers the token's `privileges` to what each of its agents currently has. Returns the
    /// resulting claim and the space-separated scopes.
    fn current_claim(
        &self,
        client: &Client,
        snapshot: &Snapshot,
        agents: impl IntoIterator<Item = (AgentId, AgentState)>,
        mut privileges: EffectivePrivileges,
    ) -> Result<(CurrentAttpClaim, String), Error> {
        let (now, mut trust_score, mut holder_spend) = (self.clock.now(), u8::MAX, None);
        let mut remaining = u64::MAX;
        for (id, state) in agents {
            state.check_not_suspended_at(&client.id)?;
            let mut agent_privileges =
                EffectivePrivileges::at_most(Level::L4, std::mem::take(&mut privileges.scopes));
            trust_score = trust_score.min(self.privileges.restrict_to_agent(
                &mut agent_privileges,
                &state.agent,
                now,
            )?);
            privileges.lower_to(agent_privileges.level, agent_privileges.limit_level);
            privileges.scopes = agent_privileges.scopes;
            let window = snapshot.get(&Agent::spend_key(&id))?;
            let spent = window.map_or(0, |window| window.spent(now));
            // As when deciding an action, a delegator's spend counts against its own limit, not
            // against the lowest limit in the chain.
            remaining = remaining.min(
                self.policy
                    .limits(agent_privileges.limit_level)
                    .daily_cents
                    .saturating_sub(spent),
            );
            holder_spend.get_or_insert(spent);
        }
        let claim = privileges.to_claim(&self.policy);
        let current = CurrentAttpClaim {
            trust_score,
            day_remaining: remaining.min(claim.day_limit.saturating_sub(holder_spend.unwrap_or(0))),
            claim,
        };
        Ok((current, privileges.scopes.join(" ")))
    }
}
