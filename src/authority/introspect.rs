//! Introspection (RFC 7662): what a token is worth at this moment.

use serde::Serialize;

use super::enrol::role_claim;
use super::live::Live;
use super::records::Agent;
use super::token::{AccessToken, AttpClaim, Audiences};
use super::{Authority, Client, Error};
use crate::identity::VerifiedIdentity;
use crate::trust::{Level, RoleClaim, RoleMode, scope};

/// The answer for an active token.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Introspection {
    active: bool,
    token_type: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<String>,
    sub: String,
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
    attp: LiveClaim,
}

#[derive(Serialize, utoipa::ToSchema)]
struct LiveClaim {
    #[serde(flatten)]
    claim: AttpClaim,
    trust_score: u8,
    day_remaining: u64,
}

/// An agent's state, and what it has spent in the last 24 hours.
struct Loaded {
    live: Live,
    spent_cents: u64,
}

impl Authority {
    /// `None` for a token that is not active for this client, whatever the cause.
    pub async fn introspect(
        &self,
        client: &Client,
        token: &str,
    ) -> Result<Option<Introspection>, Error> {
        let judged = match self.own_token(token) {
            Some(Ok(token)) => self.introspect_own(client, &token).await,
            Some(Err(error)) => Err(error),
            None => self.introspect_foreign(client, token).await,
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
        let loaded = self.load_for_introspection(&token.sub, Some(token)).await?;
        loaded.live.check_minted_under(token.attp_stops)?;
        let (attp, scope) =
            self.live_claim(&loaded, token.attp.trust_level, Some(&token.scopes()))?;
        Ok(Introspection {
            active: true,
            token_type: "Bearer",
            iss: Some(token.iss.clone()),
            sub: token.sub.clone(),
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
        if identity.expires_at <= self.clock.now() {
            return Err(Error::identity("the token has expired"));
        }
        let loaded = self
            .load_for_introspection(&identity.agent_id, None)
            .await?;
        if loaded.live.agent.source != identity.source {
            return Err(Error::identity("the agent belongs to another source"));
        }
        // With no `iat`, a token cannot show that it came after a stop.
        loaded
            .live
            .check_issued_at(identity.issued_at.unwrap_or_default())?;
        let (attp, scope) = self.live_claim(&loaded, self.level_in(&identity)?, None)?;
        Ok(Introspection {
            active: true,
            token_type: "Bearer",
            iss: identity.issuer.clone(),
            sub: identity.agent_id.clone(),
            aud: Audiences(identity.audiences.clone()),
            exp: identity.expires_at.seconds(),
            iat: identity.issued_at.map(|at| at.seconds()),
            jti: None,
            client_id: identity.client_id.clone(),
            scope,
            attp,
        })
    }

    /// The most that another issuer's token stands for.
    fn level_in(&self, identity: &VerifiedIdentity) -> Result<Level, Error> {
        Ok(
            match (self.source(&identity.source)?.roles, role_claim(identity)) {
                (RoleMode::Ignore, _) => Level::L4,
                (_, RoleClaim::Present(Some(level))) => level,
                _ => Level::L0,
            },
        )
    }

    async fn load_for_introspection(
        &self,
        agent_id: &str,
        own: Option<&AccessToken>,
    ) -> Result<Loaded, Error> {
        let unknown = || Error::identity("the agent is not enrolled");
        let home = self.directory.find(agent_id).await?.ok_or_else(unknown)?;
        let (spend, revocation) = (
            Agent::spend_key(agent_id),
            own.map(AccessToken::revocation_key),
        );
        let mut keys = Live::keys(&home.principal, agent_id);
        keys.push(spend.name().to_owned());
        keys.extend(revocation.iter().map(|key| key.name().to_owned()));
        let read = self.ledger.read(&home.principal, keys).await?;
        if let Some(key) = revocation
            && read.get(&key)?.is_some()
        {
            return Err(Error::identity("the token was revoked"));
        }
        Ok(Loaded {
            live: Live::from_snapshot(&read, &home.principal, agent_id)?.ok_or_else(unknown)?,
            spent_cents: read
                .get(&spend)?
                .map_or(0, |window| window.spent(self.clock.now())),
        })
    }

    /// The lesser of what the token says and what holds now, with the scopes in OAuth's form.
    fn live_claim(
        &self,
        loaded: &Loaded,
        level: Level,
        scopes: Option<&[String]>,
    ) -> Result<(LiveClaim, String), Error> {
        let (agent, policy) = (&loaded.live.agent, &self.settings.policy);
        let entitled = self.entitlement(agent)?;
        let cap = level.min(entitled.max_level);
        let scopes = scope::intersect(scopes.unwrap_or(entitled.scopes), entitled.scopes);
        let assessed = agent.standing.assess(self.clock.now(), policy);
        let claim = AttpClaim::new(
            assessed.level.min(cap),
            assessed.limit_level.min(cap),
            &scopes,
            policy,
        );
        let live = LiveClaim {
            trust_score: assessed.score,
            day_remaining: claim.day_limit.saturating_sub(loaded.spent_cents),
            claim,
        };
        Ok((live, scopes.join(" ")))
    }
}

fn check_audience(client: &Client, audiences: &[String]) -> Result<(), Error> {
    if client.owns_any(audiences) {
        Ok(())
    } else {
        Err(Error::identity(
            "the token is for none of this client's audiences",
        ))
    }
}
