//! Stopping and reactivating one agent or a whole principal (attp-01 sections 7.1, 7.2 and 13.1).

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::agent_keys::AgentKeys;
use super::deletion::even_if_deleted;
use super::directory::{unknown_agent, unknown_principal};
use super::enrol::{audit_changes, principal_or_new};
use super::ledger::Txn;
use super::records::{Agent, Principal, Stop, StopKind, Switch};
use super::{Authority, Error, Kind, Manager};
use crate::clock::{SECOND_MS, Time};
use crate::trust::{Effects, Policy};

/// The state of one kill switch.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct StopStatus {
    pub id: String,
    pub stopped: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Stop>,
    #[serde(skip)]
    last_thrown_at: Option<Time>,
}

impl Authority {
    pub async fn kill_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.change_even_deleted(&by.clone(), id, move |txn, id, agent, policy| {
            let stop = kill(&by, txn.now(), &reason);
            stop_agent(txn, id, agent, stop, policy)?;
            Ok(StopStatus::of(id, &agent.switch))
        })
        .await
        .inspect(|_| _ = super::COUNTS.agent_kills.inc())
    }

    /// A kill that also ends the passport, which reactivation does not bring back (section 13.1).
    pub async fn revoke_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.change_even_deleted(&by.clone(), id, move |txn, id, agent, policy| {
            if let Some(mut keys) = txn.cloned(&AgentKeys::key(id))? {
                keys.passport = None;
                txn.put(AgentKeys::key(id), keys);
            }
            let stop = Stop {
                kind: StopKind::Revoke,
                by: Some(by.clone()),
                at: txn.now(),
                reason: reason.clone(),
            };
            stop_agent(txn, id, agent, stop, policy)?;
            Ok(StopStatus::of(id, &agent.switch))
        })
        .await
    }

    pub async fn reactivate_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        let caller = by.clone();
        let lifted = self.change_even_deleted(&caller, id, move |txn, id, agent, _| {
            let suspended = !std::mem::take(&mut agent.challenges)
                .suspended_at
                .is_empty();
            if lift(txn, Some(id), &mut agent.switch, &by, &reason)? {
                agent.standing.resume(txn.now());
            } else if suspended {
                audit_reactivation(txn, Some(id), &by, &reason)?;
            }
            Ok(StopStatus::of(id, &agent.switch))
        });
        let status = lifted.await?;
        self.outlast_second_of(status.last_thrown_at).await;
        Ok(status)
    }

    pub async fn kill_principal(
        &self,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.change_principal(&by.clone(), &id, move |txn, principal| {
            let stop = kill(&by, txn.now(), &reason);
            throw(txn, None, &mut principal.switch, stop)?;
            Ok(StopStatus::of(txn.scope(), &principal.switch))
        })
        .await
        .inspect(|_| _ = super::COUNTS.principal_kills.inc())
    }

    pub async fn reactivate_principal(
        &self,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        let caller = by.clone();
        let lifted = self.change_principal(&caller, &id, move |txn, principal| {
            lift(txn, None, &mut principal.switch, &by, &reason)?;
            Ok(StopStatus::of(txn.scope(), &principal.switch))
        });
        let status = lifted.await?;
        self.outlast_second_of(status.last_thrown_at).await;
        Ok(status)
    }

    /// Audits what a penalty changed, and quarantines the agent if it calls for that.
    pub(super) fn apply_effects(
        &self,
        txn: &mut Txn<'_>,
        id: &str,
        agent: &mut Agent,
        effects: &Effects,
    ) -> Result<(), Error> {
        audit_changes(txn, id, &effects.changes)?;
        if effects.quarantine {
            let policy = &self.settings.policy;
            let reason = Some(format!("its score fell below {}", policy.quarantine_below));
            let stop = Stop {
                kind: StopKind::Quarantine,
                by: None,
                at: txn.now(),
                reason,
            };
            stop_agent(txn, id, agent, stop, policy)?;
        }
        Ok(())
    }

    /// Changes an agent that `by` reaches, in one transaction. `id` may be a pseudonym.
    pub(super) async fn change_agent<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.change(by, id, false, change).await
    }

    /// A deleted agent can enrol again, so its switch must stay within reach.
    pub(super) async fn change_even_deleted<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.change(by, id, true, change).await
    }

    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        deleted_too: bool,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let id = self.real_id(&id);
        let home = self.managed_home(by, &id).await?;
        let (authority, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let changed = self
            .ledger
            .transact_first(&home.principal, keys, move |txn| {
                even_if_deleted(txn, deleted_too.then_some(&id).as_slice(), |txn| {
                    let mut agent = txn
                        .cloned(&Agent::key(&id))?
                        .ok_or_else(|| unknown_agent(&id))?;
                    let result = change(txn, &id, &mut agent, &authority.settings.policy)?;
                    authority.save_agent(txn, &id, agent)?;
                    Ok(result)
                })
            });
        changed.await
    }

    /// Changes a principal that `by` reaches. One that the configuration names exists even before
    /// its first agent, so that it can be stopped in advance.
    pub(super) async fn change_principal<T: Send + 'static>(
        &self,
        by: &Manager,
        id: &str,
        change: impl Fn(&mut Txn<'_>, &mut Principal) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !by.reaches(id) {
            return Err(unknown_principal(id));
        }
        let configured = self.source_naming(id).is_some();
        let changed =
            self.ledger
                .transact_first(id, vec![Principal::key(id).into_name()], move |txn| {
                    let key = Principal::key(txn.scope());
                    if !configured && txn.get(&key)?.is_none() {
                        return Err(unknown_principal(txn.scope()));
                    }
                    let mut principal = principal_or_new(txn)?;
                    let result = change(txn, &mut principal)?;
                    txn.put(key, principal);
                    Ok(result)
                });
        changed.await
    }

    /// Another issuer's token from the very second of a stop is dead. Holding back the answer to
    /// a reactivation until that second is over makes every token fetched after it good.
    pub(super) async fn outlast_second_of(&self, stop: Option<Time>) {
        let over = Time::from_seconds(stop.unwrap_or_default().seconds() + 1);
        let wait_ms = over.ms_since(self.clock.now());
        if wait_ms > 0 {
            // Issuers read coarser clocks than ours, which can lag by a tick.
            let wait_ms = wait_ms.min(SECOND_MS) + 20;
            tokio::time::sleep(Duration::from_millis(wait_ms.cast_unsigned())).await;
        }
    }
}

impl StopStatus {
    fn of(id: &str, switch: &Switch) -> Self {
        Self {
            id: id.to_owned(),
            stopped: switch.stop.is_some(),
            stop: switch.stop.clone(),
            last_thrown_at: switch.last_thrown_at,
        }
    }
}

/// Stops an agent for any cause, freezes its score and audits that. The caller saves the agent.
pub(super) fn stop_agent(
    txn: &mut Txn<'_>,
    id: &str,
    agent: &mut Agent,
    stop: Stop,
    policy: &Policy,
) -> Result<(), Error> {
    let changes = agent.standing.pause(txn.now(), policy);
    audit_changes(txn, id, &changes)?;
    throw(txn, Some(id), &mut agent.switch, stop)?;
    agent.switch.last_thrown_at = agent.switch.last_thrown_at.max(agent.issued_ahead);
    Ok(())
}

fn kill(by: &Manager, at: Time, reason: &Option<String>) -> Stop {
    Stop {
        kind: StopKind::Kill,
        by: Some(by.clone()),
        at,
        reason: reason.clone(),
    }
}

/// An entry with no agent is about the chain's own principal.
fn throw(
    txn: &mut Txn<'_>,
    agent_id: Option<&str>,
    switch: &mut Switch,
    stop: Stop,
) -> Result<(), Error> {
    txn.audit(
        agent_id,
        &json!({"type": stop.kind, "by": stop.by, "reason": stop.reason}),
    )?;
    switch.throw(stop);
    txn.await_replica();
    Ok(())
}

/// False when there was nothing to lift.
fn lift(
    txn: &mut Txn<'_>,
    agent_id: Option<&str>,
    switch: &mut Switch,
    by: &Manager,
    reason: &Option<String>,
) -> Result<bool, Error> {
    let Some(stop) = switch.stop.take() else {
        return Ok(false);
    };
    if !stop.yields_to(by) {
        return Err(Error::new(
            Kind::Forbidden,
            "an operator made this stop, and only an operator can lift it",
        ));
    }
    audit_reactivation(txn, agent_id, by, reason).map(|()| true)
}

fn audit_reactivation(
    txn: &mut Txn<'_>,
    agent_id: Option<&str>,
    by: &Manager,
    reason: &Option<String>,
) -> Result<(), Error> {
    txn.audit(
        agent_id,
        &json!({"type": "reactivate", "by": by, "reason": reason}),
    )
    .map(drop)
}
