//! A person's say in an agent's level: an operator's grant, and the approval for L4.

use std::sync::Arc;

use serde_json::json;

use super::AgentView;
use crate::authority::enrol::audit_changes;
use crate::authority::{Authority, Error, Kind, Manager};
use crate::trust::Level;

impl Authority {
    /// For an operator. It sets the level, up or down, and clears penalties.
    pub async fn grant(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        level: Level,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        by.check_operator()?;
        let event = json!({"type": "grantRequested", "level": level, "by": by, "reason": reason});
        let granted = self.change_agent(by, id.clone(), move |txn, id, agent, policy| {
            txn.audit(Some(id), &event)?;
            let changes = agent.standing.grant(level, txn.now(), policy);
            audit_changes(txn, id, &changes)
        });
        granted.await?;
        self.agent(by, &id).await
    }

    /// The approval that a promotion to L4 needs (section 5.7).
    pub async fn approve_agent(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        let event = json!({"type": "approvalRequested", "by": by, "reason": reason});
        let approved = self.change_agent(by, id.clone(), move |txn, id, agent, policy| {
            txn.audit(Some(id), &event)?;
            let changes = agent.standing.approve(txn.now(), policy);
            audit_changes(
                txn,
                id,
                &changes.map_err(|why| Error::new(Kind::Conflict, why))?,
            )
        });
        approved.await?;
        self.agent(by, &id).await
    }
}
