//! An agent whose credential has been verified, and the checks on it that need the store.

use std::sync::Arc;

use crate::authority::access_tokens::AccessToken;
use crate::authority::callers::Client;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::agent_keys::{AgentKeys, no_registered_key};
use crate::model::agent_state::AgentState;
use crate::model::decision::DecisionId;
use crate::model::replay::{REPLAY_MARGIN_MS, UsedNonce, nonce_key};
use crate::scope;
use crate::trust::{ActionRefusal, Level, RefusalCode};
use crate::txn::{Key, Txn};

/// An agent whose credential has been verified. Its stops and nonce are still to be checked.
pub struct AuthenticatedAgent {
    pub principal: PrincipalId,
    pub agent_id: AgentId,
    /// The other agents in the delegation chain.
    pub delegators: Vec<AgentId>,
    /// The highest trust level that the credential allows.
    pub level_cap: Level,
    /// Whether the transaction is discarded, so that no decision is stored.
    pub dry_run: bool,
    pub(super) credential: VerifiedCredential,
    pub(super) nonce: Option<RequestNonce>,
}

/// How the agent was authenticated.
pub(super) enum VerifiedCredential {
    /// An access token that this authority issued.
    OwnToken(Arc<AccessToken>),
    /// Another issuer's token.
    ForeignToken {
        issued_at: Time,
        scopes: Option<Vec<String>>,
    },
    /// A request signed with one of the agent's registered keys.
    KeySignature { key_hash: String, issued_at: Time },
    /// A request signed with the key of a certificate.
    CertificateSignature { issued_at: Time },
    /// No credential: the client only named the agent.
    IdOnly,
}

/// The single-use value and validity window of a signed request or DPoP proof.
pub(super) struct RequestNonce {
    pub(super) value: String,
    pub(super) valid_from: Time,
    pub(super) valid_until: Time,
    /// The client that says it already had this signature verified. That client may reuse the nonce
    /// for one action.
    pub(super) verified_by: Option<String>,
}

/// Why a nonce was rejected: it is outside its validity window, or is a replay.
pub struct NonceRejection {
    pub refusal: ActionRefusal,
    /// For a replay, the record of the earlier use.
    pub first_use: Option<Arc<UsedNonce>>,
}

impl AuthenticatedAgent {
    pub(super) fn new(
        principal: &PrincipalId,
        agent_id: AgentId,
        credential: VerifiedCredential,
    ) -> Self {
        Self {
            principal: principal.to_owned(),
            agent_id,
            delegators: Vec::new(),
            level_cap: Level::L4,
            dry_run: false,
            credential,
            nonce: None,
        }
    }

    /// The store keys that `load_agents` and `nonce_rejection` read.
    pub fn store_keys(&self) -> Vec<String> {
        let mut keys = match &self.credential {
            VerifiedCredential::OwnToken(token) => token.store_keys(&self.principal),
            _ => AgentState::keys(&self.principal, &self.agent_id),
        };
        if let VerifiedCredential::KeySignature { .. } = self.credential {
            keys.push(AgentKeys::key(&self.agent_id).into_name());
        }
        keys.extend(
            self.nonce
                .iter()
                .map(|nonce| self.replay_key(nonce).into_name()),
        );
        keys
    }

    /// Loads the state of the acting agent, followed by its delegators.
    ///
    /// Fails if the credential is revoked, or if any of the agents is stopped, has been stopped
    /// since the credential was issued, or is suspended at this client.
    pub fn load_agents(
        &self,
        txn: &mut Txn<'_>,
        client: &Client,
    ) -> Result<Vec<AgentState>, Error> {
        let agents = self.load_running_agents(txn)?;
        agents
            .iter()
            .try_for_each(|state| state.check_not_suspended_at(&client.id))?;
        Ok(agents)
    }

    fn load_running_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<AgentState>, Error> {
        if let VerifiedCredential::OwnToken(token) = &self.credential {
            return token.load_agents(txn);
        }
        if let VerifiedCredential::KeySignature { key_hash, .. } = &self.credential {
            let keys = txn
                .get(&AgentKeys::key(&self.agent_id))?
                .ok_or_else(no_registered_key)?;
            keys.check_passport(txn.now())?;
            if keys
                .unretired_keys(txn.now())
                .all(|key| key.hash() != *key_hash)
            {
                return Err(Error::invalid_identity("the key has just been replaced"));
            }
        }
        let state = AgentState::load(txn, &self.agent_id)?.ok_or_else(not_enrolled)?;
        match self.credential {
            VerifiedCredential::ForeignToken { issued_at, .. }
            | VerifiedCredential::KeySignature { issued_at, .. }
            | VerifiedCredential::CertificateSignature { issued_at } => {
                state.check_not_stopped_since(issued_at)?
            }
            _ => state.check_running()?,
        }
        Ok(vec![state])
    }

    /// Checks the nonce without consuming it. Returns `None` if it is acceptable or there is none.
    pub fn nonce_rejection(&self, txn: &mut Txn<'_>) -> Result<Option<NonceRejection>, Error> {
        let (Some(nonce), now) = (&self.nonce, txn.now()) else {
            return Ok(None);
        };
        if !(nonce.valid_from..=nonce.valid_until).contains(&now) {
            let reason = format!(
                "the request is good from {} to {}, and it is now {now}",
                nonce.valid_from, nonce.valid_until
            );
            return Ok(Some(NonceRejection {
                refusal: ActionRefusal::new(RefusalCode::TimestampExpired, reason),
                first_use: None,
            }));
        }
        let reason = "the nonce or DPoP proof has been used; each request needs a new one";
        let used = txn.get(&self.replay_key(nonce))?;
        let follows_verification = |used: &UsedNonce| {
            used.decision.is_none() && nonce.verified_by.as_ref() == Some(&used.client)
        };
        Ok(used
            .filter(|used| !follows_verification(used))
            .map(|used| NonceRejection {
                refusal: ActionRefusal::new(RefusalCode::NonceReplay, reason),
                first_use: Some(used),
            }))
    }

    /// Marks the nonce as used, if the credential has one.
    pub fn consume_nonce(&self, txn: &mut Txn<'_>, client: &Client, decision: Option<&DecisionId>) {
        if let Some(nonce) = &self.nonce {
            let used = UsedNonce {
                client: client.id.clone(),
                decision: decision.cloned(),
            };
            txn.put_until(
                self.replay_key(nonce),
                used,
                nonce.valid_until.plus_ms(REPLAY_MARGIN_MS),
            );
        }
    }

    /// Whether the credential's scopes cover `action`. One that states no scopes covers any action.
    pub fn allows_action(&self, action: &str) -> bool {
        match &self.credential {
            VerifiedCredential::OwnToken(token) => scope::covers(&token.scopes(), action),
            VerifiedCredential::ForeignToken {
                scopes: Some(claimed),
                ..
            } => scope::covers(claimed, action),
            _ => true,
        }
    }

    /// The scopes that the credential allows: all if it states none, and none for a bare id.
    pub fn scopes(&self) -> Vec<String> {
        match &self.credential {
            VerifiedCredential::OwnToken(token) => token.scopes(),
            VerifiedCredential::ForeignToken {
                scopes: Some(claimed),
                ..
            } => claimed.clone(),
            VerifiedCredential::IdOnly => Vec::new(),
            _ => vec!["*".into()],
        }
    }

    fn replay_key(&self, nonce: &RequestNonce) -> Key<UsedNonce> {
        nonce_key(&self.agent_id, &nonce.value)
    }
}
