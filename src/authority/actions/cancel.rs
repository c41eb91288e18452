//! Cancelling an attempt at an action that its client never began.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::OutcomeService;
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::authority::validation::check_name;
use crate::clock::HOUR_MS;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::accounts::SpendAccounts;
use crate::model::agent::Agent;
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::model::idempotency::IdempotencyRecord;
use crate::model::tombstone::even_if_deleted;
use crate::trust::ActionOutcome;
use crate::txn::Txn;

/// Which action an attempt was for. It needs no decision id, which its client may never have got.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cancellation {
    pub agent_id: String,
    pub action_id: String,
    /// The attempt's token. While it is valid, it says better than `agentId` who the agent is.
    pub token: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Cancelled)]
pub struct CancellationResult {
    /// The attempt had been allowed, and its spend has now been given back.
    released: bool,
}

impl OutcomeService {
    /// Gives back the attempt's spend, its `actionId` and its approval, whether its request was
    /// decided already or is still on its way.
    pub async fn cancel_attempt(
        self: &Arc<Self>,
        client: &Client,
        attempt: String,
        cancellation: Cancellation,
    ) -> Result<CancellationResult, Error> {
        check_name("attempt", &attempt)?;
        check_name("actionId", &cancellation.action_id)?;
        let Some((principal, agent_id)) = self.agent_of(client, &cancellation).await? else {
            return Ok(CancellationResult { released: false });
        };
        let client_id = client.id.clone();
        let key = move || IdempotencyRecord::key(&client_id, &agent_id, &cancellation.action_id);
        let (service, keys) = (self.clone(), vec![key().into_name()]);
        let cancelled = self.transactions.transact(&principal, keys, move |txn| {
            let known = IdempotencyRecord::load(txn, &key())?;
            let own = known.decided(txn)?;
            let Some((id, record)) = own.filter(|(_, it)| it.attempt.as_ref() == Some(&attempt))
            else {
                let hours = i64::from(service.policy.repeat_hours);
                known.bar(txn, key(), &attempt, txn.now().plus_ms(hours * HOUR_MS));
                return Ok(false);
            };
            if record.status(txn.now()) != ActionStatus::Pending {
                return Ok(false);
            }
            let agents: Vec<_> = record.delegators.iter().chain([&record.agent]).collect();
            even_if_deleted(txn, &agents, |txn| release(txn, &id, record.clone()))?;
            Ok(true)
        });
        Ok(CancellationResult {
            released: cancelled.await?,
        })
    }

    /// The agent's principal and id. `None` if no attempt can have been decided for it.
    async fn agent_of(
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
                Ok((claimant, _)) => return Ok(Some((claimant.principal, claimant.agent_id))),
                Err(error) if error.is_fault() => return Err(error),
                Err(_) => {}
            }
        }
        let agent_id = self.pseudonyms.real_id_for(client, &cancellation.agent_id);
        let home = self.directory.find(&agent_id).await?;
        Ok(home.map(|home| (home.principal.clone(), agent_id)))
    }
}

fn release(txn: &mut Txn<'_>, id: &DecisionId, mut record: ActionRecord) -> Result<(), Error> {
    let agent = txn.cloned(&Agent::key(&record.agent))?;
    let (Some(mut agent), Some(booking)) = (agent, &mut record.booking) else {
        return Err(Error::internal("a pending action's agent has vanished"));
    };
    let mut accounts = SpendAccounts::load_for_refund(txn, &record.agent, &record.delegators)?;
    accounts.actor(&mut agent.standing, None).cancel(booking);
    accounts.save(txn, true);
    let entry = AuditEntryType::Outcome
        .with(json!({"decisionId": id, "status": ActionOutcome::Failed, "cancelled": true}));
    txn.audit(Some(&record.agent), &entry)?;
    record.save(txn, id);
    Ok(())
}
