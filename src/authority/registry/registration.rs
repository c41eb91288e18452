//! Registering an agent (attp-01 section 3).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::keys::{Curve, NewKey, key_taken};
use super::{REGISTRY_SOURCE, RegistryService, country};
use crate::authority::directory::{check_visible, lookalike};
use crate::authority::enrolment::enrol;
use crate::authority::sources::check_scopes;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::identity::check_agent_id;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{Agent, audit_changes};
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
    /// A principal may leave out its own.
    principal_id: Option<String>,
    /// Made up when absent.
    agent_id: Option<String>,
    name: Option<String>,
    /// PEM text or a JWK: P-256 or Ed25519. With neither this nor `jwksUri`, a key is generated.
    public_key: Option<Value>,
    /// Where the agent publishes its own keys.
    jwks_uri: Option<String>,
    key_type: Option<Curve>,
    /// The actions that it may take; a trailing `*` matches any ending.
    #[serde(default)]
    scope: Vec<String>,
    /// Only an operator may give one.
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
    /// A generated key, in PKCS#8 PEM. It is shown this once and never stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) private_key: Option<String>,
}

impl RegistryService {
    pub async fn register_agent(
        self: &Arc<Self>,
        by: Manager,
        new: NewAgent,
    ) -> Result<RegistrationResponse, Error> {
        let principal = self
            .principal_to_register_under(&by, new.principal_id)
            .await?;
        if new.level.is_some() && !by.is_operator() {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "level: only an operator may give one",
            ));
        }
        check_scopes(&new.scope).map_err(|problem| Error::invalid(format!("scope: {problem}")))?;
        if new
            .name
            .as_ref()
            .is_some_and(|name| name.chars().count() > MAX_NAME_CHARS)
        {
            return Err(Error::invalid(
                "name: longer than the limit of 200 characters",
            ));
        }
        let jurisdiction = new.jurisdiction.as_deref().map(country).transpose()?;
        let (key, private_key) = self.new_key(&by, new.public_key, new.jwks_uri, new.key_type)?;
        let agent_id = self.claim_id(&by, new.agent_id, &principal, &key).await?;

        let (service, id) = (self.clone(), agent_id.clone());
        let registered =
            self.transactions
                .transact(&principal, vec![Agent::key(&id).into_name()], move |txn| {
                    if txn.get(&Agent::key(&id))?.is_some() {
                        return Err(id_taken());
                    }
                    let mut agent = enrol(txn, &id, REGISTRY_SOURCE, None)?.agent;
                    check_inherited_bounds(&agent, &new.scope, &jurisdiction, &by)?;
                    agent.name.clone_from(&new.name);
                    agent.jurisdiction.clone_from(&jurisdiction);
                    agent.registered_scopes = Some(new.scope.clone());
                    if let Some(level) = new.level {
                        let changes = agent.standing.grant(level, txn.now(), &service.policy);
                        audit_changes(txn, &id, &changes)?;
                    }
                    let mut keys = AgentKeys::default();
                    key.install(&mut keys, txn.now());
                    let passport = service.issue_passport(txn, (&id, &agent), keys, &by)?;
                    service.agents.save(txn, &id, agent)?;
                    Ok(passport)
                });
        Ok(RegistrationResponse {
            passport: registered.await?,
            agent_id: agent_id.to_string(),
            private_key,
        })
    }

    async fn principal_to_register_under(
        &self,
        by: &Manager,
        named: Option<String>,
    ) -> Result<PrincipalId, Error> {
        let id = match (named, by) {
            (Some(id), _) => PrincipalId::new(id),
            (None, Manager::Principal(own)) => own.clone(),
            (None, Manager::Operator(_)) => return Err(Error::invalid("principalId is missing")),
        };
        if self.principal_records.exists(&id).await? && by.reaches(&id) {
            Ok(id)
        } else {
            Err(unknown_principal(&id))
        }
    }

    /// Claims the id and the key. Each step can be repeated after a failure of a later one.
    async fn claim_id(
        &self,
        by: &Manager,
        given: Option<String>,
        principal: &PrincipalId,
        key: &NewKey,
    ) -> Result<AgentId, Error> {
        let id = given
            .clone()
            .unwrap_or_else(|| format!("agent_{}", hex::encode(crypto::random::<12>())));
        check_agent_id(&id).map_err(|problem| Error::invalid(format!("agentId: {problem}")))?;
        let id = AgentId::new(id);
        let wanted = AgentOwner {
            principal: principal.to_owned(),
            source: REGISTRY_SOURCE.to_owned(),
        };
        match self.directory.find(&id).await? {
            None => self.check_new_id(by, &id).await?,
            Some(home) if *home != wanted || self.is_enrolled(&id, &home).await? => {
                return Err(id_taken());
            }
            Some(_) => {}
        }
        let owner = self.claim_key(key, &id).await?;
        if owner != id && given.is_some() {
            return Err(key_taken());
        }
        let home = self.directory.claim(&owner, wanted.clone()).await?;
        if owner != id && (*home != wanted || self.is_enrolled(&owner, &home).await?) {
            return Err(key_taken());
        }
        if *home == wanted {
            Ok(owner)
        } else {
            Err(id_taken())
        }
    }

    async fn check_new_id(&self, by: &Manager, id: &AgentId) -> Result<(), Error> {
        check_visible("agent id", id)
            .map_err(|problem| Error::invalid(problem).about("agentId"))?;
        if self.directory.has_lookalike_agent(id).await? {
            return Err(Error::conflict(lookalike("id")).about("agentId"));
        }
        // The agent's id becomes the `client_id` of its tokens, which would read as that client's.
        if !by.is_operator() && self.callers.clients().any(|it| it.id == id.as_str()) {
            let hint = "agentId: a client has this id; choose another, or ask an operator";
            return Err(Error::conflict(hint));
        }
        Ok(())
    }

    async fn is_enrolled(&self, id: &AgentId, home: &AgentOwner) -> Result<bool, Error> {
        Ok(self
            .transactions
            .get(&home.principal, &Agent::key(id))
            .await?
            .is_some())
    }
}

/// An id that was deleted brings back its level, which was given or earned within its old bounds.
fn check_inherited_bounds(
    agent: &Agent,
    scopes: &[String],
    jurisdiction: &Option<String>,
    by: &Manager,
) -> Result<(), Error> {
    let Some(old) = agent
        .registered_scopes
        .as_ref()
        .filter(|_| !by.is_operator())
    else {
        return Ok(());
    };
    let problem = if !scopes.iter().all(|it| scope::covers(old, it)) {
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

fn id_taken() -> Error {
    Error::conflict("agentId: an agent with this id exists")
}
