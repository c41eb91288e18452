//! Releasing an agent id or a public key for reuse. Until an operator does so, each stays reserved
//! for whoever registered it first.

use serde::Serialize;
use serde_json::Value;

use super::RegistryService;
use super::keys::parse_public_key;
use crate::audit::{AuditEntryType, AuditEvent, SYSTEM_CHAIN};
use crate::clock::MINUTE_MS;
use crate::crypto::PublicKey;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent::Agent;
use crate::model::agent_keys::{AgentKeys, key_hash, key_owner_key, released_at_key};
use crate::model::agent_state::AgentState;
use crate::model::directory::AgentOwner;
use crate::model::manager::Manager;
use crate::model::principal::Principal;
use crate::model::released_id::{ReleasedId, TokenCutoff};
use crate::model::tombstone::{discard_tombstone, load_deleted_agent};
use crate::model::track_record::delete_demotion;
use crate::text::printable;
use crate::txn::Txn;

/// How long the former owner is blocked from enrolling a released id. This is far longer than a
/// request can wait between its directory lookup and its commit.
const FENCE_MS: i64 = MINUTE_MS;

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseRequest {
    pub by: Manager,
    pub reason: Option<String>,
    /// The operator accepts that a stop will not carry over to the next agent with this id or key.
    pub even_if_stopped: bool,
}

/// The previous holder of the released id or key.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Released)]
pub struct ReleaseResponse {
    agent_id: String,
    /// Absent for a key whose agent id has also been released.
    #[serde(skip_serializing_if = "Option::is_none")]
    principal_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ReleaseAuditEntry<'a> {
    #[serde(flatten)]
    request: &'a ReleaseRequest,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<&'a str>,
}

impl RegistryService {
    /// Releases the id of a deleted agent. The request can be retried after a failure at any step.
    pub async fn release_agent_id(
        &self,
        request: ReleaseRequest,
        id: &str,
    ) -> Result<ReleaseResponse, Error> {
        request.by.check_operator()?;
        let (id, owner) = self.agents.find_managed(&request.by, id).await?;
        let (principal, keys) = (&owner.principal, AgentState::keys(&owner.principal, &id));
        // Check first, so that a refusal does not wait for `begin_release`. The commit checks
        // again, because the agent may enrol again in the meantime.
        let check = |txn: &mut Txn<'_>| check_id_releasable(txn, &id, &request);
        self.transactions
            .dry_run(principal, keys.clone(), check)
            .await?;
        self.directory.begin_release(&id, &owner).await?;
        let (agent_id, former_owner) = (id.clone(), owner.clone());
        let purge =
            move |txn: &mut Txn<'_>| purge_deleted_agent(txn, &agent_id, &former_owner, &request);
        let ended = self.transactions.transact(principal, keys, purge).await?;
        self.directory.finish_release(&id, &owner, ended).await?;
        Ok(ReleaseResponse {
            agent_id: id.to_string(),
            principal_id: Some(owner.principal.to_string()),
            public_key_hash: None,
        })
    }

    /// Releases a public key that no longer authenticates the agent that registered it.
    pub async fn release_agent_key(
        &self,
        request: ReleaseRequest,
        key: &Value,
    ) -> Result<ReleaseResponse, Error> {
        request.by.check_operator()?;
        let key = parse_public_key(key)?;
        let hash = key_hash(key.spki());
        let holder = self.transactions.get(&hash, &key_owner_key(&hash)).await?;
        let holder = holder.ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                "publicKey: no agent has this key, so it is free",
            )
        })?;
        let owner = self.directory.find(&holder).await?;
        let principal = owner.map(|owner| owner.principal.clone());

        let (id, audited_hash, has_owner) = (holder.clone(), hash.clone(), principal.is_some());
        let chain = principal.as_deref().unwrap_or(SYSTEM_CHAIN);
        let audited = self.transactions.transact(chain, Vec::new(), move |txn| {
            if has_owner {
                check_key_releasable(txn, &id, &key, &request)?;
            }
            txn.audit(
                Some(&id),
                &request.audit_event(AuditEntryType::AgentKeyReleased, Some(&audited_hash)),
            )
        });
        audited.await?;

        let (id, freed_hash) = (holder.clone(), hash.clone());
        let freed = self.transactions.transact(&hash, Vec::new(), move |txn| {
            if txn
                .get(&key_owner_key(&freed_hash))?
                .is_some_and(|holder| *holder == id)
            {
                txn.delete(key_owner_key(&freed_hash));
                txn.put(released_at_key(&freed_hash), txn.now());
            }
            Ok(())
        });
        freed.await?;
        Ok(ReleaseResponse {
            agent_id: holder.to_string(),
            principal_id: principal.map(|id| id.to_string()),
            public_key_hash: Some(hash),
        })
    }
}

impl ReleaseRequest {
    fn audit_event<'a>(
        &'a self,
        entry_type: AuditEntryType,
        public_key_hash: Option<&'a str>,
    ) -> AuditEvent<ReleaseAuditEntry<'a>> {
        entry_type.with(ReleaseAuditEntry {
            request: self,
            public_key_hash,
        })
    }
}

/// Removes the state kept for a deleted agent, except what keeps its old tokens invalid.
fn purge_deleted_agent(
    txn: &mut Txn<'_>,
    id: &AgentId,
    former_owner: &AgentOwner,
    request: &ReleaseRequest,
) -> Result<TokenCutoff, Error> {
    check_id_releasable(txn, id, request)?;
    let mut released = txn.get_cloned(&ReleasedId::key(id))?.unwrap_or_default();
    if let Some(agent) = load_deleted_agent(txn, id)? {
        released
            .ended
            .merge(TokenCutoff::from_switch(&agent.switch));
    }
    released.fence = Some((former_owner.clone(), txn.now().plus_ms(FENCE_MS)));
    let ended = released.ended;
    txn.put(ReleasedId::key(id), released);
    discard_tombstone(txn, id);
    delete_demotion(txn, id);
    txn.audit(
        Some(id),
        &request.audit_event(AuditEntryType::AgentIdReleased, None),
    )?;
    txn.await_replica();
    Ok(ended)
}

fn check_id_releasable(
    txn: &mut Txn<'_>,
    id: &AgentId,
    request: &ReleaseRequest,
) -> Result<(), Error> {
    if txn.get(&Agent::key(id))?.is_some() {
        let hint = "an agent has this id; delete it first";
        return Err(Error::conflict(hint));
    }
    check_no_stop_is_lost(txn, id, request)
}

fn check_key_releasable(
    txn: &mut Txn<'_>,
    id: &AgentId,
    key: &PublicKey,
    request: &ReleaseRequest,
) -> Result<(), Error> {
    let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
    if keys.unretired_keys(txn.now()).any(|held| held.matches(key)) {
        let hint = format!(
            "the key still proves the agent '{}' of the principal '{}'; delete that agent first, or \
             give it another key with revokeOld",
            printable(id, 200),
            printable(txn.partition_key(), 200)
        );
        return Err(Error::conflict(hint));
    }
    check_no_stop_is_lost(txn, id, request)
}

/// Requires `even_if_stopped` if the agent or its principal is stopped. After a release, the agent
/// could evade the stop by using its id under another principal, or its key under another id.
fn check_no_stop_is_lost(
    txn: &mut Txn<'_>,
    id: &AgentId,
    request: &ReleaseRequest,
) -> Result<(), Error> {
    let agent = match txn.get_cloned(&Agent::key(id))? {
        Some(agent) => Some(agent),
        None => load_deleted_agent(txn, id)?,
    };
    let principal = txn
        .get(&Principal::key(&txn.principal_id()))?
        .unwrap_or_default();
    let stops = [
        ("the agent", agent.and_then(|agent| agent.switch.stop)),
        ("the principal of the agent", principal.switch.stop.clone()),
    ];
    match stops.into_iter().find_map(|(who, stop)| Some((who, stop?))) {
        Some((who, stop)) if !request.even_if_stopped => {
            let hint = format!(
                "{who} '{}' has been stopped since {}, and that stop will not hold for the next agent; \
                 to release all the same, send evenIfStopped (--even-if-stopped)",
                printable(id, 200),
                stop.at
            );
            Err(Error::conflict(hint))
        }
        _ => Ok(()),
    }
}
