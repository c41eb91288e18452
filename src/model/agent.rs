//! The agent record, and the changes to it that several services make.

use serde::{Deserialize, Serialize};

use super::activity::AgentActivity;
use super::challenge::ChallengeFailures;
use super::kill_switch::{KillSwitch, Stop, StopKind, activate_and_audit};
use super::rate_count::MinuteCount;
use crate::audit::{AuditEntryType, AuditEvent};
use crate::clock::Time;
use crate::error::{Error, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::text::printable;
use crate::trust::{
    BehaviourHistory, Policy, SpendWindow, TrustChange, TrustEffects, TrustStanding,
};
use crate::txn::{Key, Txn};

/// Per partition: every agent id, and every principal id.
pub const AGENT_INDEX: &str = "agents";

/// What every request about an agent needs. It is rewritten for each token, so it stays small.
/// `Authority::save_agent` writes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Agent {
    pub source: String,
    pub name: Option<String>,
    pub enrolled_at: Time,
    /// Only a registered agent has scopes of its own. Others have those of their source.
    pub registered_scopes: Option<Vec<String>>,
    pub switch: KillSwitch,
    pub standing: TrustStanding,
    pub tokens: MinuteCount,
    /// The latest `iat` that was still in our future, as its issuer's clock is ahead. A stop must
    /// end that token too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued_ahead: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<String>,
    /// Its attestation comes from its source's `vouches_for_code`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub code_vouched: bool,
    #[serde(default, skip_serializing_if = "ChallengeFailures::is_empty")]
    pub challenges: ChallengeFailures,
    #[serde(default)]
    pub trail: AgentActivity,
    /// Its principal, if its id was released by an earlier agent. That one's principal may share the
    /// partition, and has decisions there that name the id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reissued_to: Option<PrincipalId>,
}

impl Agent {
    pub fn key(id: &AgentId) -> Key<Self> {
        Key::new("agent", id)
    }

    pub fn spend_key(id: &AgentId) -> Key<SpendWindow> {
        Key::new("spend", id)
    }

    /// The index of one principal's agents.
    pub fn index_of(principal: &str) -> String {
        format!("{AGENT_INDEX}:{principal}")
    }
}

pub fn not_enrolled() -> Error {
    Error::identity("the agent is not enrolled")
}

pub fn unknown_agent(agent_id: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("no agent has the id '{}'", printable(agent_id, 200)),
    )
}

pub fn audit_changes(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    changes: &[TrustChange],
) -> Result<(), Error> {
    changes.iter().try_for_each(|change| {
        txn.audit(Some(agent_id), &audit_event_of(change)?)
            .map(drop)
    })
}

/// A change serializes with its own `type`, which `attp simulate` prints.
fn audit_event_of(change: &TrustChange) -> Result<AuditEvent, Error> {
    let entry_type = match change {
        TrustChange::Grant { .. } => AuditEntryType::Grant,
        TrustChange::Ceiling { .. } => AuditEntryType::Ceiling,
        TrustChange::Level { .. } => AuditEntryType::Level,
        TrustChange::Attestation { .. } => AuditEntryType::Attestation,
        TrustChange::Approval => AuditEntryType::Approval,
        TrustChange::Penalty { .. } => AuditEntryType::Penalty,
        TrustChange::Anomaly(_) => AuditEntryType::Anomaly,
        TrustChange::Dismissal { .. } => AuditEntryType::Dismissal,
    };
    let mut fields = serde_json::to_value(change).map_err(Error::internal)?;
    if let Some(members) = fields.as_object_mut() {
        members.remove("type");
    }
    Ok(entry_type.with(fields))
}

pub fn new_agent(source: &str, now: Time) -> Agent {
    Agent {
        source: source.to_owned(),
        name: None,
        enrolled_at: now,
        registered_scopes: None,
        switch: KillSwitch::default(),
        standing: TrustStanding::new(now),
        tokens: MinuteCount::default(),
        issued_ahead: None,
        jurisdiction: None,
        code_vouched: false,
        challenges: ChallengeFailures::default(),
        trail: AgentActivity::default(),
        reissued_to: None,
    }
}

/// Audits what a penalty changed, and quarantines the agent if it calls for that.
pub fn apply_effects(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
    effects: &TrustEffects,
    policy: &Policy,
) -> Result<(), Error> {
    audit_changes(txn, id, &effects.changes)?;
    if effects.quarantine {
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

/// Stops an agent for any cause, freezes its score and audits that. The caller saves the agent.
pub fn stop_agent(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
    stop: Stop,
    policy: &Policy,
) -> Result<(), Error> {
    let changes = agent.standing.pause(txn.now(), policy);
    audit_changes(txn, id, &changes)?;
    activate_and_audit(txn, Some(id), &mut agent.switch, stop)?;
    agent.switch.last_thrown_at = agent.switch.last_thrown_at.max(agent.issued_ahead);
    Ok(())
}

pub fn history_key(agent_id: &AgentId) -> Key<BehaviourHistory> {
    Key::new("history", agent_id)
}
