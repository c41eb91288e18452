//! A replica's in-memory copy of the key ring, with public keys verified and private keys loaded.

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use crate::clock::Time;
use crate::crypto::{self, Algorithm, CryptoError, KeyStorage, KeyVault, PublicKey, Signer};
use crate::error::{Error, ErrorKind};
use crate::model::key_ring::{KeyRing, KeyRingEntry};

/// A [`KeyRing`] that is ready to sign and verify with.
pub struct LoadedKeyRing {
    pub ring: KeyRing,
    /// A random value that changes whenever the ring does. It is part of the key of the cache of
    /// verified tokens, so a token is verified again after any change to the ring.
    pub version: [u8; 8],
    /// In the same order as `ring.keys`.
    keys: Vec<LoadedKey>,
    /// How long after a key stops signing its tokens may still be valid.
    token_grace_ms: i64,
}

struct LoadedKey {
    public: PublicKey,
    /// The private key, or why it could not be loaded. `None` for a key that will never sign again.
    signer: Option<Result<Arc<dyn Signer>, CryptoError>>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SigningKey {
    pub kid: String,
    pub state: KeyState,
    /// Where the private key is kept: `configured`, `sealed`, or `pkcs11:` followed by a label.
    /// Absent once the key no longer signs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub private_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub signs_from: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub signs_until: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub revoked_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum KeyState {
    /// Published, and not yet signing.
    Next,
    Active,
    /// No longer signing, but its last tokens may still be valid.
    Retiring,
    /// Published only so that its past signatures can be verified.
    Retired,
    Revoked,
}

impl LoadedKeyRing {
    /// Checks that this authority endorsed every key in `ring`, and loads the private keys. Those
    /// that `previous` had already loaded are reused.
    pub fn load(
        ring: KeyRing,
        vault: &KeyVault,
        previous: Option<&Self>,
        token_grace_ms: i64,
    ) -> Result<Self, Error> {
        let load_key = |entry: &KeyRingEntry| {
            let public = crypto::from_base64url(&entry.public_key)
                .and_then(|der| PublicKey::from_der(&der).ok())
                .filter(|key| key.thumbprint() == entry.kid)
                .filter(|key| vault.has_endorsed(key, &entry.endorsement));
            let public = public.ok_or_else(|| {
                Error::internal(format!(
                    "the stored signing key {:?} was not made by this authority, so the store \
                     was changed outside attp; restore it from a backup",
                    entry.kid
                ))
            })?;
            let cached =
                previous.and_then(|loaded| loaded.find(&entry.kid)?.1.signer.clone()?.ok());
            let signer = (entry.custody.as_ref())
                .map(|custody| cached.map_or_else(|| vault.load_key(&entry.kid, custody), Ok));
            Ok(LoadedKey { public, signer })
        };
        Ok(Self {
            keys: ring
                .keys
                .iter()
                .map(load_key)
                .collect::<Result<_, Error>>()?,
            version: (previous.filter(|loaded| loaded.ring == ring))
                .map_or_else(crypto::random, |loaded| loaded.version),
            ring,
            token_grace_ms,
        })
    }

    /// The key that signs at `now`.
    pub fn signer(&self, now: Time) -> Result<Arc<dyn Signer>, Error> {
        let live = self
            .entries()
            .find(|(entry, _)| entry.is_current_or_next(now));
        match live.and_then(|(entry, key)| Some((entry, key.signer.as_ref()?))) {
            Some((_, Ok(signer))) => Ok(signer.clone()),
            Some((entry, Err(cause))) => Err(Error::new(
                ErrorKind::Unavailable,
                "this replica cannot use the signing key; its log has the cause",
            )
            .with_detail(describe_unusable_key(entry, cause))),
            None => Err(Error::internal("the store names no key to sign with")),
        }
    }

    /// Why this replica cannot sign now, or will be unable to when the next key takes over.
    pub fn signing_problem(&self, now: Time) -> Option<String> {
        let mut live = self
            .entries()
            .filter(|(entry, _)| entry.is_current_or_next(now));
        live.find_map(|(entry, key)| {
            Some(describe_unusable_key(
                entry,
                key.signer.as_ref()?.as_ref().err()?,
            ))
        })
    }

    /// The public key for a token's `kid`, and the latest expiry that a token signed with it may
    /// have. That bound stops anyone who obtains an old private key from making a valid token.
    ///
    /// Returns `None` for an unknown key, and an error for a revoked one.
    pub fn verification_key(&self, kid: &str) -> Option<Result<(&PublicKey, Option<Time>), Error>> {
        let (entry, key) = self.find(kid)?;
        Some(match entry.revoked_at {
            Some(at) => Err(Error::invalid_identity(format!(
                "the key that signed the token was revoked at {at}; get a new token"
            ))),
            None => Ok((&key.public, self.latest_token_expiry(entry))),
        })
    }

    /// Describes every key, newest first.
    pub fn list(&self, now: Time) -> Vec<SigningKey> {
        let describe = |entry: &KeyRingEntry| SigningKey {
            kid: entry.kid.clone(),
            state: self.state(entry, now),
            private_key: (entry
                .custody
                .as_ref()
                .filter(|_| entry.is_current_or_next(now)))
            .map(|custody| match custody {
                KeyStorage::Configured => "configured".into(),
                KeyStorage::Sealed { .. } => "sealed".into(),
                KeyStorage::Pkcs11 { label } => format!("pkcs11:{label}"),
            }),
            signs_from: entry.signs_from,
            signs_until: entry.signs_until,
            revoked_at: entry.revoked_at,
        };
        self.ring.keys.iter().rev().map(describe).collect()
    }

    /// The JWKs of the keys in `states`, grouped in that order, and newest first within each state.
    pub fn jwks(&self, states: &[KeyState], now: Time) -> Vec<Value> {
        let in_state = |state| {
            let keys = self.entries().rev();
            keys.filter(move |(entry, _)| self.state(entry, now) == state)
        };
        let jwk = |(entry, key): (&KeyRingEntry, &LoadedKey)| {
            let mut jwk = key.public.to_signing_jwk(&entry.kid, Algorithm::Es256);
            if let (Some(members), Some(at)) = (jwk.as_object_mut(), entry.revoked_at) {
                members.insert("revoked_at".into(), json!(at));
            }
            jwk
        };
        states.iter().copied().flat_map(in_state).map(jwk).collect()
    }

    fn state(&self, entry: &KeyRingEntry, now: Time) -> KeyState {
        let is_active = || self.ring.current_and_next(now).next() == Some(entry);
        match entry.revoked_at {
            Some(_) => KeyState::Revoked,
            None if entry.is_current_or_next(now) && is_active() => KeyState::Active,
            None if entry.is_current_or_next(now) => KeyState::Next,
            None if self.latest_token_expiry(entry) > Some(now) => KeyState::Retiring,
            None => KeyState::Retired,
        }
    }

    fn latest_token_expiry(&self, entry: &KeyRingEntry) -> Option<Time> {
        let until = entry.signs_until?;
        Some(until.plus_ms(self.token_grace_ms))
    }

    fn find(&self, kid: &str) -> Option<(&KeyRingEntry, &LoadedKey)> {
        self.entries().rfind(|(entry, _)| entry.kid == kid)
    }

    fn entries(&self) -> impl DoubleEndedIterator<Item = (&KeyRingEntry, &LoadedKey)> {
        self.ring.keys.iter().zip(&self.keys)
    }
}

fn describe_unusable_key(entry: &KeyRingEntry, cause: &CryptoError) -> String {
    format!("cannot use the signing key {}: {cause}", entry.kid)
}
