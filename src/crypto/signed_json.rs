//! Objects that carry their own `signature`, made over their RFC 8785 (JCS) form without it.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use serde::Serialize;
use serde_json::{Map, Value};

pub use super::jcs::canonical;
use super::{Algorithm, CryptoError, KeyType, PublicKey, Signer, base64url, from_any_base64};

/// An object with the `kid` and `signature` that [`seal`] adds.
#[derive(Serialize)]
pub struct Sealed<'a, T> {
    #[serde(flatten)]
    object: T,
    kid: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    signature: Option<String>,
}

/// Adds `kid`, and then a `signature` that covers it.
pub fn seal<T: Serialize>(signer: &dyn Signer, object: T) -> Result<Sealed<'_, T>, CryptoError> {
    let mut sealed = Sealed {
        object,
        kid: signer.kid(),
        signature: None,
    };
    sealed.signature = Some(base64url(signer.sign(&canonical(&sealed)?)?));
    Ok(sealed)
}

/// As [`seal`], for an object that is kept or looked into.
pub fn sign(signer: &dyn Signer, object: &impl Serialize) -> Result<Value, CryptoError> {
    serde_json::to_value(seal(signer, object)?).map_err(|error| CryptoError(error.to_string()))
}

pub fn is_signed_by(key: &PublicKey, object: &Map<String, Value>) -> bool {
    let mut rest = object.clone();
    let Some(Value::String(signature)) = rest.remove("signature") else {
        return false;
    };
    canonical(&rest).is_ok_and(|message| verifies(key, &message, &signature))
}

/// Checks an ES256 or Ed25519 signature as SDKs write them: hex or either base64, r‖s or DER.
pub fn verifies(key: &PublicKey, message: &[u8], signature: &str) -> bool {
    let bytes = hex::decode(signature)
        .ok()
        .or_else(|| from_any_base64(signature));
    bytes.is_some_and(|bytes| match key.key_type() {
        KeyType::Ed25519 => key.verifies(Algorithm::EdDsa, message, &bytes),
        KeyType::P256 if bytes.len() == 64 => key.verifies(Algorithm::Es256, message, &bytes),
        KeyType::P256 => UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key.spki())
            .verify(message, &bytes)
            .is_ok(),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use rcgen::SigningKey;
    use serde_json::json;

    use super::*;
    use crate::crypto::SoftwareKey;

    #[test]
    fn the_signature_covers_every_member_and_the_kid() {
        let key = SoftwareKey::generate_p256().unwrap();
        let signed = sign(&key, &json!({"magnitude": 5})).unwrap();
        assert!(is_signed_by(key.public_key(), signed.as_object().unwrap()));
        for member in ["magnitude", "kid", "added"] {
            let mut changed = signed.clone();
            changed[member] = 6.into();
            assert!(!is_signed_by(
                key.public_key(),
                changed.as_object().unwrap()
            ));
        }
    }

    #[test]
    fn every_spelling_of_a_signature_is_read() {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key = SoftwareKey::from_pem(&pair.serialize_pem()).unwrap();
        for bytes in [key.sign(b"m").unwrap(), pair.sign(b"m").unwrap()] {
            for text in [
                base64url(&bytes),
                STANDARD.encode(&bytes),
                hex::encode(&bytes),
            ] {
                assert!(verifies(key.public_key(), b"m", &text), "{text}");
                assert!(!verifies(key.public_key(), b"n", &text));
            }
        }
    }
}

/// The published vectors of RFC 8785.
#[cfg(test)]
mod shared_data {
    use std::path::Path;

    use super::*;

    fn read(name: &str) -> String {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/jcs");
        std::fs::read_to_string(folder.join(name)).unwrap()
    }

    #[test]
    #[ignore = "needs ../shared/data"]
    fn the_jcs_vectors_pass() {
        let text = |value: &Value| String::from_utf8(canonical(value).unwrap()).unwrap();
        for name in [
            "arrays",
            "french",
            "structures",
            "unicode",
            "values",
            "weird",
        ] {
            let input = serde_json::from_str(&read(&format!("input/{name}.json"))).unwrap();
            assert_eq!(text(&input), read(&format!("output/{name}.json")));
        }
        let numbers = read("es6-numbers-sample.txt");
        let numbers: Vec<_> = numbers
            .lines()
            .filter_map(|line| line.split_once(','))
            .collect();
        assert_eq!(numbers.len(), 7);
        for (bits, expected) in numbers {
            let number = f64::from_bits(u64::from_str_radix(bits, 16).unwrap());
            assert_eq!(text(&number.into()), expected);
        }
    }
}
