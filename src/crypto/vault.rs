//! Where the authority's private keys come from, and how another replica gets at them.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use serde::{Deserialize, Serialize};

use super::pkcs11::Token;
use super::{Algorithm, CryptoError, PublicKey, Signer, SoftwareKey};
use super::{base64url, from_base64url, random};

/// What a replica brings from its configuration. None of it is ever in the store.
pub struct Vault {
    root: Arc<dyn Signer>,
    /// The first seals, and any may open.
    seals: Vec<Seal>,
    /// With one, new keys are made inside it.
    token: Option<Arc<Token>>,
}

/// How to get at a private key. It may be stored, since it is of no use without the [`Vault`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Custody {
    Configured,
    Sealed { sealed: String },
    Pkcs11 { label: String },
}

/// AES-256-GCM under a key that is derived from a secret.
pub struct Seal(LessSafeKey);

impl Vault {
    pub fn new(root: Arc<dyn Signer>, seals: Vec<Seal>, token: Option<Arc<Token>>) -> Self {
        Self { root, seals, token }
    }

    /// The configured key. It signs until the first rotation, and vouches for every later key.
    pub fn root(&self) -> &Arc<dyn Signer> {
        &self.root
    }

    /// A new P-256 key, which is known to sign.
    pub fn generate(&self) -> Result<(Arc<dyn Signer>, Custody), CryptoError> {
        if let Some(token) = &self.token {
            let label = format!("attp-{}", hex::encode(random::<8>()));
            return Ok((token.generate(&label)?, Custody::Pkcs11 { label }));
        }
        let seal = self.seals.first();
        let seal = seal.ok_or_else(|| CryptoError::new("there is no secret to seal a key with"))?;
        let key = SoftwareKey::generate_p256()?;
        let sealed = seal.close(key.kid(), key.to_pem()?.into_bytes())?;
        Ok((Arc::new(key), Custody::Sealed { sealed }))
    }

    pub fn open(&self, kid: &str, custody: &Custody) -> Result<Arc<dyn Signer>, CryptoError> {
        let key: Arc<dyn Signer> = match (custody, &self.token) {
            (Custody::Configured, _) => self.root.clone(),
            (Custody::Pkcs11 { label }, Some(token)) => token.key(label)?,
            (Custody::Pkcs11 { .. }, None) => {
                return Err(CryptoError::new(
                    "it is in a PKCS#11 token, and there is no [keys.pkcs11]",
                ));
            }
            (Custody::Sealed { sealed }, _) => {
                let pem = self.seals.iter().find_map(|seal| seal.open(kid, sealed));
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

    /// Proof that a key is ours, so that whoever can write to the store cannot add one.
    pub fn endorse(&self, key: &PublicKey) -> Result<String, CryptoError> {
        self.root.sign(&endorsed(key)).map(base64url)
    }

    pub fn has_endorsed(&self, key: &PublicKey, endorsement: &str) -> bool {
        let root = self.root.public_key();
        root.spki() == key.spki()
            || from_base64url(endorsement)
                .is_some_and(|signed| root.verifies(Algorithm::Es256, &endorsed(key), &signed))
    }
}

impl Seal {
    /// `secret` must be random, not a password.
    pub fn new(secret: &[u8]) -> Result<Self, CryptoError> {
        let extracted = Salt::new(HKDF_SHA256, b"attp").extract(secret);
        let key = extracted.expand(&[b"sealed signing keys"], &AES_256_GCM);
        let key = key.map_err(|_| CryptoError::new("could not derive a key"))?;
        Ok(Self(LessSafeKey::new(UnboundKey::from(key))))
    }

    pub(super) fn close(&self, kid: &str, mut text: Vec<u8>) -> Result<String, CryptoError> {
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

    pub(super) fn open(&self, kid: &str, sealed: &str) -> Option<String> {
        let mut bytes = from_base64url(sealed)?;
        let (nonce, text) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let text = self.0.open_in_place(nonce, Aad::from(kid), text).ok()?;
        String::from_utf8(text.to_vec()).ok()
    }
}

/// Neither JSON nor a JWS's signing input, so no other signature of ours can stand for it.
fn endorsed(key: &PublicKey) -> Vec<u8> {
    format!("attp signing key\n{}", key.thumbprint()).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn vault(secrets: &[&str]) -> Vault {
        let seals = secrets.iter().map(|it| Seal::new(it.as_bytes()).unwrap());
        let root = Arc::new(SoftwareKey::generate_p256().unwrap());
        Vault::new(root, seals.collect(), None)
    }

    #[test]
    fn a_sealed_key_opens_only_with_its_secret_and_under_its_name() {
        let (key, custody) = vault(&["first", "older"]).generate().unwrap();
        let opened = vault(&["newer", "first"]).open(key.kid(), &custody);
        assert_eq!(opened.unwrap().kid(), key.kid());
        assert!(vault(&["older"]).open(key.kid(), &custody).is_err());
        assert!(vault(&["first"]).open("another", &custody).is_err());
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
