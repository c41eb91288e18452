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
    /// A kill switch.
    #[derive(Clone, Debug, Default, Deserialize)]
    pub struct KillSwitch {
        pub stop: Option<Stop>,
        /// How often it has been thrown. Our tokens carry this, and end when it changes.
        pub count: u64,
        /// When it was last thrown. Other issuers' tokens from before then stay dead.
        pub last_thrown_at: Option<Time>,
    }
}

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
    /// A switch that is already thrown takes the newer stop, but an operator's hold stays theirs,
    /// and a revocation stays one.
    pub fn throw(&mut self, mut stop: Stop) {
        self.end_tokens(stop.at);
        if let Some(held) = &self.stop {
            let revoked = [held.kind, stop.kind].contains(&StopKind::Revoke);
            if held.is_by_operator() && !stop.is_by_operator() {
                stop = held.clone();
            }
            if revoked {
                stop.kind = StopKind::Revoke;
            }
        }
        self.stop = Some(stop);
    }

    /// Ends every token issued until `at`, ours and other issuers'.
    pub fn end_tokens(&mut self, at: Time) {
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
    /// Whether `by` may lift it.
    pub fn yields_to(&self, by: &Manager) -> bool {
        by.is_operator() || !self.is_by_operator()
    }

    /// Whether a kill by `by` would add something: an operator's keeps the principal from lifting it.
    pub fn is_outranked_by(&self, by: &Manager) -> bool {
        by.is_operator() && !self.is_by_operator()
    }
    pub fn is_by_operator(&self) -> bool {
        self.by.as_ref().is_some_and(Manager::is_operator)
    }
}

/// An entry with no agent is about the chain's own principal.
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
    switch.throw(stop);
    txn.await_replica();
    Ok(())
}
