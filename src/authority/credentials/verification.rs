//! Judging a credential with no action: for calls that spend nothing, and for open streams.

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
        /// The lesser of the credential's and the live one, as `scopes` is.
        #[schema(value_type = u8, maximum = 4)]
        trust_level: Level,
        scopes: Vec<String>,
        /// If asked for: what to pass to a recheck, so that it notices a stop that has been lifted.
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
    /// Uses up the credential's nonce or DPoP proof, and writes nothing else.
    pub async fn verify_credential(
        self: &Arc<Self>,
        client: Arc<Client>,
        credential: PresentedCredential,
    ) -> Result<CredentialCheck, Error> {
        let claimant = self.authenticator.authenticate(&client, credential).await;
        self.check_authenticated(client, claimant).await
    }

    /// Whether an agent that the client admitted earlier is still running. Its token may have expired
    /// since: a reply that is under way must not be cut off for that. With the `stop_count` of its
    /// admission, it must also not have been stopped in between, nor had a key revoked.
    pub async fn recheck(
        self: &Arc<Self>,
        client: Arc<Client>,
        agent_id: String,
        token: Option<String>,
        stop_count: Option<u64>,
    ) -> Result<CredentialCheck, Error> {
        let token = token.unwrap_or_default();
        let named_holder = |(holder, _)| {
            self.authenticator
                .check_is_named(&client, holder, &agent_id)
        };
        let claimant = match self.access_tokens.verify_ignoring_expiry(&token) {
            Some(Ok(own)) => self
                .authenticator
                .authenticate_own_token(&client, own)
                .await
                .and_then(named_holder),
            Some(Err(error)) => Err(error),
            None => match self
                .authenticator
                .authenticate_token(&client, &token, None)
                .await
            {
                Ok(bearer) => named_holder(bearer),
                Err(_) => self.authenticator.find_by_id(&client, &agent_id).await,
            },
        };
        let mut check = self.check_authenticated(client, claimant).await?;
        // The id comes back as it was asked. Else a client could have any real id turned into its
        // pseudonym, and so learn who is behind that.
        if let CredentialCheck::Verified {
            agent_id: shown,
            stop_count: present,
            ..
        } = &mut check
        {
            if stop_count.is_some_and(|admitted| Some(admitted) != *present) {
                let reason = "the agent was stopped, or its key revoked, after this call began";
                return Ok(ActionRefusal::new(RefusalCode::KillSwitchActive, reason).into());
            }
            *present = None;
            *shown = agent_id;
        }
        Ok(check)
    }

    async fn check_authenticated(
        self: &Arc<Self>,
        client: Arc<Client>,
        claimant: Result<AuthenticatedAgent, Error>,
    ) -> Result<CredentialCheck, Error> {
        let service = self.clone();
        let judged = async move {
            let claimant = claimant?;
            let (principal, keys) = (claimant.principal.clone(), claimant.keys());
            service
                .transactions
                .check_writable(Some(&principal))
                .await?;
            let judging = service.clone();
            service
                .transactions
                .transact(&principal, keys, move |txn| {
                    judging.check_in_txn(txn, &client, &claimant)
                })
                .await
        };
        judged.await.or_else(|error| {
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
        claimant: &AuthenticatedAgent,
    ) -> Result<CredentialCheck, Error> {
        let agents = match claimant.load_agents(txn, client) {
            Err(error) if error.kind != ErrorKind::Stopped => return Err(error),
            running_or_stopped => running_or_stopped,
        };
        if let Some(stale) = claimant.stale(txn)? {
            return Ok(stale.refusal.into());
        }
        claimant.use_up(txn, client, None);
        let agents = match agents {
            Ok(agents) => agents,
            Err(stop) => {
                return Ok(ActionRefusal::new(RefusalCode::KillSwitchActive, stop.hint).into());
            }
        };
        let mut worth = EffectivePrivileges::at_most(claimant.cap, claimant.scopes());
        let stop_count = agents.first().map(AgentState::stop_count);
        for live in agents {
            self.privileges
                .cap_at_agent(&mut worth, &live.agent, txn.now())?;
        }
        Ok(CredentialCheck::Verified {
            verified: true,
            agent_id: self.pseudonyms.id_shown_to(client, &claimant.agent_id)?,
            trust_level: worth.level,
            scopes: worth.scopes,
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
