//! An agent's registered public keys, and its passport. The keys authenticate the agent only while
//! the passport is valid.

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::crypto::{self, PublicKey};
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::Key;

/// The most keys kept for one agent: the current key, and replaced keys in their grace period.
const MAX_KEYS: usize = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentKeys {
    /// Newest first.
    keys: Vec<RegisteredKey>,
    /// The URL of the agent's own key set, if it publishes one instead of registering keys.
    pub key_set_url: Option<String>,
    /// `None` once the passport has been revoked.
    pub passport: Option<StoredPassport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RegisteredKey {
    /// The DER SubjectPublicKeyInfo.
    #[serde(with = "hex")]
    spki: Vec<u8>,
    pub added_at: Time,
    /// The end of the key's grace period. `None` until the key is replaced.
    pub retires_at: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredPassport {
    pub expires_at: Time,
    /// The signed passport, as JSON.
    pub document: String,
}

impl AgentKeys {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("keys", agent_id)
    }

    /// The keys that can authenticate the agent at `now`. Fails if the passport is not valid or the
    /// agent has no registered key.
    pub fn usable_keys(&self, now: Time) -> Result<Vec<PublicKey>, Error> {
        self.check_passport(now)?;
        if self.keys.is_empty() {
            return Err(Error::invalid_identity(
                "the agent's own key set proves it only in a client_assertion; use the token that it gets",
            ));
        }
        self.unretired_keys(now)
            .map(RegisteredKey::public_key)
            .collect()
    }

    /// Returns the passport's expiry time. Fails if it has expired or was revoked.
    pub fn check_passport(&self, now: Time) -> Result<Time, Error> {
        const REMEDY: &str = "its key proves nothing until its principal renews the passport";
        match &self.passport {
            Some(passport) if now < passport.expires_at => Ok(passport.expires_at),
            Some(passport) => Err(Error::invalid_identity(format!(
                "the agent's passport expired at {}; {REMEDY}",
                passport.expires_at
            ))),
            None => Err(Error::invalid_identity(format!(
                "the agent's passport was revoked; {REMEDY}"
            ))),
        }
    }

    /// The current key and those in their grace period, newest first.
    pub fn unretired_keys(&self, now: Time) -> impl Iterator<Item = &RegisteredKey> {
        self.keys
            .iter()
            .filter(move |key| key.retires_at.is_none_or(|at| now < at))
    }

    pub fn current_key(&self) -> Option<&RegisteredKey> {
        self.keys.first().filter(|key| key.retires_at.is_none())
    }

    /// Retires every key at `at`. A key that is due to retire earlier keeps its time.
    pub fn retire_all(&mut self, at: Time) {
        for key in &mut self.keys {
            key.retires_at = Some(key.retires_at.map_or(at, |earlier| earlier.min(at)));
        }
    }

    /// Makes `key` the current key, and drops retired keys and any beyond `MAX_KEYS`.
    pub fn add_key(&mut self, key: &PublicKey, now: Time) {
        let added = RegisteredKey {
            spki: key.spki().to_vec(),
            added_at: now,
            retires_at: None,
        };
        let older = self
            .unretired_keys(now)
            .filter(|existing| existing.spki != added.spki)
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

    pub fn matches(&self, key: &PublicKey) -> bool {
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

pub fn no_registered_key() -> Error {
    Error::invalid_identity("the agent has no registered key, so it must be proved by a token")
}

/// Maps a public key to the id of the agent that owns it. `key_hash` is also the partition key.
pub fn key_owner_key(key_hash: &str) -> Key<AgentId> {
    Key::new("key-owner", key_hash)
}

/// Holds the time when an operator released a public key from its owner. `key_hash` is also the
/// partition key.
pub fn released_at_key(key_hash: &str) -> Key<Time> {
    Key::new("key-released", key_hash)
}
