//! After the decision: querying an action's status, reporting its outcome, and signing its receipt
//! (attp-01 section 11.3).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::OutcomeService;
use super::response::ActionState;
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::crypto::signed_json;
use crate::error::Error;
use crate::model::accounts::{SpendAndHistory, account_keys};
use crate::model::agent::{Agent, audit_trust_changes};
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::model::tombstone::with_deleted_agents_restored;
use crate::trust::ActionOutcome;
use crate::txn::Txn;

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Reported)]
pub struct OutcomeResponse {
    decision_id: DecisionId,
    status: ActionStatus,
    /// For a success: `envelope`, `chain`, `position`, `hash`, `compliance`, `kid`, `signature`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    receipt: Option<Value>,
}

impl OutcomeService {
    pub async fn action_state(&self, client: &Client, id: String) -> Result<ActionState, Error> {
        let id = DecisionId(id);
        let record = self.find_client_action(client, &id).await?;
        let mut state =
            ActionState::from_record(&record, &id, self.clock.now(), self.policy.preset);
        state.answer.agent_id = Some(self.pseudonyms.id_shown_to(client, &record.agent)?);
        Ok(state)
    }

    /// Records an action's outcome. This also works for a stopped agent, because the report is
    /// about something that has already happened.
    pub async fn report_outcome(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        outcome: ActionOutcome,
        with_receipt: bool,
    ) -> Result<OutcomeResponse, Error> {
        let id = DecisionId(id);
        let (principal, record) = (id.principal()?, self.find_client_action(client, &id).await?);
        let mut keys = account_keys(&principal, &record.agent, &record.delegators);
        keys.extend([id.key().into_name(), Agent::key(&record.agent).into_name()]);
        keys.extend(
            record
                .delegators
                .iter()
                .map(|id| Agent::key(id).into_name()),
        );
        let (service, decision_id) = (self.clone(), id.clone());
        let applied = self.transactions.transact(&principal, keys, move |txn| {
            let agents: Vec<_> = record.delegators.iter().chain([&record.agent]).collect();
            with_deleted_agents_restored(txn, &agents, |txn| {
                service.apply_outcome(txn, &decision_id, outcome)
            })
        });
        let record = applied.await?;
        let receipt = match outcome {
            ActionOutcome::Success if with_receipt => {
                self.sign_receipt(&principal, &record).await?
            }
            _ => None,
        };
        Ok(OutcomeResponse {
            decision_id: id,
            status: record.status(self.clock.now()),
            receipt,
        })
    }

    /// Reads a decision made for `client`. Another client's decision is reported as not found.
    async fn find_client_action(
        &self,
        client: &Client,
        id: &DecisionId,
    ) -> Result<ActionRecord, Error> {
        let record = ActionRecord::read(&self.transactions, id)
            .await?
            .filter(|record| record.client == client.id);
        record.ok_or_else(|| id.not_found())
    }

    /// Applies the outcome to the agent's standing and, for a failure, refunds the spend. Reporting
    /// the same outcome again changes nothing.
    fn apply_outcome(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        outcome: ActionOutcome,
    ) -> Result<ActionRecord, Error> {
        let mut record = ActionRecord::load(txn, id)?.ok_or_else(|| id.not_found())?;
        let Some(booking) = &mut record.booking else {
            return Err(Error::conflict(
                "the action was not allowed, so it has no outcome",
            ));
        };
        if booking.outcome() == Some(outcome) {
            return Ok(record);
        }
        let agent = txn.get_cloned(&Agent::key(&record.agent))?;
        let mut agent = agent.ok_or_else(|| Error::internal("an action's agent has vanished"))?;
        let mut accounts =
            SpendAndHistory::load_for_refund(txn, &record.agent, &record.delegators)?;
        let reported = accounts
            .acting_agent(&mut agent.standing, None)
            .report_outcome(booking, outcome, txn.now(), &self.policy);
        let changes = reported.map_err(Error::conflict)?;
        accounts.save(txn, outcome == ActionOutcome::Failed);
        self.agents.save(txn, &record.agent, agent)?;
        txn.audit(
            Some(&record.agent),
            &AuditEntryType::Outcome.with(json!({"decisionId": id, "status": outcome})),
        )?;
        audit_trust_changes(txn, &record.agent, &changes)?;
        record.clone().save(txn, id);
        Ok(record)
    }

    /// `None` if the envelope is no longer in the store.
    async fn sign_receipt(
        &self,
        chain: &str,
        record: &ActionRecord,
    ) -> Result<Option<Value>, Error> {
        let Some((hash, envelope)) = self
            .audit_log
            .entries_at(chain, record.position, 1)
            .await?
            .pop()
        else {
            return Ok(None);
        };
        let receipt = json!({
            "envelope": envelope,
            "chain": chain,
            "position": record.position,
            "hash": hex::encode(hash),
            "compliance": record.compliance,
        });
        Ok(Some(signed_json::sign(
            &*self.signing_keys.signer()?,
            &receipt,
        )?))
    }
}
