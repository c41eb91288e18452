//! An action's way through the compliance gates.

use std::borrow::Cow;

use super::GateScreening;
use super::decide::DecisionContext;
use super::request::Action;
use crate::authority::callers::Client;
use crate::authority::credentials::AuthenticatedAgent;
use crate::error::Error;
use crate::gates::{GateEvaluation, GateInput};
use crate::model::agent::Agent;
use crate::model::clearance::Clearance;
use crate::model::principal::Principal;
use crate::txn::{Key, Txn};

impl GateScreening {
    /// Runs before the transaction, because a gate may wait for another server.
    pub(super) async fn evaluate(
        &self,
        client: &Client,
        claimant: &AuthenticatedAgent,
        action: &Action,
        cents: u64,
    ) -> Result<GateEvaluation, Error> {
        let (gates, principal_id) = (&self.gates, &claimant.principal);
        let (mut agent_country, mut principal_country) = (None, None);
        if gates.needs_registered_countries() {
            let (agent, principal) = (
                || Agent::key(&claimant.agent_id),
                || Principal::key(principal_id),
            );
            let names = vec![agent().into_name(), principal().into_name()];
            let records = self.transactions.read(principal_id, names).await?;
            let (agent, principal) = (records.get(&agent())?, records.get(&principal())?);
            agent_country = agent.and_then(|it| it.jurisdiction?.parse().ok());
            principal_country = principal.and_then(|it| it.jurisdiction?.parse().ok());
        }
        let mut query = GateInput {
            agent_id: &claimant.agent_id,
            principal_id,
            principal_country,
            agent_country,
            client_id: &client.id,
            action: &action.action,
            magnitude: cents,
            financial: cents > 0 || self.policy.is_financial(&action.action),
            counterparty: action.counterparty.as_deref(),
            counterparty_country: action.counterparty_country,
            receiver: action.receiver.as_deref(),
            intent: action.intent.as_deref(),
            content: action.content.as_deref(),
            auto_approve: action.auto_approve.unwrap_or(false),
            details: action.details.as_ref(),
            tier: None,
        };
        if gates.needs_tier(&query) {
            let agents: Vec<_> = claimant
                .delegators
                .iter()
                .chain([&claimant.agent_id])
                .collect();
            query.tier = Some(
                self.track_records
                    .lowest_tier(principal_id, &agents)
                    .await?,
            );
        }
        Ok(gates.evaluate(&query).await)
    }
}

impl DecisionContext {
    /// `None` unless there is a match that could have been cleared.
    pub(super) fn clearance_key(&self) -> Option<Key<Clearance>> {
        self.evaluation.matches().next()?;
        let counterparty = self.action.counterparty.as_deref()?;
        Some(Clearance::key(&self.claimant.principal, counterparty))
    }

    /// The gates' evaluation without the matches that a reviewer has cleared.
    pub(super) fn settled(&self, txn: &mut Txn<'_>) -> Result<Cow<'_, GateEvaluation>, Error> {
        let mut evaluation = Cow::Borrowed(&self.evaluation);
        if let Some(key) = self.clearance_key()
            && let Some(clearance) = txn.get(&key)?
        {
            evaluation
                .to_mut()
                .clear_matches(|hit| clearance.covers(hit));
        }
        Ok(evaluation)
    }
}
