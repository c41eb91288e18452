//! An operator frees an agent id or a public key, which otherwise stay with whoever came first.

use serde::Serialize;
use serde_json::Value;

use super::keys::{owner_key, public_key};
use crate::audit::SYSTEM_CHAIN;
use crate::authority::agent_keys::{AgentKeys, key_hash};
use crate::authority::deletion::{buried_agent, discard_tombstone};
use crate::authority::directory::Home;
use crate::authority::ledger::{Key, Txn};
use crate::authority::live::Live;
use crate::authority::records::{Agent, Principal};
use crate::authority::released_id::{EndedTokens, ReleasedId};
use crate::authority::{Authority, Error, Kind, Manager, track_records};
use crate::clock::{MINUTE_MS, Time};
use crate::crypto::PublicKey;
use crate::text::printable;

/// Far longer than a request can wait between looking up a home and its commit.
const FENCE_MS: i64 = MINUTE_MS;

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseOrder {
    pub by: Manager,
    pub reason: Option<String>,
    /// The operator knows that a stop will not follow the id or the key to its next agent.
    pub even_if_stopped: bool,
}

/// Who had what was released.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Released {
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
    r#type: &'static str,
    #[serde(flatten)]
    order: &'a ReleaseOrder,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<&'a str>,
}

impl Authority {
    /// Frees the id of a deleted agent. After a failure at any step, it can be asked again.
    pub async fn release_agent_id(&self, order: ReleaseOrder, id: &str) -> Result<Released, Error> {
        order.by.check_operator()?;
        let (id, home) = self.managed_agent(&order.by, id).await?;
        let (principal, keys) = (&home.principal, Live::keys(&home.principal, &id));
        // A refusal comes before the wait. The commit checks again, as the agent may return meanwhile.
        let check = |txn: &mut Txn<'_>| check_id_releasable(txn, &id, &order);
        self.ledger.rehearse(principal, keys.clone(), check).await?;
        self.directory.begin_release(&id, &home).await?;
        let (queued_id, former) = (id.clone(), home.clone());
        let forget = move |txn: &mut Txn<'_>| forget_agent(txn, &queued_id, &former, &order);
        let ended = self.ledger.transact(principal, keys, forget).await?;
        self.directory.finish_release(&id, &home, ended).await?;
        Ok(Released {
            agent_id: id,
            principal_id: Some(home.principal.clone()),
            public_key_hash: None,
        })
    }

    /// Frees a public key that no longer proves the agent that registered it.
    pub async fn release_agent_key(
        &self,
        order: ReleaseOrder,
        key: &Value,
    ) -> Result<Released, Error> {
        order.by.check_operator()?;
        let key = public_key(key)?;
        let hash = key_hash(key.spki());
        let owner = self.ledger.get(&hash, &owner_key(&hash)).await?;
        let owner = owner.ok_or_else(|| {
            Error::new(
                Kind::NotFound,
                "publicKey: no agent has this key, so it is free",
            )
        })?;
        let home = self.directory.find(&owner).await?;
        let principal = home.map(|home| home.principal.clone());

        let (id, audited_hash, has_home) = (owner.clone(), hash.clone(), principal.is_some());
        let chain = principal.as_deref().unwrap_or(SYSTEM_CHAIN);
        let audited = self.ledger.transact(chain, Vec::new(), move |txn| {
            if has_home {
                check_key_releasable(txn, &id, &key, &order)?;
            }
            txn.audit(
                Some(&id),
                &order.entry("agentKeyReleased", Some(&audited_hash)),
            )
        });
        audited.await?;

        let (id, freed_hash) = (owner.clone(), hash.clone());
        let freed = self.ledger.transact(&hash, Vec::new(), move |txn| {
            if txn
                .get(&owner_key(&freed_hash))?
                .is_some_and(|owner| *owner == id)
            {
                txn.delete(owner_key(&freed_hash));
                txn.put(released_at_key(&freed_hash), txn.now());
            }
            Ok(())
        });
        freed.await?;
        Ok(Released {
            agent_id: owner,
            principal_id: principal,
            public_key_hash: Some(hash),
        })
    }

    pub(in crate::authority) async fn was_key_released(
        &self,
        key: &PublicKey,
    ) -> Result<bool, Error> {
        let hash = key_hash(key.spki());
        Ok(self
            .ledger
            .get(&hash, &released_at_key(&hash))
            .await?
            .is_some())
    }
}

impl ReleaseOrder {
    fn entry<'a>(
        &'a self,
        r#type: &'static str,
        public_key_hash: Option<&'a str>,
    ) -> ReleaseEntry<'a> {
        ReleaseEntry {
            r#type,
            order: self,
            public_key_hash,
        }
    }
}

/// Drops all that waited for the deleted agent's return, but for what keeps its tokens dead.
fn forget_agent(
    txn: &mut Txn<'_>,
    id: &str,
    former: &Home,
    order: &ReleaseOrder,
) -> Result<EndedTokens, Error> {
    check_id_releasable(txn, id, order)?;
    let mut released = txn.cloned(&ReleasedId::key(id))?.unwrap_or_default();
    if let Some(agent) = buried_agent(txn, id)? {
        released.ended.extend(EndedTokens::by(&agent.switch));
    }
    released.fence = Some((former.clone(), txn.now().plus_ms(FENCE_MS)));
    let ended = released.ended;
    txn.put(ReleasedId::key(id), released);
    discard_tombstone(txn, id);
    track_records::forget_demotion(txn, id);
    txn.audit(Some(id), &order.entry("agentIdReleased", None))?;
    txn.await_replica();
    Ok(ended)
}

fn check_id_releasable(txn: &mut Txn<'_>, id: &str, order: &ReleaseOrder) -> Result<(), Error> {
    if txn.get(&Agent::key(id))?.is_some() {
        let hint = "an agent has this id; delete it first";
        return Err(Error::new(Kind::Conflict, hint));
    }
    check_no_stop_is_lost(txn, id, order)
}

fn check_key_releasable(
    txn: &mut Txn<'_>,
    id: &str,
    key: &PublicKey,
    order: &ReleaseOrder,
) -> Result<(), Error> {
    let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
    if keys.held(txn.now()).any(|held| held.is(key)) {
        let hint = format!(
            "the key still proves the agent '{}' of the principal '{}'; delete that agent first, or \
             give it another key with revokeOld",
            printable(id, 200),
            printable(txn.scope(), 200)
        );
        return Err(Error::new(Kind::Conflict, hint));
    }
    check_no_stop_is_lost(txn, id, order)
}

/// A stopped agent could come back under another principal with its id, or another id with its key.
fn check_no_stop_is_lost(txn: &mut Txn<'_>, id: &str, order: &ReleaseOrder) -> Result<(), Error> {
    let agent = match txn.cloned(&Agent::key(id))? {
        Some(agent) => Some(agent),
        None => buried_agent(txn, id)?,
    };
    let principal = txn.get(&Principal::key(txn.scope()))?.unwrap_or_default();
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
            Err(Error::new(Kind::Conflict, hint))
        }
        _ => Ok(()),
    }
}

fn released_at_key(key_hash: &str) -> Key<Time> {
    Key::new("key-released", key_hash)
}
