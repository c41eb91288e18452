//! Cancelling an attempt at an action that its client never began.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::accounts::Accounts;
use super::repeats::IdempotencyRecord;
use super::{ActionRecord, DecisionId, Status, check_name};
use crate::authority::deletion::even_if_deleted;
use crate::authority::ledger::Txn;
use crate::authority::records::Agent;
use crate::authority::{Authority, Client, Error};
use crate::clock::HOUR_MS;
use crate::trust::Outcome;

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
pub struct Cancelled {
    /// The attempt had been allowed, and its spend has now been given back.
    released: bool,
}

impl Authority {
    /// Gives back the attempt's spend, its `actionId` and its approval, whether its request was
    /// decided already or is still on its way.
    pub async fn cancel_attempt(
        self: &Arc<Self>,
        client: &Client,
        attempt: String,
        cancellation: Cancellation,
    ) -> Result<Cancelled, Error> {
        check_name("attempt", &attempt)?;
        check_name("actionId", &cancellation.action_id)?;
        let Some((principal, agent_id)) = self.agent_of(client, &cancellation).await? else {
            return Ok(Cancelled { released: false });
        };
        let client_id = client.id.clone();
        let key = move || IdempotencyRecord::key(&client_id, &agent_id, &cancellation.action_id);
        let (authority, keys) = (self.clone(), vec![key().into_name()]);
        let cancelled = self.ledger.transact(&principal, keys, move |txn| {
            let known = IdempotencyRecord::load(txn, &key())?;
            let own = known.decided(txn)?;
            let Some((id, record)) = own.filter(|(_, it)| it.attempt.as_ref() == Some(&attempt))
            else {
                let hours = i64::from(authority.settings.policy.repeat_hours);
                known.bar(txn, key(), &attempt, txn.now().plus_ms(hours * HOUR_MS));
                return Ok(false);
            };
            if record.status(txn.now()) != Status::Pending {
                return Ok(false);
            }
            let agents: Vec<_> = record.delegators.iter().chain([&record.agent]).collect();
            even_if_deleted(txn, &agents, |txn| release(txn, &id, record.clone()))?;
            Ok(true)
        });
        Ok(Cancelled {
            released: cancelled.await?,
        })
    }

    /// The agent's principal and id. `None` if no attempt can have been decided for it.
    async fn agent_of(
        &self,
        client: &Client,
        cancellation: &Cancellation,
    ) -> Result<Option<(String, String)>, Error> {
        if let Some(token) = &cancellation.token {
            match self.bearer_of(client, token, None).await {
                Ok((claimant, _)) => return Ok(Some((claimant.principal, claimant.agent_id))),
                Err(error) if error.is_fault() => return Err(error),
                Err(_) => {}
            }
        }
        let agent_id = self.real_id_for(client, &cancellation.agent_id);
        let home = self.directory.find(&agent_id).await?;
        Ok(home.map(|home| (home.principal.clone(), agent_id)))
    }
}

fn release(txn: &mut Txn<'_>, id: &DecisionId, mut record: ActionRecord) -> Result<(), Error> {
    let agent = txn.cloned(&Agent::key(&record.agent))?;
    let (Some(mut agent), Some(booking)) = (agent, &mut record.booking) else {
        return Err(Error::internal("a pending action's agent has vanished"));
    };
    let mut accounts = Accounts::load_for_refund(txn, &record.agent, &record.delegators)?;
    accounts.actor(&mut agent.standing, None).cancel(booking);
    accounts.save(txn, true);
    let entry =
        json!({"type": "outcome", "decisionId": id, "status": Outcome::Failed, "cancelled": true});
    txn.audit(Some(&record.agent), &entry)?;
    record.save(txn, id);
    Ok(())
}
