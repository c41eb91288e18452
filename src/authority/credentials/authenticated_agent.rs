//! An agent whose credential has been verified, and the checks on it that need the store.

use std::sync::Arc;

use crate::authority::access_tokens::AccessToken;
use crate::authority::callers::Client;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::agent_keys::{AgentKeys, no_key};
use crate::model::agent_state::AgentState;
use crate::model::decision::DecisionId;
use crate::model::replay::{REPLAY_MARGIN_MS, UsedNonce, nonce_key};
use crate::scope;
use crate::trust::{ActionRefusal, Level, RefusalCode};
use crate::txn::{Key, Txn};

/// An agent whose credential is genuine.
pub struct AuthenticatedAgent {
    pub principal: PrincipalId,
    pub agent_id: AgentId,
    /// The other agents of a delegation chain.
    pub delegators: Vec<AgentId>,
    /// The most that the credential stands for.
    pub cap: Level,
    /// Nothing that is decided for it is kept.
    pub supposed: bool,
    pub(super) proof: VerifiedCredential,
    pub(super) nonce: Option<Nonce>,
}

pub(super) enum VerifiedCredential {
    Own(Arc<AccessToken>),
    Foreign {
        issued_at: Time,
        scopes: Option<Vec<String>>,
    },
    Signed {
        key_hash: String,
        issued_at: Time,
    },
    Certified {
        issued_at: Time,
    },
    Named,
}

/// What makes a signed request or a DPoP proof good only once, and only for a while.
pub(super) struct Nonce {
    pub(super) text: String,
    pub(super) from: Time,
    pub(super) until: Time,
    /// The client that says it has had the signature verified, and may still ask for one action.
    pub(super) verified_by: Option<String>,
}

/// Why a nonce counts for nothing now.
pub struct NonceRejection {
    pub refusal: ActionRefusal,
    pub first_use: Option<Arc<UsedNonce>>,
}

impl AuthenticatedAgent {
    pub(super) fn new(
        principal: &PrincipalId,
        agent_id: AgentId,
        proof: VerifiedCredential,
    ) -> Self {
        Self {
            principal: principal.to_owned(),
            agent_id,
            delegators: Vec::new(),
            cap: Level::L4,
            supposed: false,
            proof,
            nonce: None,
        }
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys = match &self.proof {
            VerifiedCredential::Own(token) => token.keys(&self.principal),
            _ => AgentState::keys(&self.principal, &self.agent_id),
        };
        if let VerifiedCredential::Signed { .. } = self.proof {
            keys.push(AgentKeys::key(&self.agent_id).into_name());
        }
        keys.extend(
            self.nonce
                .iter()
                .map(|nonce| self.key_of(nonce).into_name()),
        );
        keys
    }

    /// The acting agent and then its delegators. It is an error if the credential has been
    /// revoked, or if any of them is stopped or has been since the credential was made, or is
    /// suspended at this client.
    pub fn load_agents(
        &self,
        txn: &mut Txn<'_>,
        client: &Client,
    ) -> Result<Vec<AgentState>, Error> {
        let agents = self.running_agents(txn)?;
        agents
            .iter()
            .try_for_each(|live| live.check_welcome_at(&client.id))?;
        Ok(agents)
    }

    fn running_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<AgentState>, Error> {
        if let VerifiedCredential::Own(token) = &self.proof {
            return token.load_agents(txn);
        }
        if let VerifiedCredential::Signed { key_hash, .. } = &self.proof {
            let keys = txn
                .get(&AgentKeys::key(&self.agent_id))?
                .ok_or_else(no_key)?;
            keys.passport_ends(txn.now())?;
            if keys.held(txn.now()).all(|key| key.hash() != *key_hash) {
                return Err(Error::identity("the key has just been replaced"));
            }
        }
        let live = AgentState::load(txn, &self.agent_id)?.ok_or_else(not_enrolled)?;
        match self.proof {
            VerifiedCredential::Foreign { issued_at, .. }
            | VerifiedCredential::Signed { issued_at, .. }
            | VerifiedCredential::Certified { issued_at } => live.check_issued_at(issued_at)?,
            _ => live.check_running()?,
        }
        Ok(vec![live])
    }

    pub fn stale(&self, txn: &mut Txn<'_>) -> Result<Option<NonceRejection>, Error> {
        let (Some(nonce), now) = (&self.nonce, txn.now()) else {
            return Ok(None);
        };
        if !(nonce.from..=nonce.until).contains(&now) {
            let reason = format!(
                "the request is good from {} to {}, and it is now {now}",
                nonce.from, nonce.until
            );
            return Ok(Some(NonceRejection {
                refusal: ActionRefusal::new(RefusalCode::TimestampExpired, reason),
                first_use: None,
            }));
        }
        let reason = "the nonce or DPoP proof has been used; each request needs a new one";
        let used = txn.get(&self.key_of(nonce))?;
        let follows = |used: &UsedNonce| {
            used.decision.is_none() && nonce.verified_by.as_ref() == Some(&used.client)
        };
        Ok(used
            .filter(|used| !follows(used))
            .map(|used| NonceRejection {
                refusal: ActionRefusal::new(RefusalCode::NonceReplay, reason),
                first_use: Some(used),
            }))
    }

    /// Uses up the nonce, if the credential has one.
    pub fn use_up(&self, txn: &mut Txn<'_>, client: &Client, decision: Option<&DecisionId>) {
        if let Some(nonce) = &self.nonce {
            let used = UsedNonce {
                client: client.id.clone(),
                decision: decision.cloned(),
            };
            txn.put_until(
                self.key_of(nonce),
                used,
                nonce.until.plus_ms(REPLAY_MARGIN_MS),
            );
        }
    }

    pub fn allows(&self, action: &str) -> bool {
        match &self.proof {
            VerifiedCredential::Own(token) => scope::covers(&token.scopes(), action),
            VerifiedCredential::Foreign {
                scopes: Some(stated),
                ..
            } => scope::covers(stated, action),
            _ => true,
        }
    }

    /// The most that the credential shows. An id alone shows nothing.
    pub fn scopes(&self) -> Vec<String> {
        match &self.proof {
            VerifiedCredential::Own(token) => token.scopes(),
            VerifiedCredential::Foreign {
                scopes: Some(stated),
                ..
            } => stated.clone(),
            VerifiedCredential::Named => Vec::new(),
            _ => vec!["*".into()],
        }
    }

    fn key_of(&self, nonce: &Nonce) -> Key<UsedNonce> {
        nonce_key(&self.agent_id, &nonce.text)
    }
}
