//! An agent's registered public keys, and the passport that makes them count.

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::crypto::{self, PublicKey};
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::Key;

/// The current key and those still in their grace period.
const MAX_KEYS: usize = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentKeys {
    /// The newest first.
    keys: Vec<RegisteredKey>,
    /// Where the agent publishes its own keys, if it does so instead.
    pub key_set_url: Option<String>,
    /// `None` once it has been revoked.
    pub passport: Option<StoredPassport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RegisteredKey {
    #[serde(with = "hex")]
    spki: Vec<u8>,
    pub added_at: Time,
    /// The end of its grace period, once it has been replaced.
    pub retires_at: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredPassport {
    pub expires_at: Time,
    /// The signed JSON.
    pub document: String,
}

impl AgentKeys {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("keys", agent_id)
    }

    /// The keys that prove the agent at `now`. The error says why there are none.
    pub fn usable(&self, now: Time) -> Result<Vec<PublicKey>, Error> {
        self.passport_ends(now)?;
        if self.keys.is_empty() {
            return Err(Error::identity(
                "the agent's own key set proves it only in a client_assertion; use the token that it gets",
            ));
        }
        self.held(now).map(RegisteredKey::public_key).collect()
    }

    /// When the passport will expire, or why it is no good now.
    pub fn passport_ends(&self, now: Time) -> Result<Time, Error> {
        const REMEDY: &str = "its key proves nothing until its principal renews the passport";
        match &self.passport {
            Some(passport) if now < passport.expires_at => Ok(passport.expires_at),
            Some(passport) => Err(Error::identity(format!(
                "the agent's passport expired at {}; {REMEDY}",
                passport.expires_at
            ))),
            None => Err(Error::identity(format!(
                "the agent's passport was revoked; {REMEDY}"
            ))),
        }
    }

    pub fn held(&self, now: Time) -> impl Iterator<Item = &RegisteredKey> {
        self.keys
            .iter()
            .filter(move |key| key.retires_at.is_none_or(|at| now < at))
    }

    pub fn current(&self) -> Option<&RegisteredKey> {
        self.keys.first().filter(|key| key.retires_at.is_none())
    }

    /// Ends every key by `at`. None gains time.
    pub fn retire(&mut self, at: Time) {
        for key in &mut self.keys {
            key.retires_at = Some(key.retires_at.map_or(at, |earlier| earlier.min(at)));
        }
    }

    pub fn add(&mut self, key: &PublicKey, now: Time) {
        let added = RegisteredKey {
            spki: key.spki().to_vec(),
            added_at: now,
            retires_at: None,
        };
        let older = self
            .held(now)
            .filter(|held| held.spki != added.spki)
            .cloned();
        self.keys = std::iter::once(added.clone())
            .chain(older)
            .take(MAX_KEYS)
            .collect();
    }
}

impl RegisteredKey {
    pub fn public_key(&self) -> Result<PublicKey, Error> {
        Ok(PublicKey::from_der(&self.spki)?)
    }

    pub fn is(&self, key: &PublicKey) -> bool {
        self.spki == key.spki()
    }

    pub fn hash(&self) -> String {
        key_hash(&self.spki)
    }
}

/// A passport's `publicKeyHash`: the hex SHA-256 of the DER SubjectPublicKeyInfo.
pub fn key_hash(spki: &[u8]) -> String {
    hex::encode(crypto::sha256(spki))
}

pub fn no_key() -> Error {
    Error::identity("the agent has no registered key, so it must be proved by a token")
}

/// The id of the agent that a public key belongs to. The key's hash is also its scope.
pub fn key_owner_key(key_hash: &str) -> Key<AgentId> {
    Key::new("key-owner", key_hash)
}

pub fn released_at_key(key_hash: &str) -> Key<Time> {
    Key::new("key-released", key_hash)
}
