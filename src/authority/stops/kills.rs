//! Stopping and reactivating one agent or a whole principal (attp-01 sections 7.1, 7.2 and 13.1).

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::StopService;
use crate::audit::AuditEntryType;
use crate::clock::{Clock, SECOND_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::stop_agent;
use crate::model::agent_keys::AgentKeys;
use crate::model::kill_switch::{KillSwitch, Stop, StopKind, activate_and_audit};
use crate::model::manager::Manager;
use crate::txn::Txn;

/// The state of one kill switch.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct StopStatus {
    pub id: String,
    pub stopped: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Stop>,
    #[serde(skip)]
    pub last_thrown_at: Option<Time>,
}

impl StopService {
    pub async fn kill_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.agents
            .update_even_if_deleted(&by.clone(), id, move |txn, id, agent, policy| {
                let stop = kill(&by, txn.now(), &reason);
                stop_agent(txn, id, agent, stop, policy)?;
                Ok(StopStatus::of(id, &agent.switch))
            })
            .await
            .inspect(|_| _ = self.kills.agents.inc())
    }

    /// A kill that also ends the passport, which reactivation does not bring back (section 13.1).
    pub async fn revoke_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.agents
            .update_even_if_deleted(&by.clone(), id, move |txn, id, agent, policy| {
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
        let lifted = self
            .agents
            .update_even_if_deleted(&caller, id, move |txn, id, agent, _| {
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
        wait_out_second_of(&self.clock, status.last_thrown_at).await;
        Ok(status)
    }

    pub async fn kill_principal(
        &self,
        by: Manager,
        id: PrincipalId,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.principal_records
            .update(&by.clone(), &id, move |txn, principal| {
                let stop = kill(&by, txn.now(), &reason);
                activate_and_audit(txn, None, &mut principal.switch, stop)?;
                Ok(StopStatus::of(txn.partition_key(), &principal.switch))
            })
            .await
            .inspect(|_| _ = self.kills.principals.inc())
    }

    pub async fn reactivate_principal(
        &self,
        by: Manager,
        id: PrincipalId,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        let caller = by.clone();
        let lifted = self
            .principal_records
            .update(&caller, &id, move |txn, principal| {
                lift(txn, None, &mut principal.switch, &by, &reason)?;
                Ok(StopStatus::of(txn.partition_key(), &principal.switch))
            });
        let status = lifted.await?;
        wait_out_second_of(&self.clock, status.last_thrown_at).await;
        Ok(status)
    }
}

/// Another issuer's token from the very second of a stop is dead. Holding back the answer to
/// a reactivation until that second is over makes every token fetched after it good.
pub async fn wait_out_second_of(clock: &Clock, stop: Option<Time>) {
    let over = Time::from_seconds(stop.unwrap_or_default().seconds() + 1);
    let wait_ms = over.ms_since(clock.now());
    if wait_ms > 0 {
        // Issuers read coarser clocks than ours, which can lag by a tick.
        let wait_ms = wait_ms.min(SECOND_MS) + 20;
        tokio::time::sleep(Duration::from_millis(wait_ms.cast_unsigned())).await;
    }
}

impl StopStatus {
    fn of(id: &str, switch: &KillSwitch) -> Self {
        Self {
            id: id.to_owned(),
            stopped: switch.stop.is_some(),
            stop: switch.stop.clone(),
            last_thrown_at: switch.last_thrown_at,
        }
    }
}

fn kill(by: &Manager, at: Time, reason: &Option<String>) -> Stop {
    Stop {
        kind: StopKind::Kill,
        by: Some(by.clone()),
        at,
        reason: reason.clone(),
    }
}

/// False when there was nothing to lift.
fn lift(
    txn: &mut Txn<'_>,
    agent_id: Option<&AgentId>,
    switch: &mut KillSwitch,
    by: &Manager,
    reason: &Option<String>,
) -> Result<bool, Error> {
    let Some(stop) = switch.stop.take() else {
        return Ok(false);
    };
    if !stop.yields_to(by) {
        return Err(Error::new(
            ErrorKind::Forbidden,
            "an operator made this stop, and only an operator can lift it",
        ));
    }
    audit_reactivation(txn, agent_id, by, reason).map(|()| true)
}

fn audit_reactivation(
    txn: &mut Txn<'_>,
    agent_id: Option<&AgentId>,
    by: &Manager,
    reason: &Option<String>,
) -> Result<(), Error> {
    txn.audit(
        agent_id,
        &AuditEntryType::Reactivate.with(json!({"by": by, "reason": reason})),
    )
    .map(drop)
}
