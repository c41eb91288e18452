//! Objects that carry their own `signature`, made over their RFC 8785 (JCS) form without it.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use serde::Serialize;
use serde_json::{Map, Value};

use super::{Algorithm, CryptoError, KeyType, PublicKey, Signer, base64url, from_any_base64};

/// The RFC 8785 form. Integers above 2^53 lose digits, so callers bound theirs.
pub fn canonical(value: &impl Serialize) -> Result<Vec<u8>, CryptoError> {
    serde_json_canonicalizer::to_vec(value).map_err(|error| CryptoError(error.to_string()))
}

/// Adds `kid`, and then a `signature` that covers it.
pub fn sign(signer: &dyn Signer, object: &impl Serialize) -> Result<Value, CryptoError> {
    let Ok(Value::Object(mut members)) = serde_json::to_value(object) else {
        return Err(CryptoError::new("only a JSON object can be signed"));
    };
    members.insert("kid".into(), signer.kid().into());
    let signature = signer.sign(&canonical(&members)?)?;
    members.insert("signature".into(), base64url(signature).into());
    Ok(Value::Object(members))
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
