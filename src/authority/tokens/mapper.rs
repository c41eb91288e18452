//! The `attp` claim for a token that another issuer signs, such as Keycloak with our mapper.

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

/// What an issuer says about the subject of one of its tokens.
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
    /// The token's other claims, for the issuer's `agent_claim`, `principal_claim`, `roles_claim`
    /// and `require`.
    #[schema(value_type = Option<Object>)]
    claims: Option<Value>,
    /// False to describe a token that exists already, which is neither audited nor counted.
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
    pub async fn mapped_claim(
        self: &Arc<Self>,
        client: Arc<Client>,
        vouched: MapperRequest,
    ) -> Result<MappedClaim, Error> {
        let Some(issuer) = &client.mapper_for else {
            let hint = "this client speaks for no issuer; set mapper_for in its [[clients]] entry";
            return Err(Error::new(ErrorKind::Forbidden, hint));
        };
        if vouched.subject.is_empty() {
            return Err(Error::invalid("subject: must not be empty"));
        }
        let (name, claims) = (vouched.name.as_deref(), vouched.claims.as_ref());
        let identity = self.verifier.identity_from_mapper(
            issuer,
            &vouched.subject,
            name,
            vouched.roles,
            claims,
        )?;
        let (agent_id, home) = (
            identity.agent_id.clone(),
            self.enrolment.find_or_claim_owner(&identity).await?,
        );
        let keys = AgentState::keys(&home.principal, &agent_id);

        let describing = vouched.issuing == Some(false);
        let iat = claims.and_then(|claims| claims.get("iat")?.as_u64());
        let iat = iat
            .and_then(|iat| u32::try_from(iat).ok())
            .filter(|_| describing);
        let issued_at = iat.map(|iat| Time::from_seconds(iat.into()));
        if describing {
            let read = self
                .transactions
                .read(&home.principal, keys.clone())
                .await?;
            if let Some(live) = AgentState::from_snapshot(&read, &home.principal, &agent_id)? {
                let attp = self.describe_existing_token(&identity, &live, issued_at)?;
                return Ok(MappedClaim {
                    agent_id: agent_id.to_string(),
                    attp,
                });
            }
        }

        let service = self.clone();
        let decided = self.transactions.transact(&home.principal, keys, move |txn| {
            let live = service.enrolment.load_or_enrol(txn, &identity)?;
            live.check_unstopped(issued_at)?;
            let admitted = service.enrolment.sync_roles_and_count_token(txn, &identity, live)?;
            let (scopes, policy) = (&service.sources.get(&identity.source)?.scopes, &service.policy);
            let entry = AuditEntryType::Claim.with(json!({"clientId": client.id, "scope": scopes.join(" "), "trustLevel": admitted.level}));
            txn.audit(Some(&identity.agent_id), &entry)?;
            Ok(AttpClaim::new(admitted.level, admitted.limit_level, scopes, policy))
        });
        let attp = decided.await?;
        Ok(MappedClaim {
            agent_id: agent_id.to_string(),
            attp,
        })
    }

    /// What a token that was issued at `issued_at` is worth now.
    fn describe_existing_token(
        &self,
        identity: &VerifiedIdentity,
        live: &AgentState,
        issued_at: Option<Time>,
    ) -> Result<AttpClaim, Error> {
        live.check_unstopped(issued_at)?;
        let scopes = self.sources.entitlement(&live.agent)?.scopes.to_vec();
        let mut worth =
            EffectivePrivileges::at_most(self.privileges.level_stated_by(identity)?, scopes);
        self.privileges
            .cap_at_agent(&mut worth, &live.agent, self.clock.now())?;
        Ok(worth.claim(&self.policy))
    }
}
