//! Deleting an agent (atep-01 section 7.3).

use std::sync::Arc;

use serde_json::json;

use super::RegistryService;
use crate::audit::AuditEntryType;
use crate::authority::stops::wait_for_next_second;
use crate::error::Error;
use crate::model::agent::{AGENT_INDEX, Agent, audit_trust_changes, unknown_agent};
use crate::model::agent_keys::AgentKeys;
use crate::model::attestation::AttestationRecord;
use crate::model::manager::Manager;
use crate::model::tombstone::soft_delete;
use crate::model::track_record::delete_track_record;

impl RegistryService {
    /// Deletes the agent and invalidates its tokens. A tombstone keeps its standing, so that
    /// enrolling the same id again does not clear its penalties.
    pub async fn delete_agent(
        self: &Arc<Self>,
        by: &Manager,
        id: &str,
        reason: Option<String>,
    ) -> Result<(), Error> {
        let (id, owner) = self.agents.find_managed(by, id).await?;
        let entry = AuditEntryType::Delete.with(json!({"by": by, "reason": reason}));
        let (service, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let deleted = self
            .transactions
            .transact(&owner.principal, keys, move |txn| {
                let (now, policy) = (txn.now(), &service.policy);
                let agent = txn.get_cloned(&Agent::key(&id))?;
                let mut agent = agent.ok_or_else(|| unknown_agent(&id))?;
                if !agent.code_vouched {
                    let changes = agent.standing.withdraw_attestation(now, policy);
                    audit_trust_changes(txn, &id, &changes)?;
                }
                agent.name = None;
                agent
                    .switch
                    .invalidate_tokens(agent.issued_ahead.unwrap_or(now).max(now));
                service.agents.save(txn, &id, agent)?;
                soft_delete(txn, &id)?;

                txn.delete(AgentKeys::key(&id));
                txn.delete(AttestationRecord::key(&id));
                delete_track_record(txn, &id)?;
                txn.set_index_member(AGENT_INDEX, &id, false);
                txn.set_index_member(
                    &Agent::principal_index_name(txn.partition_key()),
                    &id,
                    false,
                );
                txn.audit(Some(&id), &entry)?;
                Ok(now)
            });
        let deleted_at = deleted.await?;
        wait_for_next_second(&self.clock, Some(deleted_at)).await;
        Ok(())
    }
}
