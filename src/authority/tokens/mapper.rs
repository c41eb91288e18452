//! Builds the `attp` claim for a token that another issuer signs, such as Keycloak with our
//! protocol mapper.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::MapperService;
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::authority::privileges::{AttpClaim, EffectivePrivileges};
use crate::clock::Time;
use crate::error::{Error, ErrorKind};
use crate::identity::VerifiedIdentity;
use crate::model::agent_state::AgentState;

/// An issuer's description of the subject of one of its tokens.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Vouched)]
pub struct MapperRequest {
    /// The token's `sub`.
    subject: String,
    #[serde(default)]
    roles: Vec<String>,
    /// For display only.
    name: Option<String>,
    /// The token's other claims. The issuer's `agent_claim`, `principal_claim`, `roles_claim` and
    /// `require` settings are applied to them.
    #[schema(value_type = Option<Object>)]
    claims: Option<Value>,
    /// Set to false to describe a token that already exists. Such a request is neither audited nor
    /// counted against the rate limit.
    #[schema(default = true)]
    issuing: Option<bool>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct MappedClaim {
    agent_id: String,
    attp: AttpClaim,
}

impl MapperService {
    /// Returns the `attp` claim for the request's subject, and enrols the agent if it is new.
    pub async fn build_claim(
        self: &Arc<Self>,
        client: Arc<Client>,
        request: MapperRequest,
    ) -> Result<MappedClaim, Error> {
        let Some(issuer) = &client.mapper_for else {
            let hint = "this client speaks for no issuer; set mapper_for in its [[clients]] entry";
            return Err(Error::new(ErrorKind::Forbidden, hint));
        };
        if request.subject.is_empty() {
            return Err(Error::invalid("subject: must not be empty"));
        }
        let (name, claims) = (request.name.as_deref(), request.claims.as_ref());
        let identity = self.verifier.identity_from_mapper(
            issuer,
            &request.subject,
            name,
            request.roles,
            claims,
        )?;
        let (agent_id, owner) = (
            identity.agent_id.clone(),
            self.enrolment.find_or_claim_owner(&identity).await?,
        );
        let keys = AgentState::keys(&owner.principal, &agent_id);

        let describe_only = request.issuing == Some(false);
        let iat = claims.and_then(|claims| claims.get("iat")?.as_u64());
        let iat = iat
            .and_then(|iat| u32::try_from(iat).ok())
            .filter(|_| describe_only);
        let issued_at = iat.map(|iat| Time::from_seconds(iat.into()));
        if describe_only {
            let snapshot = self
                .transactions
                .read(&owner.principal, keys.clone())
                .await?;
            if let Some(state) = AgentState::from_snapshot(&snapshot, &owner.principal, &agent_id)?
            {
                let attp = self.describe_existing_token(&identity, &state, issued_at)?;
                return Ok(MappedClaim {
                    agent_id: agent_id.to_string(),
                    attp,
                });
            }
        }

        let service = self.clone();
        let committed = self.transactions.transact(&owner.principal, keys, move |txn| {
            let state = service.enrolment.load_or_enrol(txn, &identity)?;
            state.check_not_stopped(issued_at)?;
            let authorized = service.enrolment.sync_roles_and_count_token(txn, &identity, state)?;
            let (scopes, policy) = (&service.sources.get(&identity.source)?.scopes, &service.policy);
            let entry = AuditEntryType::Claim.with(json!({"clientId": client.id, "scope": scopes.join(" "), "trustLevel": authorized.level}));
            txn.audit(Some(&identity.agent_id), &entry)?;
            Ok(AttpClaim::new(authorized.level, authorized.limit_level, scopes, policy))
        });
        let attp = committed.await?;
        Ok(MappedClaim {
            agent_id: agent_id.to_string(),
            attp,
        })
    }

    /// The claim that currently applies to a token issued at `issued_at`.
    fn describe_existing_token(
        &self,
        identity: &VerifiedIdentity,
        state: &AgentState,
        issued_at: Option<Time>,
    ) -> Result<AttpClaim, Error> {
        state.check_not_stopped(issued_at)?;
        let scopes = self.sources.entitlement(&state.agent)?.scopes.to_vec();
        let mut privileges = EffectivePrivileges::at_most(
            self.privileges.foreign_token_level_cap(identity)?,
            scopes,
        );
        self.privileges
            .restrict_to_agent(&mut privileges, &state.agent, self.clock.now())?;
        Ok(privileges.to_claim(&self.policy))
    }
}
