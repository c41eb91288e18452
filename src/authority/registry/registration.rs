//! Registering an agent (attp-01 section 3).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::keys::{Curve, NewAgentKey, key_taken_error};
use super::{REGISTRY_SOURCE, RegistryService, parse_jurisdiction};
use crate::authority::directory::{check_no_invisible_chars, lookalike_message};
use crate::authority::enrolment::enrol;
use crate::authority::sources::check_scopes;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::identity::check_agent_id;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{Agent, audit_trust_changes};
use crate::model::agent_keys::AgentKeys;
use crate::model::directory::AgentOwner;
use crate::model::manager::Manager;
use crate::model::principal::unknown_principal;
use crate::scope;
use crate::trust::Level;

const MAX_NAME_CHARS: usize = 200;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct NewAgent {
    /// A principal may omit this to register an agent of its own.
    principal_id: Option<String>,
    /// Generated if absent.
    agent_id: Option<String>,
    name: Option<String>,
    /// PEM text or a JWK: P-256 or Ed25519. With neither this nor `jwksUri`, a key is generated.
    public_key: Option<Value>,
    /// The URL of a JWK Set in which the agent publishes its own keys.
    jwks_uri: Option<String>,
    key_type: Option<Curve>,
    /// The actions that the agent may take. A trailing `*` matches any suffix.
    #[serde(default)]
    scope: Vec<String>,
    /// The initial trust level. Only an operator may set it.
    #[schema(value_type = Option<u8>, maximum = 4)]
    level: Option<Level>,
    jurisdiction: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Registered)]
pub struct RegistrationResponse {
    pub agent_id: String,
    #[schema(value_type = Object)]
    pub passport: Value,
    /// The generated private key, in PKCS#8 PEM. It is returned only once and never stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) private_key: Option<String>,
}

impl RegistryService {
    pub async fn register_agent(
        self: &Arc<Self>,
        by: Manager,
        request: NewAgent,
    ) -> Result<RegistrationResponse, Error> {
        let principal = self.resolve_principal(&by, request.principal_id).await?;
        if request.level.is_some() && !by.is_operator() {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "level: only an operator may give one",
            ));
        }
        check_scopes(&request.scope)
            .map_err(|problem| Error::invalid(format!("scope: {problem}")))?;
        if request
            .name
            .as_ref()
            .is_some_and(|name| name.chars().count() > MAX_NAME_CHARS)
        {
            return Err(Error::invalid(
                "name: longer than the limit of 200 characters",
            ));
        }
        let jurisdiction = request
            .jurisdiction
            .as_deref()
            .map(parse_jurisdiction)
            .transpose()?;
        let (key, private_key) = self.parse_or_generate_key(
            &by,
            request.public_key,
            request.jwks_uri,
            request.key_type,
        )?;
        let agent_id = self
            .claim_id_and_key(&by, request.agent_id, &principal, &key)
            .await?;

        let (service, id) = (self.clone(), agent_id.clone());
        let registered =
            self.transactions
                .transact(&principal, vec![Agent::key(&id).into_name()], move |txn| {
                    if txn.get(&Agent::key(&id))?.is_some() {
                        return Err(id_taken_error());
                    }
                    let mut agent = enrol(txn, &id, REGISTRY_SOURCE, None)?.agent;
                    check_reregistration(&agent, &request.scope, &jurisdiction, &by)?;
                    agent.name.clone_from(&request.name);
                    agent.jurisdiction.clone_from(&jurisdiction);
                    agent.registered_scopes = Some(request.scope.clone());
                    if let Some(level) = request.level {
                        let changes = agent.standing.grant(level, txn.now(), &service.policy);
                        audit_trust_changes(txn, &id, &changes)?;
                    }
                    let mut keys = AgentKeys::default();
                    key.install(&mut keys, txn.now());
                    let passport = service.issue_passport(txn, &id, &agent, keys, &by)?;
                    service.agents.save(txn, &id, agent)?;
                    Ok(passport)
                });
        Ok(RegistrationResponse {
            passport: registered.await?,
            agent_id: agent_id.to_string(),
            private_key,
        })
    }

    async fn resolve_principal(
        &self,
        by: &Manager,
        requested: Option<String>,
    ) -> Result<PrincipalId, Error> {
        let id = match (requested, by) {
            (Some(id), _) => PrincipalId::new(id),
            (None, Manager::Principal(own)) => own.clone(),
            (None, Manager::Operator(_)) => return Err(Error::invalid("principalId is missing")),
        };
        if self.principal_records.exists(&id).await? && by.can_access(&id) {
            Ok(id)
        } else {
            Err(unknown_principal(&id))
        }
    }

    /// Reserves the agent id and the key, and returns the id. Each step is idempotent, so the
    /// request can be retried after a later step fails. A retry without an `agentId` takes over the
    /// id that the key was first reserved for.
    async fn claim_id_and_key(
        &self,
        by: &Manager,
        requested_id: Option<String>,
        principal: &PrincipalId,
        key: &NewAgentKey,
    ) -> Result<AgentId, Error> {
        let id = requested_id
            .clone()
            .unwrap_or_else(|| format!("agent_{}", hex::encode(crypto::random::<12>())));
        check_agent_id(&id).map_err(|problem| Error::invalid(format!("agentId: {problem}")))?;
        let id = AgentId::new(id);
        let expected_owner = AgentOwner {
            principal: principal.to_owned(),
            source: REGISTRY_SOURCE.to_owned(),
        };
        match self.directory.find(&id).await? {
            None => self.check_new_id(by, &id).await?,
            Some(existing_owner)
                if *existing_owner != expected_owner
                    || self.is_enrolled(&id, &existing_owner).await? =>
            {
                return Err(id_taken_error());
            }
            Some(_) => {}
        }
        let key_holder = self.claim_key(key, &id).await?;
        if key_holder != id && requested_id.is_some() {
            return Err(key_taken_error());
        }
        let existing_owner = self
            .directory
            .claim(&key_holder, expected_owner.clone())
            .await?;
        if key_holder != id
            && (*existing_owner != expected_owner
                || self.is_enrolled(&key_holder, &existing_owner).await?)
        {
            return Err(key_taken_error());
        }
        if *existing_owner == expected_owner {
            Ok(key_holder)
        } else {
            Err(id_taken_error())
        }
    }

    async fn check_new_id(&self, by: &Manager, id: &AgentId) -> Result<(), Error> {
        check_no_invisible_chars("agent id", id)
            .map_err(|problem| Error::invalid(problem).with_hint_prefix("agentId"))?;
        if self.directory.has_lookalike_agent(id).await? {
            return Err(Error::conflict(lookalike_message("id")).with_hint_prefix("agentId"));
        }
        // The agent's id is the `client_id` of its tokens, so it could be mistaken for that client.
        if !by.is_operator() && self.callers.clients().any(|it| it.id == id.as_str()) {
            let hint = "agentId: a client has this id; choose another, or ask an operator";
            return Err(Error::conflict(hint));
        }
        Ok(())
    }

    async fn is_enrolled(&self, id: &AgentId, owner: &AgentOwner) -> Result<bool, Error> {
        Ok(self
            .transactions
            .get(&owner.principal, &Agent::key(id))
            .await?
            .is_some())
    }
}

/// Registering a deleted id again restores its level. That level was granted or earned under the
/// old scope and jurisdiction, so only an operator may widen the scope or change the jurisdiction.
fn check_reregistration(
    agent: &Agent,
    scopes: &[String],
    jurisdiction: &Option<String>,
    by: &Manager,
) -> Result<(), Error> {
    let Some(old_scopes) = agent
        .registered_scopes
        .as_ref()
        .filter(|_| !by.is_operator())
    else {
        return Ok(());
    };
    let problem = if !scopes.iter().all(|it| scope::covers(old_scopes, it)) {
        "scope: wider than"
    } else if *jurisdiction != agent.jurisdiction {
        "jurisdiction: not"
    } else {
        return Ok(());
    };
    let hint = format!(
        "{problem} that of the deleted agent with this id; ask an operator, or choose another id"
    );
    Err(Error::new(ErrorKind::Forbidden, hint))
}

fn id_taken_error() -> Error {
    Error::conflict("agentId: an agent with this id exists")
}
