//! Objects that carry their own `signature`, made over their RFC 8785 (JCS) form without it.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use serde::Serialize;
use serde_json::{Map, Value};

use super::{Algorithm, CryptoError, KeyType, PublicKey, Signer, base64url, from_any_base64};

/// The RFC 8785 form. Integers above 2^53 lose digits, so callers bound theirs.
pub fn canonical(value: &impl Serialize) -> Result<Vec<u8>, CryptoError> {
    canonical_value(&serde_json::to_value(value).map_err(|error| CryptoError(error.to_string()))?)
}

/// Adds `kid`, and then a `signature` that covers it.
pub fn sign(signer: &dyn Signer, object: &impl Serialize) -> Result<Value, CryptoError> {
    let mut signed = serde_json::to_value(object).unwrap_or_default();
    add_member(&mut signed, "kid", signer.kid().into())?;
    let signature = signer.sign(&canonical_value(&signed)?)?;
    add_member(&mut signed, "signature", base64url(signature))?;
    Ok(signed)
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

fn add_member(object: &mut Value, name: &str, text: String) -> Result<(), CryptoError> {
    let members = object.as_object_mut();
    let members = members.ok_or_else(|| CryptoError::new("only a JSON object can be signed"))?;
    members.insert(name.into(), text.into());
    Ok(())
}

/// Audit entries are made one after another in their principal's queue. Most need no more than
/// the plain writer, which is several times as fast.
fn canonical_value(value: &Value) -> Result<Vec<u8>, CryptoError> {
    let written = if is_plain(value) {
        serde_json::to_vec(value)
    } else {
        serde_json_canonicalizer::to_vec(value)
    };
    written.map_err(|error| CryptoError(error.to_string()))
}

/// The two writers differ only in numbers that are not small integers, and in the order of
/// names that are not ASCII (RFC 8785 sections 3.2.2.3 and 3.2.3).
fn is_plain(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.as_i64().is_some_and(|n| n.unsigned_abs() <= 1 << 53),
        Value::Array(items) => items.iter().all(is_plain),
        Value::Object(members) => {
            members.keys().is_sorted()
                && members
                    .iter()
                    .all(|(name, value)| name.is_ascii() && is_plain(value))
        }
        Value::Null | Value::Bool(_) | Value::String(_) => true,
    }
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
    fn the_plain_writer_is_used_only_where_it_agrees() {
        let every_kind: String = ('\0'..='\u{100}')
            .chain(['\u{2028}', '\u{fb33}', '\u{1f600}'])
            .collect();
        let ascii_names: Map<_, _> = ('\0'..='\u{7f}')
            .map(|c| (c.to_string(), json!([])))
            .collect();
        for (value, plain) in [
            (
                json!({"b": [every_kind, null, true], "a": {"z": -(1_i64 << 53), "": 0}}),
                true,
            ),
            (Value::Object(ascii_names), true),
            (json!({"\u{fb33}": 1, "\u{1f600}": 2}), false),
            (json!([{"a": 2.0}]), false),
            (json!([(1_u64 << 53) + 1]), false),
        ] {
            assert_eq!(is_plain(&value), plain, "{value}");
            let expected = serde_json_canonicalizer::to_vec(&value).unwrap();
            assert_eq!(canonical(&value).unwrap(), expected, "{value}");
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
