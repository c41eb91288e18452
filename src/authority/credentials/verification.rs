//! Checks a credential without deciding an action, for calls that spend nothing and for open
//! streams.

use std::sync::Arc;

use serde::Serialize;

use super::authenticated_agent::AuthenticatedAgent;
use super::{CredentialService, PresentedCredential};
use crate::authority::callers::Client;
use crate::authority::privileges::EffectivePrivileges;
use crate::error::{Error, ErrorKind};
use crate::model::agent_state::AgentState;
use crate::trust::{ActionRefusal, Level, RefusalCode};
use crate::txn::Txn;

#[derive(Serialize, utoipa::ToSchema)]
#[serde(untagged)]
pub enum CredentialCheck {
    #[serde(rename_all = "camelCase")]
    Verified {
        verified: bool,
        agent_id: String,
        /// The lower of the credential's level and the agent's current level. `scopes` is limited
        /// in the same way.
        #[schema(value_type = u8, maximum = 4)]
        trust_level: Level,
        scopes: Vec<String>,
        /// Present on request. Pass it to a recheck, so that the recheck also detects a stop that
        /// has since been lifted.
        #[serde(skip_serializing_if = "Option::is_none")]
        stop_count: Option<u64>,
    },
    Refused {
        verified: bool,
        code: RefusalCode,
        reason: String,
    },
}

impl CredentialService {
    /// Verifies a credential and consumes its nonce or DPoP proof. Nothing else is written.
    pub async fn verify_credential(
        self: &Arc<Self>,
        client: Arc<Client>,
        credential: PresentedCredential,
    ) -> Result<CredentialCheck, Error> {
        let authenticated = self.authenticator.authenticate(&client, credential).await;
        self.check_authenticated(client, authenticated).await
    }

    /// Checks that an agent that the client admitted earlier is still running.
    ///
    /// The token may have expired since then, because expiry must not cut off a response in
    /// progress. If `stop_count` from the admission is given, the check also fails if the agent was
    /// stopped or had a key revoked in the meantime.
    pub async fn recheck(
        self: &Arc<Self>,
        client: Arc<Client>,
        agent_id: String,
        token: Option<String>,
        stop_count: Option<u64>,
    ) -> Result<CredentialCheck, Error> {
        let token = token.unwrap_or_default();
        let check_holder = |(holder, _)| {
            self.authenticator
                .check_holder_id(&client, holder, &agent_id)
        };
        let authenticated = match self.access_tokens.verify_ignoring_expiry(&token) {
            Some(Ok(own_token)) => self
                .authenticator
                .authenticate_own_token(&client, own_token)
                .await
                .and_then(check_holder),
            Some(Err(error)) => Err(error),
            None => match self
                .authenticator
                .authenticate_token(&client, &token, None)
                .await
            {
                Ok(holder) => check_holder(holder),
                Err(_) => self.authenticator.find_by_id(&client, &agent_id).await,
            },
        };
        let mut check = self.check_authenticated(client, authenticated).await?;
        // Echo the id that the client sent. Otherwise a client could have any real id converted to
        // its pseudonym, and so learn which agent is behind a pseudonym.
        if let CredentialCheck::Verified {
            agent_id: returned_id,
            stop_count: current_count,
            ..
        } = &mut check
        {
            if stop_count.is_some_and(|at_admission| Some(at_admission) != *current_count) {
                let reason = "the agent was stopped, or its key revoked, after this call began";
                return Ok(ActionRefusal::new(RefusalCode::KillSwitchActive, reason).into());
            }
            *current_count = None;
            *returned_id = agent_id;
        }
        Ok(check)
    }

    /// Runs the checks that need the store. A stopped agent or an invalid credential becomes a
    /// refusal instead of an error.
    async fn check_authenticated(
        self: &Arc<Self>,
        client: Arc<Client>,
        authenticated: Result<AuthenticatedAgent, Error>,
    ) -> Result<CredentialCheck, Error> {
        let service = self.clone();
        let checked = async move {
            let authenticated = authenticated?;
            let (principal, keys) = (authenticated.principal.clone(), authenticated.store_keys());
            service
                .transactions
                .check_writable(Some(&principal))
                .await?;
            let txn_service = service.clone();
            service
                .transactions
                .transact(&principal, keys, move |txn| {
                    txn_service.check_in_txn(txn, &client, &authenticated)
                })
                .await
        };
        checked.await.or_else(|error| {
            let refusal = match error.kind {
                ErrorKind::Stopped => ActionRefusal::new(RefusalCode::KillSwitchActive, error.hint),
                _ if error.is_invalid_identity() => {
                    ActionRefusal::new(RefusalCode::IdentityInvalid, error.hint)
                }
                _ => return Err(error),
            };
            Ok(refusal.into())
        })
    }

    fn check_in_txn(
        &self,
        txn: &mut Txn<'_>,
        client: &Client,
        authenticated: &AuthenticatedAgent,
    ) -> Result<CredentialCheck, Error> {
        let agents = match authenticated.load_agents(txn, client) {
            Err(error) if error.kind != ErrorKind::Stopped => return Err(error),
            running_or_stopped => running_or_stopped,
        };
        if let Some(rejection) = authenticated.nonce_rejection(txn)? {
            return Ok(rejection.refusal.into());
        }
        authenticated.consume_nonce(txn, client, None);
        let agents = match agents {
            Ok(agents) => agents,
            Err(stop) => {
                return Ok(ActionRefusal::new(RefusalCode::KillSwitchActive, stop.hint).into());
            }
        };
        let mut privileges =
            EffectivePrivileges::at_most(authenticated.level_cap, authenticated.scopes());
        let stop_count = agents.first().map(AgentState::total_stop_count);
        for state in agents {
            self.privileges
                .restrict_to_agent(&mut privileges, &state.agent, txn.now())?;
        }
        Ok(CredentialCheck::Verified {
            verified: true,
            agent_id: self
                .pseudonyms
                .id_shown_to(client, &authenticated.agent_id)?,
            trust_level: privileges.level,
            scopes: privileges.scopes,
            stop_count,
        })
    }
}

impl From<ActionRefusal> for CredentialCheck {
    fn from(refusal: ActionRefusal) -> Self {
        Self::Refused {
            verified: false,
            code: refusal.code,
            reason: refusal.reason,
        }
    }
}
