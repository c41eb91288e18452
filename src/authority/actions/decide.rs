//! The part of a decision that comes before its transaction: validation, authentication and gates.

use std::net::IpAddr;
use std::sync::Arc;

use super::ActionService;
use super::details::ActionDetails;
use super::idempotency::ClientAttempt;
use super::request::{Action, ActionRequest};
use super::response::DecisionResponse;
use crate::authority::callers::Client;
use crate::authority::credentials::AuthenticatedAgent;
use crate::authority::validation::check_name;
use crate::crypto::Sha256;
use crate::error::Error;
use crate::gates::GateEvaluation;
use crate::ids::AgentId;
use crate::model::accounts::account_keys;
use crate::model::agent::Agent;
use crate::model::decision::DecisionId;
use crate::model::holds::AgentHolds;
use crate::trust::Level;

/// All that is known about an action before its principal's records are read.
pub(super) struct DecisionContext {
    pub id: DecisionId,
    pub client: Arc<Client>,
    pub(super) address: Option<IpAddr>,
    pub claimant: AuthenticatedAgent,
    pub(super) action: Action,
    /// The counterparty, if it could be an agent's id or pseudonym.
    payee: Option<AgentId>,
    pub(super) cents: u64,
    pub(super) min_level: Level,
    /// Of the content, to tell a repeat from a reused `actionId`.
    pub(super) fingerprint: Sha256,
    pub(super) details: ActionDetails,
    pub(super) attempt: Option<ClientAttempt>,
    /// What the gates said, before any match is cleared. The caller never sees it.
    pub(super) evaluation: GateEvaluation,
}

impl ActionService {
    /// Every decision is an `Ok`. An error is a malformed request, a reused `actionId`, or a
    /// fault, and changes nothing.
    pub async fn decide_action(
        self: &Arc<Self>,
        request: ActionRequest,
    ) -> Result<DecisionResponse, Error> {
        let ActionRequest {
            client,
            address,
            credential,
            action,
            min_level,
            attempt,
        } = request;
        let policy = &self.policy;
        let cents = action.checked_cents(policy)?;
        let details = ActionDetails::check(action.details.as_ref())?;
        if let Some(attempt) = &attempt {
            check_name("attempt.id", &attempt.id)?;
        }
        let claimant = match self.authenticator.authenticate(&client, credential).await {
            Ok(claimant) => claimant,
            Err(error) => return DecisionResponse::unrecorded(error, self.clock.now()),
        };
        let payee = action
            .counterparty
            .as_deref()
            .map(str::trim)
            .filter(|id| !id.is_empty() && !id.contains(char::is_control));
        let evaluation = self
            .screening
            .evaluate(&client, &claimant, &action, cents)
            .await?;
        let case = Arc::new(DecisionContext {
            payee: payee.map(|id| self.pseudonyms.real_id_for(&client, id)),
            id: DecisionId::new(&claimant.principal, self.clock.now()),
            fingerprint: action.fingerprint(&claimant.delegators, min_level, policy)?,
            evaluation,
            details,
            attempt,
            client,
            address,
            claimant,
            action,
            cents,
            min_level,
        });
        if let Some(answer) = self.commit_decision(&case, None).await? {
            return Ok(answer);
        }
        let payee = self
            .directory
            .find(&case.payee.clone().unwrap_or_default())
            .await?;
        let self_dealing = payee.is_some_and(|home| home.principal == case.claimant.principal);
        let answer = self.commit_decision(&case, Some(self_dealing)).await?;
        answer.ok_or_else(|| Error::internal("an action was not decided"))
    }

    /// `None` if it must first be known whether this is `self_dealing`. Principals share
    /// partitions, so finding the counterparty among the agents here does not settle that. But
    /// not finding it does, which spares nearly every action a look at the directory.
    async fn commit_decision(
        self: &Arc<Self>,
        case: &Arc<DecisionContext>,
        self_dealing: Option<bool>,
    ) -> Result<Option<DecisionResponse>, Error> {
        let (service, queued) = (self.clone(), case.clone());
        let decided =
            self.transactions
                .transact(&case.claimant.principal, case.keys(), move |txn| {
                    if let (None, Some(payee)) = (self_dealing, queued.payee())
                        && txn.get(&Agent::key(payee))?.is_some()
                    {
                        return Ok(None);
                    }
                    service
                        .decide_in_txn(txn, &queued, self_dealing == Some(true))
                        .map(Some)
                });
        decided.await
    }
}

impl DecisionContext {
    fn payee(&self) -> Option<&AgentId> {
        self.payee.as_ref()
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys = self.claimant.keys();
        keys.extend(account_keys(
            &self.claimant.principal,
            &self.claimant.agent_id,
            &self.claimant.delegators,
        ));
        keys.push(self.idempotency_key(&self.action.action_id).into_name());
        keys.push(AgentHolds::key(&self.claimant.principal, &self.claimant.agent_id).into_name());
        keys.extend(self.payee().map(|payee| Agent::key(payee).into_name()));
        keys.extend(self.clearance_key().map(|key| key.into_name()));
        keys
    }
}
