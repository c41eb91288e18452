//! An operator frees an agent id or a public key, which otherwise stay with whoever came first.

use serde::Serialize;
use serde_json::Value;

use super::RegistryService;
use super::keys::public_key;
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
use crate::model::released_id::{EndedTokens, ReleasedId};
use crate::model::tombstone::{deleted_agent, discard_tombstone};
use crate::model::track_record::delete_demotion;
use crate::text::printable;
use crate::txn::Txn;

/// Far longer than a request can wait between looking up a home and its commit.
const FENCE_MS: i64 = MINUTE_MS;

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseRequest {
    pub by: Manager,
    pub reason: Option<String>,
    /// The operator knows that a stop will not follow the id or the key to its next agent.
    pub even_if_stopped: bool,
}

/// Who had what was released.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Released)]
pub struct ReleaseResponse {
    agent_id: String,
    /// Absent for a key whose agent's id has been released too.
    #[serde(skip_serializing_if = "Option::is_none")]
    principal_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ReleaseEntry<'a> {
    #[serde(flatten)]
    order: &'a ReleaseRequest,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<&'a str>,
}

impl RegistryService {
    /// Frees the id of a deleted agent. After a failure at any step, it can be asked again.
    pub async fn release_agent_id(
        &self,
        order: ReleaseRequest,
        id: &str,
    ) -> Result<ReleaseResponse, Error> {
        order.by.check_operator()?;
        let (id, home) = self.agents.find_managed(&order.by, id).await?;
        let (principal, keys) = (&home.principal, AgentState::keys(&home.principal, &id));
        // A refusal comes before the wait. The commit checks again, as the agent may return meanwhile.
        let check = |txn: &mut Txn<'_>| check_id_releasable(txn, &id, &order);
        self.transactions
            .dry_run(principal, keys.clone(), check)
            .await?;
        self.directory.begin_release(&id, &home).await?;
        let (queued_id, former) = (id.clone(), home.clone());
        let forget = move |txn: &mut Txn<'_>| forget_agent(txn, &queued_id, &former, &order);
        let ended = self.transactions.transact(principal, keys, forget).await?;
        self.directory.finish_release(&id, &home, ended).await?;
        Ok(ReleaseResponse {
            agent_id: id.to_string(),
            principal_id: Some(home.principal.to_string()),
            public_key_hash: None,
        })
    }

    /// Frees a public key that no longer proves the agent that registered it.
    pub async fn release_agent_key(
        &self,
        order: ReleaseRequest,
        key: &Value,
    ) -> Result<ReleaseResponse, Error> {
        order.by.check_operator()?;
        let key = public_key(key)?;
        let hash = key_hash(key.spki());
        let owner = self.transactions.get(&hash, &key_owner_key(&hash)).await?;
        let owner = owner.ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                "publicKey: no agent has this key, so it is free",
            )
        })?;
        let home = self.directory.find(&owner).await?;
        let principal = home.map(|home| home.principal.clone());

        let (id, audited_hash, has_home) = (owner.clone(), hash.clone(), principal.is_some());
        let chain = principal.as_deref().unwrap_or(SYSTEM_CHAIN);
        let audited = self.transactions.transact(chain, Vec::new(), move |txn| {
            if has_home {
                check_key_releasable(txn, &id, &key, &order)?;
            }
            txn.audit(
                Some(&id),
                &order.entry(AuditEntryType::AgentKeyReleased, Some(&audited_hash)),
            )
        });
        audited.await?;

        let (id, freed_hash) = (owner.clone(), hash.clone());
        let freed = self.transactions.transact(&hash, Vec::new(), move |txn| {
            if txn
                .get(&key_owner_key(&freed_hash))?
                .is_some_and(|owner| *owner == id)
            {
                txn.delete(key_owner_key(&freed_hash));
                txn.put(released_at_key(&freed_hash), txn.now());
            }
            Ok(())
        });
        freed.await?;
        Ok(ReleaseResponse {
            agent_id: owner.to_string(),
            principal_id: principal.map(|id| id.to_string()),
            public_key_hash: Some(hash),
        })
    }
}

impl ReleaseRequest {
    fn entry<'a>(
        &'a self,
        entry_type: AuditEntryType,
        public_key_hash: Option<&'a str>,
    ) -> AuditEvent<ReleaseEntry<'a>> {
        entry_type.with(ReleaseEntry {
            order: self,
            public_key_hash,
        })
    }
}

/// Drops all that waited for the deleted agent's return, but for what keeps its tokens dead.
fn forget_agent(
    txn: &mut Txn<'_>,
    id: &AgentId,
    former: &AgentOwner,
    order: &ReleaseRequest,
) -> Result<EndedTokens, Error> {
    check_id_releasable(txn, id, order)?;
    let mut released = txn.cloned(&ReleasedId::key(id))?.unwrap_or_default();
    if let Some(agent) = deleted_agent(txn, id)? {
        released.ended.extend(EndedTokens::by(&agent.switch));
    }
    released.fence = Some((former.clone(), txn.now().plus_ms(FENCE_MS)));
    let ended = released.ended;
    txn.put(ReleasedId::key(id), released);
    discard_tombstone(txn, id);
    delete_demotion(txn, id);
    txn.audit(
        Some(id),
        &order.entry(AuditEntryType::AgentIdReleased, None),
    )?;
    txn.await_replica();
    Ok(ended)
}

fn check_id_releasable(
    txn: &mut Txn<'_>,
    id: &AgentId,
    order: &ReleaseRequest,
) -> Result<(), Error> {
    if txn.get(&Agent::key(id))?.is_some() {
        let hint = "an agent has this id; delete it first";
        return Err(Error::conflict(hint));
    }
    check_no_stop_is_lost(txn, id, order)
}

fn check_key_releasable(
    txn: &mut Txn<'_>,
    id: &AgentId,
    key: &PublicKey,
    order: &ReleaseRequest,
) -> Result<(), Error> {
    let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
    if keys.held(txn.now()).any(|held| held.is(key)) {
        let hint = format!(
            "the key still proves the agent '{}' of the principal '{}'; delete that agent first, or \
             give it another key with revokeOld",
            printable(id, 200),
            printable(txn.partition_key(), 200)
        );
        return Err(Error::conflict(hint));
    }
    check_no_stop_is_lost(txn, id, order)
}

/// A stopped agent could come back under another principal with its id, or another id with its key.
fn check_no_stop_is_lost(
    txn: &mut Txn<'_>,
    id: &AgentId,
    order: &ReleaseRequest,
) -> Result<(), Error> {
    let agent = match txn.cloned(&Agent::key(id))? {
        Some(agent) => Some(agent),
        None => deleted_agent(txn, id)?,
    };
    let principal = txn
        .get(&Principal::key(&txn.principal_id()))?
        .unwrap_or_default();
    let stops = [
        ("the agent", agent.and_then(|agent| agent.switch.stop)),
        ("the principal of the agent", principal.switch.stop.clone()),
    ];
    match stops.into_iter().find_map(|(who, stop)| Some((who, stop?))) {
        Some((who, stop)) if !order.even_if_stopped => {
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
