//! Stopping and reactivating one agent or a whole principal (attp-01 sections 7.1, 7.2 and 13.1).

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::agent_keys::AgentKeys;
use super::enrol::audit_changes;
use super::ledger::Txn;
use super::records::{Agent, Stop, StopKind, Switch};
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
