//! Generates the authority's signing keys, and stores them so that other replicas can load them.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use serde::{Deserialize, Serialize};

use super::pkcs11::Pkcs11Token;
use super::{Algorithm, CryptoError, PublicKey, Signer, SoftwareKey};
use super::{base64url, from_base64url, random};

/// The key material from a replica's configuration. None of it is ever written to the store.
pub struct KeyVault {
    root: Arc<dyn Signer>,
    /// The first key encrypts. Each is tried in turn to decrypt.
    sealing_keys: Vec<SealingKey>,
    /// If present, new keys are generated inside this token.
    token: Option<Arc<Pkcs11Token>>,
}

/// Where a private key is kept. This is safe to store, because it is useless without the
/// [`KeyVault`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum KeyStorage {
    Configured,
    Sealed { sealed: String },
    Pkcs11 { label: String },
}

/// An AES-256-GCM key, derived from a secret with HKDF, that encrypts stored private keys.
pub struct SealingKey(LessSafeKey);

impl KeyVault {
    pub fn new(
        root: Arc<dyn Signer>,
        sealing_keys: Vec<SealingKey>,
        token: Option<Arc<Pkcs11Token>>,
    ) -> Self {
        Self {
            root,
            sealing_keys,
            token,
        }
    }

    /// The configured key. It signs until the first rotation, and endorses every later key.
    pub fn root(&self) -> &Arc<dyn Signer> {
        &self.root
    }

    /// Generates a P-256 key. A key in a PKCS#11 token is tested with a signature first.
    pub fn generate(&self) -> Result<(Arc<dyn Signer>, KeyStorage), CryptoError> {
        if let Some(token) = &self.token {
            let label = format!("attp-{}", hex::encode(random::<8>()));
            return Ok((token.generate(&label)?, KeyStorage::Pkcs11 { label }));
        }
        let sealing_key = self.sealing_keys.first();
        let sealing_key =
            sealing_key.ok_or_else(|| CryptoError::new("there is no secret to seal a key with"))?;
        let key = SoftwareKey::generate_p256()?;
        let sealed = sealing_key.seal(key.kid(), key.to_pem()?.into_bytes())?;
        Ok((Arc::new(key), KeyStorage::Sealed { sealed }))
    }

    pub fn load_key(
        &self,
        kid: &str,
        storage: &KeyStorage,
    ) -> Result<Arc<dyn Signer>, CryptoError> {
        let key: Arc<dyn Signer> = match (storage, &self.token) {
            (KeyStorage::Configured, _) => self.root.clone(),
            (KeyStorage::Pkcs11 { label }, Some(token)) => token.load_key(label)?,
            (KeyStorage::Pkcs11 { .. }, None) => {
                return Err(CryptoError::new(
                    "it is in a PKCS#11 token, and there is no [keys.pkcs11]",
                ));
            }
            (KeyStorage::Sealed { sealed }, _) => {
                let pem = self
                    .sealing_keys
                    .iter()
                    .find_map(|key| key.unseal(kid, sealed));
                Arc::new(SoftwareKey::from_pem(&pem.ok_or_else(|| {
                    CryptoError::new(
                        "it was sealed with another secret; give that as `sealing_secret` or \
                         `previous_sealing_secret` in [keys]",
                    )
                })?)?)
            }
        };
        if key.kid() != kid {
            return Err(CryptoError::new("another key is in its place"));
        }
        Ok(key)
    }

    /// Signs `key` with the root key, so that write access to the store is not enough to add a
    /// signing key.
    pub fn endorse(&self, key: &PublicKey) -> Result<String, CryptoError> {
        self.root.sign(&endorsement_message(key)).map(base64url)
    }

    pub fn has_endorsed(&self, key: &PublicKey, endorsement: &str) -> bool {
        let root = self.root.public_key();
        root.spki() == key.spki()
            || from_base64url(endorsement).is_some_and(|signed| {
                root.verifies(Algorithm::Es256, &endorsement_message(key), &signed)
            })
    }
}

impl SealingKey {
    /// `secret` must be random, not a password.
    pub fn new(secret: &[u8]) -> Result<Self, CryptoError> {
        let extracted = Salt::new(HKDF_SHA256, b"attp").extract(secret);
        let key = extracted.expand(&[b"sealed signing keys"], &AES_256_GCM);
        let key = key.map_err(|_| CryptoError::new("could not derive a key"))?;
        Ok(Self(LessSafeKey::new(UnboundKey::from(key))))
    }

    pub(super) fn seal(&self, kid: &str, mut text: Vec<u8>) -> Result<String, CryptoError> {
        let nonce = random::<NONCE_LEN>();
        self.0
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(kid),
                &mut text,
            )
            .map_err(|_| CryptoError::new("could not seal the key"))?;
        Ok(base64url([&nonce, text.as_slice()].concat()))
    }

    pub(super) fn unseal(&self, kid: &str, sealed: &str) -> Option<String> {
        let mut bytes = from_base64url(sealed)?;
        let (nonce, text) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let text = self.0.open_in_place(nonce, Aad::from(kid), text).ok()?;
        String::from_utf8(text.to_vec()).ok()
    }
}

/// The message is neither JSON nor a JWS signing input, so no other signature by the root key can
/// be passed off as an endorsement.
fn endorsement_message(key: &PublicKey) -> Vec<u8> {
    format!("attp signing key\n{}", key.thumbprint()).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn vault(secrets: &[&str]) -> KeyVault {
        let sealing_keys = secrets
            .iter()
            .map(|it| SealingKey::new(it.as_bytes()).unwrap());
        let root = Arc::new(SoftwareKey::generate_p256().unwrap());
        KeyVault::new(root, sealing_keys.collect(), None)
    }

    #[test]
    fn a_sealed_key_opens_only_with_its_secret_and_under_its_name() {
        let (key, storage) = vault(&["first", "older"]).generate().unwrap();
        let opened = vault(&["newer", "first"]).load_key(key.kid(), &storage);
        assert_eq!(opened.unwrap().kid(), key.kid());
        assert!(vault(&["older"]).load_key(key.kid(), &storage).is_err());
        assert!(vault(&["first"]).load_key("another", &storage).is_err());
    }

    #[test]
    fn an_endorsement_holds_for_one_key_and_one_root() {
        let (ours, theirs) = (vault(&["a"]), vault(&["a"]));
        let [key, other] = [(); 2].map(|()| ours.generate().unwrap().0);
        let endorsement = ours.endorse(key.public_key()).unwrap();
        assert!(ours.has_endorsed(key.public_key(), &endorsement));
        assert!(!ours.has_endorsed(other.public_key(), &endorsement));
        assert!(!theirs.has_endorsed(key.public_key(), &endorsement));
    }
}
