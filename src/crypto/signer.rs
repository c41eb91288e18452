//! The `Signer` trait, which software and PKCS#11 keys both implement, and the software key.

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
    pair: SoftwareKeyPair,
    public: PublicKey,
    kid: String,
}

enum SoftwareKeyPair {
    P256(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SoftwareKey {
    #[cfg(feature = "server")]
    pub fn generate_p256() -> Result<Self, CryptoError> {
        use p256::elliptic_curve::Generate;
        use p256::pkcs8::EncodePrivateKey;

        let secret = p256::SecretKey::try_generate().map_err(could_not("generate a key"))?;
        let pkcs8 = secret.to_pkcs8_der().map_err(could_not("encode the key"))?;
        Self::from_der(pkcs8.as_bytes())
    }

    pub fn generate_ed25519() -> Result<Self, CryptoError> {
        let pair = Ed25519KeyPair::generate();
        Self::new(SoftwareKeyPair::Ed25519(
            pair.map_err(could_not("generate a key"))?,
        ))
    }

    /// Reads PKCS#8, or the SEC1 form that `openssl ecparam -genkey` writes.
    pub fn from_pem(text: &str) -> Result<Self, CryptoError> {
        let der = pem::decode("PRIVATE KEY", text)
            .or_else(|| pem::decode("EC PRIVATE KEY", text))
            .ok_or_else(|| CryptoError::new("no unencrypted PEM private key was found"))?;
        Self::from_der(&der)
    }

    /// Parses with aws-lc-rs, because p256 rejects keys that have explicit curve parameters.
    fn from_der(der: &[u8]) -> Result<Self, CryptoError> {
        let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der)
            .map(SoftwareKeyPair::P256)
            .or_else(|_| {
                Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(SoftwareKeyPair::Ed25519)
            })
            .map_err(|_| CryptoError::new("the private key is neither P-256 nor Ed25519"))?;
        Self::new(pair)
    }

    /// The private key in PKCS#8.
    pub fn to_pem(&self) -> Result<String, CryptoError> {
        let document = match &self.pair {
            SoftwareKeyPair::P256(pair) => pair.to_pkcs8v1(),
            SoftwareKeyPair::Ed25519(pair) => pair.to_pkcs8v1(),
        };
        let document = document.map_err(could_not("encode the key"))?;
        Ok(pem::encode("PRIVATE KEY", document.as_ref()))
    }

    /// The private scalar of a P-256 key. Unlike the PEM text, it does not depend on the encoding.
    pub fn p256_secret(&self) -> Result<Vec<u8>, CryptoError> {
        let SoftwareKeyPair::P256(pair) = &self.pair else {
            return Err(CryptoError::new("the signing key must be P-256"));
        };
        let scalar = pair.private_key().as_be_bytes();
        Ok(scalar
            .map_err(could_not("encode the key"))?
            .as_ref()
            .to_vec())
    }

    fn new(pair: SoftwareKeyPair) -> Result<Self, CryptoError> {
        let public = PublicKey::from_der(match &pair {
            SoftwareKeyPair::P256(pair) => pair.public_key().as_ref(),
            SoftwareKeyPair::Ed25519(pair) => pair.public_key().as_ref(),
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
            SoftwareKeyPair::P256(_) => Algorithm::Es256,
            SoftwareKeyPair::Ed25519(_) => Algorithm::EdDsa,
        }
    }

    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, CryptoError> {
        let signature = match &self.pair {
            SoftwareKeyPair::P256(pair) => pair.sign(&SystemRandom::new(), message),
            SoftwareKeyPair::Ed25519(pair) => pair.try_sign(message),
        };
        Ok(signature.map_err(could_not("sign"))?.as_ref().to_vec())
    }
}

fn could_not<E>(step: &'static str) -> impl Fn(E) -> CryptoError {
    move |_| CryptoError::new(format!("could not {step}"))
}

#[cfg(test)]
mod tests {
    use p256::pkcs8::{DecodePublicKey, EncodePrivateKey};

    use super::*;
    use crate::crypto::from_any_base64;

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

    #[test]
    fn a_generated_p256_key_is_saved_in_the_form_that_p256_writes() {
        let key = SoftwareKey::generate_p256().unwrap();
        let secret = p256::SecretKey::from_slice(&key.p256_secret().unwrap()).unwrap();
        let pkcs8 = secret.to_pkcs8_der().unwrap();
        assert_eq!(
            key.to_pem().unwrap(),
            pem::encode("PRIVATE KEY", pkcs8.as_bytes())
        );
    }

    /// The key with the scalar `[7; 32]`, as `openssl ec -param_enc explicit` writes it.
    #[test]
    fn keys_with_explicit_curve_parameters_are_accepted() {
        let private = "MIIBaAIBAQQgBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBweggfowgfcCAQEwLAYHKoZIzj0B\
            AQIhAP////8AAAABAAAAAAAAAAAAAAAA////////////////MFsEIP////8AAAABAAAAAAAAAAAAAAAA\
            ///////////////8BCBaxjXYqjqT57PrvVV2mIa8ZR0GsMxTsPY7zjw+J9JgSwMVAMSdNgiG5wSTamZ4\
            4ROdJreBn36QBEEEaxfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpZP40Li/hp/m47n60p8D54W\
            K84zV2sxXs7LtkBoN79R9QIhAP////8AAAAA//////////+85vqtpxeehPO5ysL8YyVRAgEBoUQDQgAE\
            HhhTL9R1TALzBB2cdc6zO4P/2BrHzk/ogsyxyYvFiW6kbDEcTi/0DdlqNlPm5FRF0y3+SG7O11x6kMah\
            iIHAow==";
        let public = "MIIBSzCCAQMGByqGSM49AgEwgfcCAQEwLAYHKoZIzj0BAQIhAP////8AAAABAAAAAAAAAAAAAAAA////\
            ////////////MFsEIP////8AAAABAAAAAAAAAAAAAAAA///////////////8BCBaxjXYqjqT57PrvVV2\
            mIa8ZR0GsMxTsPY7zjw+J9JgSwMVAMSdNgiG5wSTamZ44ROdJreBn36QBEEEaxfR8uEsQkf4vOblY6RA\
            8ncDfYEt6zOg9KE5RdiYwpZP40Li/hp/m47n60p8D54WK84zV2sxXs7LtkBoN79R9QIhAP////8AAAAA\
            //////////+85vqtpxeehPO5ysL8YyVRAgEBA0IABB4YUy/UdUwC8wQdnHXOszuD/9gax85P6ILMscmL\
            xYlupGwxHE4v9A3ZajZT5uRURdMt/khuztdcepDGoYiBwKM=";
        let [private, public] = [private, public].map(|text| from_any_base64(text).unwrap());
        let key = SoftwareKey::from_pem(&pem::encode("EC PRIVATE KEY", &private)).unwrap();
        assert_eq!(key.p256_secret().unwrap(), [7; 32]);
        assert_eq!(
            PublicKey::from_der(&public).unwrap().thumbprint(),
            key.kid()
        );
        assert!(p256::SecretKey::from_der(&private).is_err());
        assert!(p256::PublicKey::from_public_key_der(&public).is_err());
    }
}
