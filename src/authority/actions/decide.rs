//! The entry point for deciding an action.
//!
//! This file does the work that comes before the transaction: validation, authentication and the
//! compliance gates. The decision itself is made and committed in `transaction.rs`.

use std::net::IpAddr;
use std::sync::Arc;

use super::ActionService;
use super::details::ActionDetails;
use super::idempotency::ClientAttempt;
use super::request::{Action, ActionRequest};
use super::response::DecisionResponse;
use crate::authority::callers::Client;
use crate::authority::credentials::AuthenticatedAgent;
use crate::authority::validation::check_identifier;
use crate::crypto::Sha256;
use crate::error::Error;
use crate::gates::GateEvaluation;
use crate::ids::AgentId;
use crate::model::accounts::account_keys;
use crate::model::agent::Agent;
use crate::model::decision::DecisionId;
use crate::model::holds::AgentHolds;
use crate::trust::Level;

/// Everything known about an action before its transaction starts.
pub(super) struct DecisionContext {
    /// The id to use if a new decision is recorded.
    pub id: DecisionId,
    pub client: Arc<Client>,
    /// The caller's IP address, which is audited for agents at L4.
    pub address: Option<IpAddr>,
    pub agent: AuthenticatedAgent,
    pub action: Action,
    /// The counterparty read as an agent id or pseudonym, to detect self-dealing. No such agent
    /// need exist.
    counterparty_agent: Option<AgentId>,
    /// The amount in minor units of the base currency.
    pub cents: u64,
    /// The lowest trust level that the client accepts for this action.
    pub min_level: Level,
    /// A hash of the action's content, which distinguishes a retry from a reused `actionId`.
    pub fingerprint: Sha256,
    pub details: ActionDetails,
    pub attempt: Option<ClientAttempt>,
    /// The gates' results before reviewers' clearances are applied. Never shown to the client.
    pub evaluation: GateEvaluation,
}

impl ActionService {
    /// Decides whether an agent may take an action, and records the decision.
    ///
    /// Allow, deny and review are all `Ok`. An `Err` means a malformed request, a reused `actionId`
    /// or a server fault, and changes nothing.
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

        // Validate the request.
        let policy = &self.policy;
        let cents = action.validate(policy)?;
        let details = ActionDetails::parse(action.details.as_ref())?;
        if let Some(attempt) = &attempt {
            check_identifier("attempt.id", &attempt.id)?;
        }

        // Authenticate the agent. An invalid credential gets a denial that is not stored.
        let agent = match self.authenticator.authenticate(&client, credential).await {
            Ok(agent) => agent,
            Err(error) => return DecisionResponse::from_identity_error(error, self.clock.now()),
        };

        // Run the compliance gates.
        let evaluation = self
            .screening
            .evaluate(&client, &agent, &action, cents)
            .await?;

        let counterparty_agent = action
            .counterparty
            .as_deref()
            .map(str::trim)
            .filter(|id| !id.is_empty() && !id.contains(char::is_control));
        let context = Arc::new(DecisionContext {
            counterparty_agent: counterparty_agent
                .map(|id| self.pseudonyms.real_id_for(&client, id)),
            id: DecisionId::new(&agent.principal, self.clock.now()),
            fingerprint: action.fingerprint(&agent.delegators, min_level, policy)?,
            evaluation,
            details,
            attempt,
            client,
            address,
            agent,
            action,
            cents,
            min_level,
        });

        // Decide and commit. Nearly every action returns here.
        if let Some(response) = self.try_commit_decision(&context, None).await? {
            return Ok(response);
        }

        // The counterparty is an agent in the same partition of the store, which several principals
        // share. Look up its principal, and retry.
        let owner = self
            .directory
            .find(&context.counterparty_agent.clone().unwrap_or_default())
            .await?;
        let self_dealing = owner.is_some_and(|owner| owner.principal == context.agent.principal);
        let response = self
            .try_commit_decision(&context, Some(self_dealing))
            .await?;
        response.ok_or_else(|| Error::internal("an action was not decided"))
    }

    /// Runs [`Self::decide_in_txn`] in a transaction on the principal's partition.
    ///
    /// `self_dealing` says whether the counterparty is an agent of the same principal, if that is
    /// known. If it is unknown and the partition has no such agent, the action cannot be
    /// self-dealing, which saves a directory lookup. If the partition does have that agent, it may
    /// belong to another principal, because principals share partitions. Then nothing is decided
    /// and the result is `None`.
    async fn try_commit_decision(
        self: &Arc<Self>,
        context: &Arc<DecisionContext>,
        self_dealing: Option<bool>,
    ) -> Result<Option<DecisionResponse>, Error> {
        let (service, owned_context) = (self.clone(), context.clone());
        let decided = self.transactions.transact(
            &context.agent.principal,
            context.prefetch_keys(),
            move |txn| {
                if let (None, Some(counterparty)) =
                    (self_dealing, &owned_context.counterparty_agent)
                    && txn.get(&Agent::key(counterparty))?.is_some()
                {
                    return Ok(None);
                }
                service
                    .decide_in_txn(txn, &owned_context, self_dealing == Some(true))
                    .map(Some)
            },
        );
        decided.await
    }
}

impl DecisionContext {
    /// The records that the transaction reads, named in advance so that they load in one round
    /// trip.
    fn prefetch_keys(&self) -> Vec<String> {
        let mut keys = self.agent.store_keys();
        keys.extend(account_keys(
            &self.agent.principal,
            &self.agent.agent_id,
            &self.agent.delegators,
        ));
        keys.push(self.idempotency_key(&self.action.action_id).into_name());
        keys.push(AgentHolds::key(&self.agent.principal, &self.agent.agent_id).into_name());
        keys.extend(
            self.counterparty_agent
                .as_ref()
                .map(|counterparty| Agent::key(counterparty).into_name()),
        );
        keys.extend(self.clearance_key().map(|key| key.into_name()));
        keys
    }
}
