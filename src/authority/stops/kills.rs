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
                let stop = kill_stop(&by, txn.now(), &reason);
                stop_agent(txn, id, agent, stop, policy)?;
                Ok(StopStatus::from_switch(id, &agent.switch))
            })
            .await
            .inspect(|_| _ = self.kills.agents.inc())
    }

    /// Kills the agent and revokes its passport. Reactivation does not restore the passport
    /// (attp-01 section 13.1).
    pub async fn revoke_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.agents
            .update_even_if_deleted(&by.clone(), id, move |txn, id, agent, policy| {
                if let Some(mut keys) = txn.get_cloned(&AgentKeys::key(id))? {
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
                Ok(StopStatus::from_switch(id, &agent.switch))
            })
            .await
    }

    /// Lifts the agent's stop, and any suspensions for failed challenges.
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
                let was_suspended = !std::mem::take(&mut agent.challenges)
                    .suspended_at
                    .is_empty();
                if lift_stop(txn, Some(id), &mut agent.switch, &by, &reason)? {
                    agent.standing.resume(txn.now());
                } else if was_suspended {
                    audit_reactivation(txn, Some(id), &by, &reason)?;
                }
                Ok(StopStatus::from_switch(id, &agent.switch))
            });
        let status = lifted.await?;
        wait_for_next_second(&self.clock, status.last_thrown_at).await;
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
                let stop = kill_stop(&by, txn.now(), &reason);
                activate_and_audit(txn, None, &mut principal.switch, stop)?;
                Ok(StopStatus::from_switch(
                    txn.partition_key(),
                    &principal.switch,
                ))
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
                lift_stop(txn, None, &mut principal.switch, &by, &reason)?;
                Ok(StopStatus::from_switch(
                    txn.partition_key(),
                    &principal.switch,
                ))
            });
        let status = lifted.await?;
        wait_for_next_second(&self.clock, status.last_thrown_at).await;
        Ok(status)
    }
}

/// Waits until the second that contains `stopped_at` has passed.
///
/// `iat` has a resolution of one second, so another issuer's token from the same second as a stop
/// is refused. Delaying the response to a reactivation ensures that any token fetched after the
/// response is accepted.
pub async fn wait_for_next_second(clock: &Clock, stopped_at: Option<Time>) {
    let next_second = Time::from_seconds(stopped_at.unwrap_or_default().seconds() + 1);
    let wait_ms = next_second.ms_since(clock.now());
    if wait_ms > 0 {
        // Add a margin, because an issuer's clock may be coarser than ours and lag by a tick.
        let wait_ms = wait_ms.min(SECOND_MS) + 20;
        tokio::time::sleep(Duration::from_millis(wait_ms.cast_unsigned())).await;
    }
}

impl StopStatus {
    fn from_switch(id: &str, switch: &KillSwitch) -> Self {
        Self {
            id: id.to_owned(),
            stopped: switch.stop.is_some(),
            stop: switch.stop.clone(),
            last_thrown_at: switch.last_thrown_at,
        }
    }
}

fn kill_stop(by: &Manager, at: Time, reason: &Option<String>) -> Stop {
    Stop {
        kind: StopKind::Kill,
        by: Some(by.clone()),
        at,
        reason: reason.clone(),
    }
}

/// Lifts and audits the stop, if `by` is allowed to. Returns false if there was no stop.
fn lift_stop(
    txn: &mut Txn<'_>,
    agent_id: Option<&AgentId>,
    switch: &mut KillSwitch,
    by: &Manager,
    reason: &Option<String>,
) -> Result<bool, Error> {
    let Some(stop) = switch.stop.take() else {
        return Ok(false);
    };
    if !stop.can_be_lifted_by(by) {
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
