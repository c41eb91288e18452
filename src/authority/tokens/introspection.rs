//! Introspection (RFC 7662): what a token is worth at this moment.

use serde::Serialize;

use super::IntrospectionService;
use crate::authority::access_tokens::{AccessToken, Actor, Audiences, SubjectId};
use crate::authority::callers::{Client, check_audience};
use crate::authority::privileges::{AttpClaim, EffectivePrivileges};
use crate::error::Error;
use crate::identity::KeyBinding;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{Agent, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::trust::Level;
use crate::txn::Snapshot;

/// The answer for an active token.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Introspection {
    active: bool,
    token_type: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<String>,
    sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    sub_id: Option<SubjectId>,
    #[schema(value_type = Value)]
    aud: Audiences,
    exp: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    iat: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jti: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_id: Option<String>,
    scope: String,
    /// The keys whose proof the resource server must demand with the token.
    #[serde(skip_serializing_if = "KeyBinding::is_empty")]
    #[schema(value_type = Option<Object>)]
    cnf: KeyBinding,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    act: Option<Actor>,
    attp: LiveClaim,
}

#[derive(Serialize, utoipa::ToSchema)]
struct LiveClaim {
    #[serde(flatten)]
    claim: AttpClaim,
    trust_score: u8,
    day_remaining: u64,
}

impl IntrospectionService {
    /// `None` for a token that is not active for this client, whatever the cause.
    pub async fn introspect(
        &self,
        client: &Client,
        token: &str,
    ) -> Result<Option<Introspection>, Error> {
        let judged = match self.access_tokens.verify(token) {
            Some(Ok(token)) => self.introspect_own(client, &token).await,
            Some(Err(error)) => Err(error),
            // Boxed, so that the common case need not allocate room for fetching keys.
            None => Box::pin(self.introspect_foreign(client, token)).await,
        };
        match judged {
            Ok(active) => Ok(Some(active)),
            Err(error) if error.is_fault() => Err(error),
            Err(error) => {
                tracing::debug!(client = client.id, cause = %error, "inactive token");
                Ok(None)
            }
        }
    }

    async fn introspect_own(
        &self,
        client: &Client,
        token: &AccessToken,
    ) -> Result<Introspection, Error> {
        check_audience(client, &token.aud.0)?;
        let principal = &self
            .directory
            .find_enrolled(&token.agent_id())
            .await?
            .principal;
        let ids: Vec<AgentId> = token.agents().map(|(id, _)| id).collect();
        let read = self
            .read_with_spend(principal, token.keys(principal), &ids)
            .await?;
        let agents = ids.into_iter().zip(token.read_agents(&read, principal)?);
        let worth = EffectivePrivileges::at_most(token.attp.trust_level, token.scopes());
        let (attp, scope) = self.live_claim(client, &read, agents, worth)?;
        let hidden = client
            .pseudonymous
            .then(|| self.access_tokens.hide_ids(client, token))
            .transpose()?;
        let token = hidden.as_ref().unwrap_or(token);
        Ok(Introspection {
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

    async fn introspect_foreign(
        &self,
        client: &Client,
        token: &str,
    ) -> Result<Introspection, Error> {
        let identity = self.verifier.verify_for_any_audience(token).await?;
        check_audience(client, &identity.audiences)?;
        let id = &identity.agent_id;
        let principal = &self.enrolment.enrolled_owner_of(&identity).await?.principal;
        let read = self
            .read_with_spend(
                principal,
                AgentState::keys(principal, id),
                std::slice::from_ref(id),
            )
            .await?;
        let live = AgentState::from_snapshot(&read, principal, id)?.ok_or_else(not_enrolled)?;
        // With no `iat`, a token cannot show that it came after a stop.
        live.check_issued_at(identity.issued_at.unwrap_or_default())?;
        let scopes = identity
            .claimed_scopes
            .as_deref()
            .unwrap_or(self.sources.entitlement(&live.agent)?.scopes)
            .to_vec();
        let worth =
            EffectivePrivileges::at_most(self.privileges.level_stated_by(&identity)?, scopes);
        let (attp, scope) = self.live_claim(client, &read, [(id.clone(), live)], worth)?;
        Ok(Introspection {
            active: true,
            token_type: identity.binding.token_type(),
            cnf: identity.binding.clone(),
            act: None,
            iss: identity.issuer.clone(),
            sub: identity.agent_id.to_string(),
            sub_id: None,
            aud: Audiences(identity.audiences.clone()),
            exp: identity.expires_at.seconds(),
            iat: identity.issued_at.map(|at| at.seconds()),
            jti: None,
            client_id: identity.client_id.clone(),
            scope,
            attp,
        })
    }

    async fn read_with_spend(
        &self,
        principal: &PrincipalId,
        mut keys: Vec<String>,
        agent_ids: &[AgentId],
    ) -> Result<std::sync::Arc<Snapshot>, Error> {
        self.transactions.check_writable(Some(principal)).await?;
        keys.extend(agent_ids.iter().map(|id| Agent::spend_key(id).into_name()));
        self.transactions.read_shared(principal, keys).await
    }

    /// The least of what the token says and what holds now for any of its agents, with the scopes
    /// in OAuth's form.
    fn live_claim(
        &self,
        client: &Client,
        read: &Snapshot,
        agents: impl IntoIterator<Item = (AgentId, AgentState)>,
        mut worth: EffectivePrivileges,
    ) -> Result<(LiveClaim, String), Error> {
        let (now, mut trust_score, mut own_spend) = (self.clock.now(), u8::MAX, None);
        let mut remaining = u64::MAX;
        for (id, live) in agents {
            live.check_welcome_at(&client.id)?;
            let mut own =
                EffectivePrivileges::at_most(Level::L4, std::mem::take(&mut worth.scopes));
            trust_score =
                trust_score.min(self.privileges.cap_at_agent(&mut own, &live.agent, now)?);
            worth.lower(own.level, own.limit_level);
            worth.scopes = own.scopes;
            let window = read.get(&Agent::spend_key(&id))?;
            let spent = window.map_or(0, |window| window.spent(now));
            // As for an action: a delegator's spend meets its own limit, not the chain's lowest.
            remaining = remaining.min(
                self.policy
                    .limits(own.limit_level)
                    .daily_cents
                    .saturating_sub(spent),
            );
            own_spend.get_or_insert(spent);
        }
        let claim = worth.claim(&self.policy);
        let live = LiveClaim {
            trust_score,
            day_remaining: remaining.min(claim.day_limit.saturating_sub(own_spend.unwrap_or(0))),
            claim,
        };
        Ok((live, worth.scopes.join(" ")))
    }
}
