//! Private keys behind one trait, so that a key in a file and a key in hardware look alike.

use aws_lc_rs::encoding::AsBigEndian;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use serde_json::Value;

use super::{Algorithm, CryptoError, PublicKey, pem};

pub trait Signer: Send + Sync {
    fn kid(&self) -> &str;

    fn algorithm(&self) -> Algorithm;

    fn public_key(&self) -> &PublicKey;

    /// ECDSA signatures are r‖s.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, CryptoError>;

    /// The key as it is published in a key set.
    fn public_jwk(&self) -> Value {
        self.public_key()
            .to_signing_jwk(self.kid(), self.algorithm())
    }
}

/// A P-256 or Ed25519 key held in memory. Its `kid` is its thumbprint.
pub struct SoftwareKey {
    pair: Pair,
    public: PublicKey,
    kid: String,
}

enum Pair {
    P256(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SoftwareKey {
    pub fn generate_p256() -> Result<Self, CryptoError> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING);
        Self::new(Pair::P256(pair.map_err(failed("generate a key"))?))
    }

    pub fn generate_ed25519() -> Result<Self, CryptoError> {
        let pair = Ed25519KeyPair::generate();
        Self::new(Pair::Ed25519(pair.map_err(failed("generate a key"))?))
    }

    /// Reads PKCS#8, or the SEC1 form that `openssl ecparam -genkey` writes.
    pub fn from_pem(text: &str) -> Result<Self, CryptoError> {
        let der = pem::decode("PRIVATE KEY", text)
            .or_else(|| pem::decode("EC PRIVATE KEY", text))
            .ok_or_else(|| CryptoError::new("no unencrypted PEM private key was found"))?;
        let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, &der)
            .map(Pair::P256)
            .or_else(|_| Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).map(Pair::Ed25519))
            .map_err(|_| CryptoError::new("the private key is neither P-256 nor Ed25519"))?;
        Self::new(pair)
    }

    /// The private key in PKCS#8.
    pub fn to_pem(&self) -> Result<String, CryptoError> {
        let document = match &self.pair {
            Pair::P256(pair) => pair.to_pkcs8v1(),
            Pair::Ed25519(pair) => pair.to_pkcs8v1(),
        };
        let document = document.map_err(failed("encode the key"))?;
        Ok(pem::encode("PRIVATE KEY", document.as_ref()))
    }

    /// The private scalar of a P-256 key, which is the same however the key was written.
    pub fn p256_secret(&self) -> Result<Vec<u8>, CryptoError> {
        let Pair::P256(pair) = &self.pair else {
            return Err(CryptoError::new("the signing key must be P-256"));
        };
        let scalar = pair.private_key().as_be_bytes();
        Ok(scalar.map_err(failed("encode the key"))?.as_ref().to_vec())
    }

    fn new(pair: Pair) -> Result<Self, CryptoError> {
        let public = PublicKey::from_der(match &pair {
            Pair::P256(pair) => pair.public_key().as_ref(),
            Pair::Ed25519(pair) => pair.public_key().as_ref(),
        })?;
        let kid = public.thumbprint();
        Ok(Self { pair, public, kid })
    }
}

impl Signer for SoftwareKey {
    fn kid(&self) -> &str {
        &self.kid
    }

    fn algorithm(&self) -> Algorithm {
        match self.pair {
            Pair::P256(_) => Algorithm::Es256,
            Pair::Ed25519(_) => Algorithm::EdDsa,
        }
    }

    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, CryptoError> {
        let signature = match &self.pair {
            Pair::P256(pair) => pair.sign(&SystemRandom::new(), message),
            Pair::Ed25519(pair) => pair.try_sign(message),
        };
        Ok(signature.map_err(failed("sign"))?.as_ref().to_vec())
    }
}

fn failed<E>(step: &'static str) -> impl Fn(E) -> CryptoError {
    move |_| CryptoError(format!("could not {step}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_key_signs_as_the_same_key() {
        for key in [
            SoftwareKey::generate_p256(),
            SoftwareKey::generate_ed25519(),
        ] {
            let key = key.unwrap();
            let again = SoftwareKey::from_pem(&key.to_pem().unwrap()).unwrap();
            assert_eq!(again.kid(), key.kid());
            let signature = again.sign(b"pay").unwrap();
            assert!(
                key.public_key()
                    .verifies(key.algorithm(), b"pay", &signature)
            );
            assert!(
                !key.public_key()
                    .verifies(key.algorithm(), b"paY", &signature)
            );
        }
    }
}
