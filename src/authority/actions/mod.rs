//! Deciding actions, and taking their outcomes (attp-01 sections 6, 8, 9 and 11).

mod accounts;
mod cancel;
mod credentials;
mod details;
mod envelope;
mod holds;
mod judge;
mod outcome;
mod proof;
mod record;
mod relayed;
mod repeats;
mod request;
mod screening;

use std::net::IpAddr;
use std::sync::Arc;

use super::records::Agent;
use super::{Authority, Client, Error};
use crate::crypto::Sha256;
use crate::gates::Evaluation;
use crate::trust::Level;
pub(super) use accounts::{history_key, shared_key};
pub use cancel::{Cancellation, Cancelled};
pub use credentials::CredentialCheck;
use details::Details;
pub(super) use holds::{Holds, Likeness};
pub use outcome::Reported;
pub(super) use proof::Claimant;
pub(super) use record::{ActionRecord, DecisionId, Review, Ruling};
pub use record::{ActionState, Answer, Compliance, Status, principal_of_decision};
pub use repeats::ClientAttempt;
pub(super) use repeats::is_latest_decision;
pub(super) use request::check_name;
pub use request::{Action, ActionRequest, Credential, Dpop, Possession, SignedRequest};

/// All that is known about an action before its principal's records are read.
struct Case {
    id: DecisionId,
    client: Arc<Client>,
    address: Option<IpAddr>,
    claimant: Claimant,
    action: Action,
    /// The counterparty, if it could be an agent's id or pseudonym.
    payee: Option<String>,
    cents: u64,
    min_level: Level,
    /// Of the content, to tell a repeat from a reused `actionId`.
    fingerprint: Sha256,
    details: Details,
    attempt: Option<ClientAttempt>,
    /// What the gates said, before any match is cleared. The caller never sees it.
    evaluation: Evaluation,
}

impl Authority {
    /// Every decision is an `Ok`. An error is a malformed request, a reused `actionId`, or a
    /// fault, and changes nothing.
    pub async fn decide_action(self: &Arc<Self>, request: ActionRequest) -> Result<Answer, Error> {
        let ActionRequest {
            client,
            address,
            credential,
            action,
            min_level,
            attempt,
        } = request;
        let policy = &self.settings.policy;
        let cents = action.checked_cents(policy)?;
        let details = Details::check(action.details.as_ref())?;
        if let Some(attempt) = &attempt {
            check_name("attempt.id", &attempt.id)?;
        }
        let claimant = match self.identify(&client, credential).await {
            Ok(claimant) => claimant,
            Err(error) => return Answer::unrecorded(error, self.clock.now()),
        };
        let payee = action
            .counterparty
            .as_deref()
            .map(str::trim)
            .filter(|id| !id.is_empty() && !id.contains(char::is_control));
        let evaluation = self.ask_gates(&client, &claimant, &action, cents).await?;
        let case = Arc::new(Case {
            payee: payee.map(|id| self.real_id_for(&client, id)),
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
        if let Some(answer) = self.commit_case(&case, None).await? {
            return Ok(answer);
        }
        let payee = self
            .directory
            .find(case.payee().unwrap_or_default())
            .await?;
        let self_dealing = payee.is_some_and(|home| home.principal == case.claimant.principal);
        let answer = self.commit_case(&case, Some(self_dealing)).await?;
        answer.ok_or_else(|| Error::internal("an action was not decided"))
    }

    /// `None` if it must first be known whether this is `self_dealing`. Principals share
    /// partitions, so finding the counterparty among the agents here does not settle that. But
    /// not finding it does, which spares nearly every action a look at the directory.
    async fn commit_case(
        self: &Arc<Self>,
        case: &Arc<Case>,
        self_dealing: Option<bool>,
    ) -> Result<Option<Answer>, Error> {
        let (authority, queued) = (self.clone(), case.clone());
        let decided = self
            .ledger
            .transact(&case.claimant.principal, case.keys(), move |txn| {
                if let (None, Some(payee)) = (self_dealing, queued.payee())
                    && txn.get(&Agent::key(payee))?.is_some()
                {
                    return Ok(None);
                }
                authority
                    .judge(txn, &queued, self_dealing == Some(true))
                    .map(Some)
            });
        decided.await
    }
}

impl Case {
    fn payee(&self) -> Option<&str> {
        self.payee.as_deref()
    }

    fn keys(&self) -> Vec<String> {
        let mut keys = self.claimant.keys();
        keys.extend(accounts::keys(
            &self.claimant.principal,
            &self.claimant.agent_id,
            &self.claimant.delegators,
        ));
        keys.push(self.idempotency_key(&self.action.action_id).into_name());
        keys.push(Holds::key(&self.claimant.principal, &self.claimant.agent_id).into_name());
        keys.extend(self.payee().map(|payee| Agent::key(payee).into_name()));
        keys.extend(self.clearance_key().map(|key| key.into_name()));
        keys
    }
}
