//! After the decision: an action's state, its outcome and its receipt (attp-01 section 11.3).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::accounts::{self, Accounts};
use super::{ActionRecord, ActionState, DecisionId, Status};
use crate::authority::deletion::even_if_deleted;
use crate::authority::enrol::audit_changes;
use crate::authority::ledger::Txn;
use crate::authority::records::Agent;
use crate::authority::{Authority, Client, Error, Kind};
use crate::crypto::{Sha256, signed_json};
use crate::trust::Outcome;

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Reported {
    decision_id: DecisionId,
    status: Status,
    /// For a success: `envelope`, `chain`, `position`, `hash`, `compliance`, `kid`, `signature`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    receipt: Option<Value>,
}

impl Authority {
    pub async fn action_state(&self, client: &Client, id: String) -> Result<ActionState, Error> {
        let id = DecisionId(id);
        let record = self.own_action(client, &id).await?;
        let mut state = record.state(&id, self.clock.now(), self.settings.policy.preset);
        state.answer.agent_id = Some(self.id_for(client, &record.agent)?);
        Ok(state)
    }

    /// A stopped agent's outcomes are taken too: they tell what has already happened.
    pub async fn report_outcome(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        outcome: Outcome,
        with_receipt: bool,
    ) -> Result<Reported, Error> {
        let id = DecisionId(id);
        let (principal, known) = (id.principal()?, self.own_action(client, &id).await?);
        let mut keys = accounts::keys(&principal, &known.agent, &known.delegators);
        keys.extend([id.key().into_name(), Agent::key(&known.agent).into_name()]);
        keys.extend(known.delegators.iter().map(|id| Agent::key(id).into_name()));
        let (authority, queued) = (self.clone(), id.clone());
        let applied = self.ledger.transact(&principal, keys, move |txn| {
            let agents: Vec<_> = known.delegators.iter().chain([&known.agent]).collect();
            even_if_deleted(txn, &agents, |txn| {
                authority.apply_outcome(txn, &queued, outcome)
            })
        });
        let record = applied.await?;
        let receipt = match outcome {
            Outcome::Success if with_receipt => self.receipt(&principal, &record).await?,
            _ => None,
        };
        Ok(Reported {
            decision_id: id,
            status: record.status(self.clock.now()),
            receipt,
        })
    }

    /// Up to `count` entries of a chain with their hashes, from exactly `position`.
    pub(in crate::authority) async fn entries_at(
        &self,
        chain: &str,
        position: u64,
        count: usize,
    ) -> Result<Vec<(Sha256, Value)>, Error> {
        let stored = self.stored_entries(chain, position, count).await?;
        let parsed = stored.iter().map(|bytes| {
            let (hash, entry) = bytes.split_first_chunk()?;
            Some((*hash, serde_json::from_slice(entry).ok()?))
        });
        parsed
            .collect::<Option<_>>()
            .ok_or_else(|| Error::internal("an audit entry is unreadable"))
    }

    pub(in crate::authority) async fn stored_action(
        &self,
        id: &DecisionId,
    ) -> Result<Option<ActionRecord>, Error> {
        let (principal, names) = (id.principal()?, vec![id.key().into_name()]);
        let read = self.ledger.read_shared(&principal, names).await?;
        let record = read.get(&id.key())?;
        Ok(record.filter(|record| self.clock.now() < record.until))
    }

    /// Another client's decision is answered like one that does not exist.
    async fn own_action(&self, client: &Client, id: &DecisionId) -> Result<ActionRecord, Error> {
        let record = self
            .stored_action(id)
            .await?
            .filter(|record| record.client == client.id);
        record.ok_or_else(|| id.unknown())
    }

    fn apply_outcome(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        outcome: Outcome,
    ) -> Result<ActionRecord, Error> {
        let mut record = ActionRecord::load(txn, id)?.ok_or_else(|| id.unknown())?;
        let Some(booking) = &mut record.booking else {
            return Err(Error::new(
                Kind::Conflict,
                "the action was not allowed, so it has no outcome",
            ));
        };
        if booking.outcome() == Some(outcome) {
            return Ok(record);
        }
        let agent = txn.cloned(&Agent::key(&record.agent))?;
        let mut agent = agent.ok_or_else(|| Error::internal("an action's agent has vanished"))?;
        let mut accounts = Accounts::load_for_refund(txn, &record.agent, &record.delegators)?;
        let reported = accounts.actor(&mut agent.standing, None).report(
            booking,
            outcome,
            txn.now(),
            &self.settings.policy,
        );
        let changes = reported.map_err(|hint| Error::new(Kind::Conflict, hint))?;
        accounts.save(txn, outcome == Outcome::Failed);
        self.save_agent(txn, &record.agent, agent)?;
        txn.audit(
            Some(&record.agent),
            &json!({"type": "outcome", "decisionId": id, "status": outcome}),
        )?;
        audit_changes(txn, &record.agent, &changes)?;
        record.clone().save(txn, id);
        Ok(record)
    }

    /// `None` if the envelope has left the store.
    async fn receipt(&self, chain: &str, record: &ActionRecord) -> Result<Option<Value>, Error> {
        let Some((hash, envelope)) = self.entries_at(chain, record.position, 1).await?.pop() else {
            return Ok(None);
        };
        let receipt = json!({
            "envelope": envelope,
            "chain": chain,
            "position": record.position,
            "hash": hex::encode(hash),
            "compliance": record.compliance,
        });
        Ok(Some(signed_json::sign(&*self.signer()?, &receipt)?))
    }
}
