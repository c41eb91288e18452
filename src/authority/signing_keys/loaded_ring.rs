//! The ring as one replica holds it: parsed, checked and opened, for requests to use.

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use crate::clock::Time;
use crate::crypto::{self, Algorithm, CryptoError, KeyStorage, KeyVault, PublicKey, Signer};
use crate::error::{Error, ErrorKind};
use crate::model::key_ring::{KeyRing, KeyRingEntry};

pub struct LoadedRing {
    pub ring: KeyRing,
    /// Differs for each ring, so that what was verified under another is verified again.
    pub edition: [u8; 8],
    /// In the ring's order.
    keys: Vec<LoadedKey>,
    /// How long after its last signature a key's tokens may still be alive.
    afterlife_ms: i64,
}

struct LoadedKey {
    public: PublicKey,
    /// Absent for a key that will never sign again.
    signer: Option<Result<Arc<dyn Signer>, CryptoError>>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SigningKey {
    pub kid: String,
    pub state: KeyState,
    /// `configured`, `sealed` or `pkcs11:` and a label. Absent once it signs no more.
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
    /// Its last tokens may still be alive.
    Retiring,
    /// Kept for what it signed.
    Retired,
    Revoked,
}

impl LoadedRing {
    /// Private keys that `before` had opened are not opened again.
    pub fn open(
        ring: KeyRing,
        vault: &KeyVault,
        before: Option<&Self>,
        afterlife_ms: i64,
    ) -> Result<Self, Error> {
        let open = |entry: &KeyRingEntry| {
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
            let known = before.and_then(|held| held.find(&entry.kid)?.1.signer.clone()?.ok());
            let signer = (entry.custody.as_ref())
                .map(|custody| known.map_or_else(|| vault.load_key(&entry.kid, custody), Ok));
            Ok(LoadedKey { public, signer })
        };
        Ok(Self {
            keys: ring.keys.iter().map(open).collect::<Result<_, Error>>()?,
            edition: (before.filter(|held| held.ring == ring))
                .map_or_else(crypto::random, |held| held.edition),
            ring,
            afterlife_ms,
        })
    }

    pub fn signer(&self, now: Time) -> Result<Arc<dyn Signer>, Error> {
        let live = self.all().find(|(entry, _)| entry.is_live(now));
        match live.and_then(|(entry, key)| Some((entry, key.signer.as_ref()?))) {
            Some((_, Ok(signer))) => Ok(signer.clone()),
            Some((entry, Err(cause))) => Err(Error::new(
                ErrorKind::Unavailable,
                "this replica cannot use the signing key; its log has the cause",
            )
            .with_detail(unusable(entry, cause))),
            None => Err(Error::internal("the store names no key to sign with")),
        }
    }

    /// Why this replica cannot sign, or will not be able to when the next key takes over.
    pub fn problem(&self, now: Time) -> Option<String> {
        let mut live = self.all().filter(|(entry, _)| entry.is_live(now));
        live.find_map(|(entry, key)| Some(unusable(entry, key.signer.as_ref()?.as_ref().err()?)))
    }

    /// The key that a token names, and the latest that a token of that key can expire. Whoever
    /// gets hold of an old private key therefore cannot make a token that is still alive.
    pub fn token_key(&self, kid: &str) -> Option<Result<(&PublicKey, Option<Time>), Error>> {
        let (entry, key) = self.find(kid)?;
        Some(match entry.revoked_at {
            Some(at) => Err(Error::identity(format!(
                "the key that signed the token was revoked at {at}; get a new token"
            ))),
            None => Ok((&key.public, self.tokens_until(entry))),
        })
    }

    /// Newest first.
    pub fn list(&self, now: Time) -> Vec<SigningKey> {
        let describe = |entry: &KeyRingEntry| SigningKey {
            kid: entry.kid.clone(),
            state: self.state(entry, now),
            private_key: (entry.custody.as_ref().filter(|_| entry.is_live(now))).map(|custody| {
                match custody {
                    KeyStorage::Configured => "configured".into(),
                    KeyStorage::Sealed { .. } => "sealed".into(),
                    KeyStorage::Pkcs11 { label } => format!("pkcs11:{label}"),
                }
            }),
            signs_from: entry.signs_from,
            signs_until: entry.signs_until,
            revoked_at: entry.revoked_at,
        };
        self.ring.keys.iter().rev().map(describe).collect()
    }

    /// The JWKs of the keys in `states`, in that order, and within one the newest first.
    pub fn jwks(&self, states: &[KeyState], now: Time) -> Vec<Value> {
        let of = |state| {
            let keys = self.all().rev();
            keys.filter(move |(entry, _)| self.state(entry, now) == state)
        };
        let jwk = |(entry, key): (&KeyRingEntry, &LoadedKey)| {
            let mut jwk = key.public.to_signing_jwk(&entry.kid, Algorithm::Es256);
            if let (Some(members), Some(at)) = (jwk.as_object_mut(), entry.revoked_at) {
                members.insert("revoked_at".into(), json!(at));
            }
            jwk
        };
        states.iter().copied().flat_map(of).map(jwk).collect()
    }

    fn state(&self, entry: &KeyRingEntry, now: Time) -> KeyState {
        let is_active = || self.ring.live(now).next() == Some(entry);
        match entry.revoked_at {
            Some(_) => KeyState::Revoked,
            None if entry.is_live(now) && is_active() => KeyState::Active,
            None if entry.is_live(now) => KeyState::Next,
            None if self.tokens_until(entry) > Some(now) => KeyState::Retiring,
            None => KeyState::Retired,
        }
    }

    fn tokens_until(&self, entry: &KeyRingEntry) -> Option<Time> {
        let until = entry.signs_until?;
        Some(until.plus_ms(self.afterlife_ms))
    }

    fn find(&self, kid: &str) -> Option<(&KeyRingEntry, &LoadedKey)> {
        self.all().rfind(|(entry, _)| entry.kid == kid)
    }

    fn all(&self) -> impl DoubleEndedIterator<Item = (&KeyRingEntry, &LoadedKey)> {
        self.ring.keys.iter().zip(&self.keys)
    }
}

fn unusable(entry: &KeyRingEntry, cause: &CryptoError) -> String {
    format!("cannot use the signing key {}: {cause}", entry.kid)
}
