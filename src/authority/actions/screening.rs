//! Screening an action with the compliance gates, and applying reviewers' clearances to the result.

use std::borrow::Cow;

use super::GateScreening;
use super::decide::DecisionContext;
use super::request::Action;
use crate::authority::callers::Client;
use crate::authority::credentials::AuthenticatedAgent;
use crate::error::Error;
use crate::gates::{GateEvaluation, GateInput};
use crate::model::agent::Agent;
use crate::model::clearance::SanctionsClearance;
use crate::model::principal::Principal;
use crate::txn::{Key, Txn};

impl GateScreening {
    /// Gathers what the gates need and runs them. This happens before the transaction, because a
    /// gate may call another server.
    pub(super) async fn evaluate(
        &self,
        client: &Client,
        authenticated: &AuthenticatedAgent,
        action: &Action,
        cents: u64,
    ) -> Result<GateEvaluation, Error> {
        let (gates, principal_id) = (&self.gates, &authenticated.principal);
        let (mut agent_country, mut principal_country) = (None, None);
        if gates.needs_registered_countries() {
            let (agent_key, principal_key) = (
                || Agent::key(&authenticated.agent_id),
                || Principal::key(principal_id),
            );
            let keys = vec![agent_key().into_name(), principal_key().into_name()];
            let snapshot = self.transactions.read(principal_id, keys).await?;
            let (agent, principal) = (snapshot.get(&agent_key())?, snapshot.get(&principal_key())?);
            agent_country = agent.and_then(|it| it.jurisdiction?.parse().ok());
            principal_country = principal.and_then(|it| it.jurisdiction?.parse().ok());
        }
        let mut input = GateInput {
            agent_id: &authenticated.agent_id,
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
        if gates.needs_tier(&input) {
            let agents: Vec<_> = authenticated
                .delegators
                .iter()
                .chain([&authenticated.agent_id])
                .collect();
            input.tier = Some(
                self.track_records
                    .lowest_tier(principal_id, &agents)
                    .await?,
            );
        }
        Ok(gates.evaluate(&input).await)
    }
}

impl DecisionContext {
    /// The key of the counterparty's clearance, or `None` if there is no sanctions match to clear.
    pub(super) fn clearance_key(&self) -> Option<Key<SanctionsClearance>> {
        self.evaluation.matches().next()?;
        let counterparty = self.action.counterparty.as_deref()?;
        Some(SanctionsClearance::key(&self.agent.principal, counterparty))
    }

    /// The gates' evaluation without the matches that a reviewer has cleared.
    pub(super) fn evaluation_after_clearances(
        &self,
        txn: &mut Txn<'_>,
    ) -> Result<Cow<'_, GateEvaluation>, Error> {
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
