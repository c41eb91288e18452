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

/// The index of all agent ids in a partition.
pub const AGENT_INDEX: &str = "agents";

/// The state that every request about an agent needs. It is rewritten for each token issued, so
/// keep it small. Save it with `AgentRepository::save`, which also updates the search index.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Agent {
    /// The name of the identity source that enrolled the agent.
    pub source: String,
    pub name: Option<String>,
    pub enrolled_at: Time,
    /// The OAuth scopes of a registered agent. `None` for other agents, which get their source's.
    pub registered_scopes: Option<Vec<String>>,
    pub switch: KillSwitch,
    /// The state from which the trust score and level are computed.
    pub standing: TrustStanding,
    /// The rate-limit counter for tokens issued to the agent.
    pub tokens: MinuteCount,
    /// The latest `iat` among the agent's credentials, if it was in the future when we saw it
    /// because the issuer's clock is ahead. A stop must invalidate that credential too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued_ahead: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<String>,
    /// Whether the agent's code attestation comes from its source's `vouches_for_code` setting.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub code_vouched: bool,
    #[serde(default, skip_serializing_if = "ChallengeFailures::is_empty")]
    pub challenges: ChallengeFailures,
    /// Recent scores and decisions, for reports.
    #[serde(default)]
    pub trail: AgentActivity,
    /// The agent's principal, set only if the id belonged to an earlier agent and was released. The
    /// earlier principal may share this partition and still has decisions that name the id, so this
    /// tells the two apart.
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

    /// The name of the index of one principal's agent ids.
    pub fn principal_index_name(principal: &str) -> String {
        format!("{AGENT_INDEX}:{principal}")
    }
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

pub fn history_key(agent_id: &AgentId) -> Key<BehaviourHistory> {
    Key::new("history", agent_id)
}

pub fn not_enrolled() -> Error {
    Error::invalid_identity("the agent is not enrolled")
}

pub fn unknown_agent(agent_id: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("no agent has the id '{}'", printable(agent_id, 200)),
    )
}

/// Appends one audit entry for each change.
pub fn audit_trust_changes(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    changes: &[TrustChange],
) -> Result<(), Error> {
    changes.iter().try_for_each(|change| {
        txn.audit(Some(agent_id), &to_audit_event(change)?)
            .map(drop)
    })
}

/// Audits the changes in `effects`, and quarantines the agent if they require it. The caller saves
/// the agent.
pub fn apply_trust_effects(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
    effects: &TrustEffects,
    policy: &Policy,
) -> Result<(), Error> {
    audit_trust_changes(txn, id, &effects.changes)?;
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

/// Activates the agent's kill switch, freezes its score, and audits both. The caller saves the
/// agent.
pub fn stop_agent(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
    stop: Stop,
    policy: &Policy,
) -> Result<(), Error> {
    let changes = agent.standing.pause(txn.now(), policy);
    audit_trust_changes(txn, id, &changes)?;
    activate_and_audit(txn, Some(id), &mut agent.switch, stop)?;
    agent.switch.last_thrown_at = agent.switch.last_thrown_at.max(agent.issued_ahead);
    Ok(())
}

/// Converts a change to an audit event. A change serializes with a `type` member, for `attp
/// simulate`. That member is removed here, because the audit entry adds its own.
fn to_audit_event(change: &TrustChange) -> Result<AuditEvent, Error> {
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
