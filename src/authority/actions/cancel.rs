//! Cancelling an attempt that the client never carried out.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::OutcomeService;
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::authority::validation::check_identifier;
use crate::clock::HOUR_MS;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::accounts::SpendAndHistory;
use crate::model::agent::Agent;
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::model::idempotency::IdempotencyRecord;
use crate::model::tombstone::with_deleted_agents_restored;
use crate::trust::ActionOutcome;
use crate::txn::Txn;

/// Identifies the action of a cancelled attempt. There is no decision id here, because the client
/// may never have received one.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cancellation {
    pub agent_id: String,
    pub action_id: String,
    /// The token sent with the attempt. While it is valid, it identifies the agent in preference to
    /// `agentId`.
    pub token: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Cancelled)]
pub struct CancellationResult {
    /// The attempt had been allowed, and this request refunded its spend.
    released: bool,
}

impl OutcomeService {
    /// Cancels an attempt. If it was allowed, its spend is refunded, and its `actionId` and any
    /// approval can be used again. If its request has not arrived yet, that request will be
    /// refused.
    pub async fn cancel_attempt(
        self: &Arc<Self>,
        client: &Client,
        attempt_id: String,
        cancellation: Cancellation,
    ) -> Result<CancellationResult, Error> {
        check_identifier("attempt", &attempt_id)?;
        check_identifier("actionId", &cancellation.action_id)?;
        let Some((principal, agent_id)) = self.resolve_agent(client, &cancellation).await? else {
            return Ok(CancellationResult { released: false });
        };
        let client_id = client.id.clone();
        let key = move || IdempotencyRecord::key(&client_id, &agent_id, &cancellation.action_id);
        let (service, keys) = (self.clone(), vec![key().into_name()]);
        let cancelled = self.transactions.transact(&principal, keys, move |txn| {
            let idempotency_record = IdempotencyRecord::load(txn, &key())?;
            let latest = idempotency_record.load_decision(txn)?;
            let Some((id, record)) =
                latest.filter(|(_, it)| it.attempt.as_ref() == Some(&attempt_id))
            else {
                let hours = i64::from(service.policy.repeat_hours);
                idempotency_record.cancel_attempt(
                    txn,
                    key(),
                    &attempt_id,
                    txn.now().plus_ms(hours * HOUR_MS),
                );
                return Ok(false);
            };
            if record.status(txn.now()) != ActionStatus::Pending {
                return Ok(false);
            }
            let agents: Vec<_> = record.delegators.iter().chain([&record.agent]).collect();
            with_deleted_agents_restored(txn, &agents, |txn| {
                refund_cancelled(txn, &id, record.clone())
            })?;
            Ok(true)
        });
        Ok(CancellationResult {
            released: cancelled.await?,
        })
    }

    /// The agent's principal and id, or `None` if the agent is unknown and so has no attempt to
    /// cancel.
    async fn resolve_agent(
        &self,
        client: &Client,
        cancellation: &Cancellation,
    ) -> Result<Option<(PrincipalId, AgentId)>, Error> {
        if let Some(token) = &cancellation.token {
            match self
                .authenticator
                .authenticate_token(client, token, None)
                .await
            {
                Ok((agent, _)) => return Ok(Some((agent.principal, agent.agent_id))),
                Err(error) if error.is_server_error() => return Err(error),
                Err(_) => {}
            }
        }
        let agent_id = self.pseudonyms.real_id_for(client, &cancellation.agent_id);
        let owner = self.directory.find(&agent_id).await?;
        Ok(owner.map(|owner| (owner.principal.clone(), agent_id)))
    }
}

/// Marks a pending action as failed and refunds it, without affecting the agent's score.
fn refund_cancelled(
    txn: &mut Txn<'_>,
    id: &DecisionId,
    mut record: ActionRecord,
) -> Result<(), Error> {
    let agent = txn.get_cloned(&Agent::key(&record.agent))?;
    let (Some(mut agent), Some(booking)) = (agent, &mut record.booking) else {
        return Err(Error::internal("a pending action's agent has vanished"));
    };
    let mut accounts = SpendAndHistory::load_for_refund(txn, &record.agent, &record.delegators)?;
    accounts
        .acting_agent(&mut agent.standing, None)
        .cancel(booking);
    accounts.save(txn, true);
    let entry = AuditEntryType::Outcome
        .with(json!({"decisionId": id, "status": ActionOutcome::Failed, "cancelled": true}));
    txn.audit(Some(&record.agent), &entry)?;
    record.save(txn, id);
    Ok(())
}
