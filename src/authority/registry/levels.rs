//! Manual changes to an agent's trust level: an operator's grant, and approval for L4.

use std::sync::Arc;

use serde_json::json;

use super::RegistryService;
use super::agent_view::AgentView;
use crate::audit::AuditEntryType;
use crate::error::Error;
use crate::model::agent::audit_trust_changes;
use crate::model::manager::Manager;
use crate::trust::Level;

impl RegistryService {
    /// Sets the level, up or down, and clears penalties. Operators only.
    pub async fn grant_level(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        level: Level,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        by.check_operator()?;
        let event = AuditEntryType::GrantRequested
            .with(json!({"level": level, "by": by, "reason": reason}));
        let granted = self
            .agents
            .update(by, id.clone(), move |txn, id, agent, policy| {
                txn.audit(Some(id), &event)?;
                let changes = agent.standing.grant(level, txn.now(), policy);
                audit_trust_changes(txn, id, &changes)
            });
        granted.await?;
        self.agent_view(by, &id).await
    }

    /// Gives the approval that promotion to L4 requires (attp-01 section 5.7).
    pub async fn approve_l4_promotion(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        let event = AuditEntryType::ApprovalRequested.with(json!({"by": by, "reason": reason}));
        let approved = self
            .agents
            .update(by, id.clone(), move |txn, id, agent, policy| {
                txn.audit(Some(id), &event)?;
                let changes = agent.standing.approve_l4(txn.now(), policy);
                audit_trust_changes(txn, id, &changes.map_err(Error::conflict)?)
            });
        approved.await?;
        self.agent_view(by, &id).await
    }
}
