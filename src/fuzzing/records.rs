//! Signed records from outside. A fuzzer cannot sign, so each check also signs its input.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use serde_json::{Map, Value, json};

use super::{KEY, NOW};
use crate::atep::{AtepSettings, ImportedPassport, PassportIssuer, Tier, TrustedPlatform};
use crate::audit::{ChainLink, ChainVerifier, write_checkpoint_line, write_entry_line};
use crate::crypto::{Signer, sha256, signed_json};
use crate::strict_json;

type Object = Map<String, Value>;

static SECRET: LazyLock<hmac::Key> = LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, b"shared"));

static RULES: LazyLock<AtepSettings> = LazyLock::new(|| {
    let mut rules = AtepSettings::new(PassportIssuer {
        name: "here".into(),
        url: "https://here.example".into(),
    });
    rules.platforms.push(TrustedPlatform {
        name: "there".into(),
        url: "https://there.example".into(),
        keys: vec![KEY.public_key().clone()],
        secret: Some(SECRET.clone()),
        max_tier: Tier::VERIFIED,
    });
    rules
});

/// An export of an audit chain.
pub fn audit(bytes: &[u8]) {
    assert_eq!(verified(bytes), None, "nothing in it is signed");

    let (mut signed, mut entries) = (Vec::new(), Vec::new());
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        let mut object: Object = strict_json::parse_object(line).unwrap_or_default();
        match (object.get("checkpoint")).and_then(|it| signed_json::sign(&*KEY, it).ok()) {
            Some(checkpoint) => write_checkpoint_line(&mut signed, &checkpoint),
            None => {
                signed.extend(line);
                entries.extend(object.remove("entry"));
            }
        }
    }

    // The chain of those entries, with the hashes worked out a second way.
    let (mut hash, mut position, mut export) = (sha256("ATTP-GENESIS"), 0, Vec::new());
    for entry in &entries {
        let canonical = serde_json_canonicalizer::to_vec(entry).unwrap_or_default();
        (hash, position) = (sha256([&hash, &*canonical].concat()), position + 1);
        write_entry_line(&mut export, "p", position, &[&hash, &*canonical].concat());
    }
    let end = ChainLink { position, hash };
    assert!(verified(&signed).is_none_or(|found| found == end));

    let checkpoint = end.sign_checkpoint("p", NOW, &*KEY).unwrap_or_default();
    write_checkpoint_line(&mut export, &checkpoint);
    let needs_no_signature = |entry: &Value| {
        entry.is_object() && entry.get("signature").is_none() && entry["type"] != "action"
    };
    let expected = entries.iter().all(needs_no_signature).then_some(end);
    assert_eq!(verified(&export), expected);
}

/// An ATEP passport or its envelope.
pub fn passports(bytes: &[u8]) {
    let Ok(mut document) = strict_json::parse_object::<Value>(bytes) else {
        return;
    };
    assert!(ImportedPassport::verify(document.clone(), &RULES, NOW).is_err());

    let canonical = signed_json::canonical(&document).unwrap_or_default();
    let value = hex::encode(hmac::sign(&SECRET, &canonical));
    let (holder, signature) = match document.get("envelope_version") {
        Some(_) => ("", json!({"algorithm": "HMAC-SHA256", "value": value})),
        None => ("/issuer", json!(value)),
    };
    if let Some(Value::Object(holder)) = document.pointer_mut(holder) {
        holder.insert("signature".into(), signature);
    }
    let Ok(imported) = ImportedPassport::verify(document, &RULES, NOW) else {
        return;
    };
    let numbers = &imported.statistics;
    assert!(numbers.successful_sessions + numbers.failed_sessions <= numbers.total_sessions);
    assert!(imported.tier == Tier::UNVERIFIED || numbers.total_sessions > 0);
    let stored = rmp_serde::to_vec_named(&imported).unwrap_or_default();
    let read = rmp_serde::from_slice::<ImportedPassport>(&stored).map(|it| it.statistics);
    assert_eq!(read.ok().as_ref(), Some(numbers));
}

fn verified(export: &[u8]) -> Option<ChainLink> {
    let mut verifier = ChainVerifier::new(&json!({"keys": [KEY.public_jwk()]})).ok()?;
    for line in export.split_inclusive(|byte| *byte == b'\n') {
        verifier.verify_line(line).ok()?;
    }
    verifier.finish().ok().map(|(_, end)| end)
}
