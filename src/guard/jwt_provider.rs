//! The crypto provider that jsonwebtoken uses in a program that has not chosen one.
//!
//! Cargo merges the features of a shared dependency, and jsonwebtoken panics if both of its provider
//! features are on. If we enabled one, a program that enables the other would break. So we enable
//! neither, use the program's provider if it has one, and otherwise install this one.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, signature};

/// It only verifies, and only ES256, which is what the authority signs tokens with.
static ES256_ONLY: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: |algorithm, key| match algorithm {
        Algorithm::ES256 => Ok(Box::new(Es256Verifier(key.try_get_as_bytes()?.to_vec()))),
        _ => Err(ErrorKind::InvalidAlgorithm.into()),
    },
    key_utils: KeyUtils::new_unimplemented(),
};

/// Holds an uncompressed P-256 point.
struct Es256Verifier(Vec<u8>);

/// Call it just before a token is checked, so that the program has had time to install its own.
pub fn ensure_installed() {
    if CryptoProvider::try_get_default().is_none() {
        // It fails only if another thread has just installed one.
        let _ = ES256_ONLY.install_default();
    }
}

impl signature::Verifier<Vec<u8>> for Es256Verifier {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), signature::Error> {
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &self.0);
        key.verify(message, signature)
            .map_err(|_| signature::Error::new())
    }
}

impl JwtVerifier for Es256Verifier {
    fn algorithm(&self) -> Algorithm {
        Algorithm::ES256
    }
}

#[cfg(all(test, feature = "server"))]
mod tests {
    use jsonwebtoken::DecodingKey;

    use super::*;
    use crate::crypto::{Signer, SoftwareKey};

    #[test]
    fn the_fallback_accepts_only_the_keys_own_es256_signature() {
        let [own, other] = [(); 2].map(|()| SoftwareKey::generate_p256().unwrap());
        let jwk = serde_json::from_value(own.public_key().to_jwk()).unwrap();
        let key = DecodingKey::from_jwk(&jwk).unwrap();
        let verifier = (ES256_ONLY.verifier_factory)(&Algorithm::ES256, &key).unwrap();
        let accepts = |message: &[u8], signer: &SoftwareKey| {
            let signature = signer.sign(b"signed").unwrap();
            verifier.verify(message, &signature).is_ok()
        };
        assert!(accepts(b"signed", &own));
        assert!(!accepts(b"changed", &own));
        assert!(!accepts(b"signed", &other));
        assert!((ES256_ONLY.verifier_factory)(&Algorithm::HS256, &key).is_err());
    }

    /// The tests enable a provider through a dev-dependency, so only the manifest can show this.
    #[test]
    fn the_library_enables_no_provider_feature() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
        let manifest: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
        assert_eq!(
            manifest["dependencies"]["jsonwebtoken"].get("features"),
            None
        );
        assert!(!manifest["features"].to_string().contains("jsonwebtoken/"));
    }
}
