//! JSON objects with an embedded `signature`, computed over the RFC 8785 (JCS) form of all their
//! other members.

use p256::ecdsa::Signature;
use serde::Serialize;
use serde_json::{Map, Value};

pub use super::jcs::canonical;
use super::{Algorithm, CryptoError, KeyType, PublicKey, Signer, base64url, from_any_base64};

/// An object with the `kid` and `signature` that [`sign_object`] adds.
#[derive(Serialize)]
pub struct SignedObject<'a, T> {
    #[serde(flatten)]
    object: T,
    kid: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    signature: Option<String>,
}

/// Adds `kid`, then a `signature` that covers the object and the `kid`.
pub fn sign_object<T: Serialize>(
    signer: &dyn Signer,
    object: T,
) -> Result<SignedObject<'_, T>, CryptoError> {
    let mut signed = SignedObject {
        object,
        kid: signer.kid(),
        signature: None,
    };
    signed.signature = Some(base64url(signer.sign(&canonical(&signed)?)?));
    Ok(signed)
}

/// Like [`sign_object`], but returns a JSON value that can be stored or inspected.
pub fn sign(signer: &dyn Signer, object: &impl Serialize) -> Result<Value, CryptoError> {
    serde_json::to_value(sign_object(signer, object)?)
        .map_err(|error| CryptoError::new(error.to_string()))
}

pub fn is_signed_by(key: &PublicKey, object: &Map<String, Value>) -> bool {
    let mut rest = object.clone();
    let Some(Value::String(signature)) = rest.remove("signature") else {
        return false;
    };
    canonical(&rest).is_ok_and(|message| verifies(key, &message, &signature))
}

/// Verifies an ES256 or Ed25519 signature in any encoding that SDKs use: hex, base64 or base64url,
/// and for ES256 either r‖s or DER.
pub fn verifies(key: &PublicKey, message: &[u8], signature: &str) -> bool {
    let bytes = hex::decode(signature)
        .ok()
        .or_else(|| from_any_base64(signature));
    bytes.is_some_and(|bytes| match key.key_type() {
        KeyType::Ed25519 => key.verifies(Algorithm::EdDsa, message, &bytes),
        KeyType::P256 if bytes.len() == 64 => key.verifies(Algorithm::Es256, message, &bytes),
        KeyType::P256 => Signature::from_der(&bytes)
            .is_ok_and(|parsed| key.verifies(Algorithm::Es256, message, &parsed.to_bytes())),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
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
    fn every_signature_encoding_is_accepted() {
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

    #[test]
    fn der_signatures_are_accepted_exactly_when_aws_lc_accepts_them() {
        let key = SoftwareKey::generate_p256().unwrap();
        let reference = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key.public_key().spki());
        let signature = Signature::from_slice(&key.sign(b"m").unwrap()).unwrap();
        let (r, s) = signature.split_scalars();
        // Both s and its negation are valid, and signers do not agree on the low one.
        for s in [s, -s] {
            let der = Signature::from_scalars(r, s)
                .unwrap()
                .to_der()
                .as_bytes()
                .to_vec();
            assert!(verifies(key.public_key(), b"m", &hex::encode(&der)));
            let mut variants = vec![
                [&der[..], &[0]].concat(),
                der[..der.len() - 1].to_vec(),
                // A length in the long form, r with a needless leading zero, and r = s = 0.
                [&[0x30, 0x81], &der[1..]].concat(),
                [&[0x30, der[1] + 1, 2, der[3] + 1, 0], &der[4..]].concat(),
                vec![0x30, 6, 2, 1, 0, 2, 1, 0],
            ];
            for bit in 0..der.len() * 8 {
                let mut flipped = der.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                variants.push(flipped);
            }
            for variant in variants {
                let text = hex::encode(&variant);
                let expected = reference.verify(b"m", &variant).is_ok();
                assert_eq!(verifies(key.public_key(), b"m", &text), expected, "{text}");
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
