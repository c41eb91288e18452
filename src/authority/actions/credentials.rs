//! Judging a credential with no action: for calls that spend nothing, and for open streams.

use std::sync::Arc;

use serde::Serialize;

use super::proof::Claimant;
use super::{Answer, Credential};
use crate::authority::ledger::Txn;
use crate::authority::live::Live;
use crate::authority::worth::Worth;
use crate::authority::{Authority, Client, Error, Kind};
use crate::trust::{Code, Level, Refusal};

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
        code: Code,
        reason: String,
    },
}

impl Authority {
    /// Uses up the credential's nonce or DPoP proof, and writes nothing else.
    pub async fn verify_credential(
        self: &Arc<Self>,
        client: Arc<Client>,
        credential: Credential,
    ) -> Result<CredentialCheck, Error> {
        let claimant = self.identify(&client, credential).await;
        self.verification(client, claimant).await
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
        let named_holder = |(holder, _)| self.check_is_named(&client, holder, &agent_id);
        let claimant = match self.genuine_token(&token) {
            Some(Ok(own)) => self.holder_of(&client, own).await.and_then(named_holder),
            Some(Err(error)) => Err(error),
            None => match self.bearer_of(&client, &token, None).await {
                Ok(bearer) => named_holder(bearer),
                Err(_) => self.named(&client, &agent_id).await,
            },
        };
        let mut check = self.verification(client, claimant).await?;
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
                return Ok(Refusal::new(Code::KillSwitchActive, reason).into());
            }
            *present = None;
            *shown = agent_id;
        }
        Ok(check)
    }

    async fn verification(
        self: &Arc<Self>,
        client: Arc<Client>,
        claimant: Result<Claimant, Error>,
    ) -> Result<CredentialCheck, Error> {
        let authority = self.clone();
        let judged = async move {
            let claimant = claimant?;
            let (principal, keys) = (claimant.principal.clone(), claimant.keys());
            authority.ledger.check_writable(Some(&principal)).await?;
            let judging = authority.clone();
            authority
                .ledger
                .transact(&principal, keys, move |txn| {
                    judging.verify_in(txn, &client, &claimant)
                })
                .await
        };
        judged.await.or_else(|error| {
            let refusal = match error.kind {
                Kind::Stopped => Refusal::new(Code::KillSwitchActive, error.hint),
                _ => Refusal::new(
                    Code::IdentityInvalid,
                    Answer::unrecorded(error, self.clock.now())?.reason,
                ),
            };
            Ok(refusal.into())
        })
    }

    fn verify_in(
        &self,
        txn: &mut Txn<'_>,
        client: &Client,
        claimant: &Claimant,
    ) -> Result<CredentialCheck, Error> {
        let agents = match claimant.load_agents(txn, client) {
            Err(error) if error.kind != Kind::Stopped => return Err(error),
            running_or_stopped => running_or_stopped,
        };
        if let Some(stale) = claimant.stale(txn)? {
            return Ok(stale.refusal.into());
        }
        claimant.use_up(txn, client, None);
        let agents = match agents {
            Ok(agents) => agents,
            Err(stop) => return Ok(Refusal::new(Code::KillSwitchActive, stop.hint).into()),
        };
        let mut worth = Worth::at_most(claimant.cap, claimant.scopes());
        let stop_count = agents.first().map(Live::stop_count);
        for live in agents {
            self.lower_to_agent(&mut worth, &live.agent, txn.now())?;
        }
        Ok(CredentialCheck::Verified {
            verified: true,
            agent_id: self.id_for(client, &claimant.agent_id)?,
            trust_level: worth.level,
            scopes: worth.scopes,
            stop_count,
        })
    }
}

impl From<Refusal> for CredentialCheck {
    fn from(refusal: Refusal) -> Self {
        Self::Refused {
            verified: false,
            code: refusal.code,
            reason: refusal.reason,
        }
    }
}
