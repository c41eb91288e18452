//! The kill switch that an agent, a principal and the freeze each have.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::manager::Manager;
use crate::array_form::array_form;
use crate::audit::AuditEntryType;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::Txn;

array_form! {
    /// Stops agents while it is active, and keeps their earlier tokens invalid afterwards.
    #[derive(Clone, Debug, Default, Deserialize)]
    pub struct KillSwitch {
        /// The stop in force. `None` if the switch was never activated or has been lifted.
        pub stop: Option<Stop>,
        /// How many times the switch has been activated or has invalidated tokens. Our tokens carry
        /// this number, and become invalid when it changes.
        pub count: u64,
        /// When `count` last rose. Other issuers' tokens issued up to then stay invalid, even after
        /// the stop is lifted.
        pub last_thrown_at: Option<Time>,
    }
}

/// Who activated a kill switch, when and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Stop {
    pub kind: StopKind,
    /// Absent when the authority itself stopped the agent.
    pub by: Option<Manager>,
    #[schema(value_type = String, format = DateTime)]
    pub at: Time,
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum StopKind {
    Kill,
    Quarantine,
    Revoke,
    Freeze,
}

impl KillSwitch {
    /// Activates the switch and invalidates earlier tokens. If it is already active, the new stop
    /// replaces the old one, with two exceptions: only an operator's stop replaces an operator's,
    /// and the kind is `Revoke` if either stop's is.
    pub fn activate(&mut self, mut stop: Stop) {
        self.invalidate_tokens(stop.at);
        if let Some(existing) = &self.stop {
            let revoked = [existing.kind, stop.kind].contains(&StopKind::Revoke);
            if existing.is_by_operator() && !stop.is_by_operator() {
                stop = existing.clone();
            }
            if revoked {
                stop.kind = StopKind::Revoke;
            }
        }
        self.stop = Some(stop);
    }

    /// Invalidates every token issued up to `at`, both ours and other issuers'.
    pub fn invalidate_tokens(&mut self, at: Time) {
        self.count += 1;
        self.last_thrown_at = self.last_thrown_at.max(Some(at));
    }
}

impl StopKind {
    fn audit_entry_type(self) -> AuditEntryType {
        match self {
            Self::Kill => AuditEntryType::Kill,
            Self::Quarantine => AuditEntryType::Quarantine,
            Self::Revoke => AuditEntryType::Revoke,
            Self::Freeze => AuditEntryType::Freeze,
        }
    }
}

impl Stop {
    /// Only an operator may lift an operator's stop.
    pub fn can_be_lifted_by(&self, by: &Manager) -> bool {
        by.is_operator() || !self.is_by_operator()
    }

    /// Whether a kill by `by` would strengthen this stop. An operator's kill does, because the
    /// principal cannot lift it.
    pub fn is_outranked_by(&self, by: &Manager) -> bool {
        by.is_operator() && !self.is_by_operator()
    }

    pub fn is_by_operator(&self) -> bool {
        self.by.as_ref().is_some_and(Manager::is_operator)
    }
}

/// Activates `switch`, audits the stop, and makes the commit wait for a replica of the store. With
/// no `agent_id`, the audit entry is about the chain's own principal.
pub fn activate_and_audit(
    txn: &mut Txn<'_>,
    agent_id: Option<&AgentId>,
    switch: &mut KillSwitch,
    stop: Stop,
) -> Result<(), Error> {
    txn.audit(
        agent_id,
        &stop
            .kind
            .audit_entry_type()
            .with(json!({"by": stop.by, "reason": stop.reason})),
    )?;
    switch.activate(stop);
    txn.await_replica();
    Ok(())
}
