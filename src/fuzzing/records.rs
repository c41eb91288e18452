//! Fuzz checks for signed records that come from outside. A fuzzer cannot produce a valid
//! signature, so each check also signs its input, to reach the code after the signature check.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use serde_json::{Map, Value, json};

use super::{KEY, NOW};
use crate::atep::{AtepSettings, ImportedPassport, PassportIssuer, Tier, TrustedPlatform};
use crate::audit::{ChainLink, ChainVerifier, write_checkpoint_line, write_entry_line};
use crate::crypto::{Signer, sha256, signed_json};
use crate::strict_json;

type JsonObject = Map<String, Value>;

static SHARED_SECRET: LazyLock<hmac::Key> =
    LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, b"shared"));

static ATEP_SETTINGS: LazyLock<AtepSettings> = LazyLock::new(|| {
    let mut settings = AtepSettings::new(PassportIssuer {
        name: "here".into(),
        url: "https://here.example".into(),
    });
    settings.platforms.push(TrustedPlatform {
        name: "there".into(),
        url: "https://there.example".into(),
        keys: vec![KEY.public_key().clone()],
        secret: Some(SHARED_SECRET.clone()),
        max_tier: Tier::VERIFIED,
    });
    settings
});

/// Checks the verifier of audit chain exports.
pub fn audit(bytes: &[u8]) {
    assert_eq!(verify_export(bytes), None, "nothing in it is signed");

    // Sign each checkpoint in the input, and collect the entries.
    let (mut signed, mut entries) = (Vec::new(), Vec::new());
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        let mut object: JsonObject = strict_json::parse_object(line).unwrap_or_default();
        match (object.get("checkpoint")).and_then(|it| signed_json::sign(&*KEY, it).ok()) {
            Some(checkpoint) => write_checkpoint_line(&mut signed, &checkpoint),
            None => {
                signed.extend(line);
                entries.extend(object.remove("entry"));
            }
        }
    }

    // Build a chain from those entries, computing the hashes independently of `ChainLink`.
    let (mut hash, mut position, mut export) = (sha256("ATTP-GENESIS"), 0, Vec::new());
    for entry in &entries {
        let canonical = serde_json_canonicalizer::to_vec(entry).unwrap_or_default();
        (hash, position) = (sha256([&hash, &*canonical].concat()), position + 1);
        write_entry_line(&mut export, "p", position, &[&hash, &*canonical].concat());
    }
    let end = ChainLink { position, hash };
    assert!(verify_export(&signed).is_none_or(|found| found == end));

    let checkpoint = end.sign_checkpoint("p", NOW, &*KEY).unwrap_or_default();
    write_checkpoint_line(&mut export, &checkpoint);
    let needs_no_signature = |entry: &Value| {
        entry.is_object() && entry.get("signature").is_none() && entry["type"] != "action"
    };
    let expected = entries.iter().all(needs_no_signature).then_some(end);
    assert_eq!(verify_export(&export), expected);
}

/// Checks the import of an ATEP passport or its envelope.
pub fn passports(bytes: &[u8]) {
    let Ok(mut document) = strict_json::parse_object::<Value>(bytes) else {
        return;
    };
    assert!(ImportedPassport::verify(document.clone(), &ATEP_SETTINGS, NOW).is_err());

    let canonical = signed_json::canonical(&document).unwrap_or_default();
    let value = hex::encode(hmac::sign(&SHARED_SECRET, &canonical));
    let (pointer, signature) = match document.get("envelope_version") {
        Some(_) => ("", json!({"algorithm": "HMAC-SHA256", "value": value})),
        None => ("/issuer", json!(value)),
    };
    if let Some(Value::Object(parent)) = document.pointer_mut(pointer) {
        parent.insert("signature".into(), signature);
    }
    let Ok(imported) = ImportedPassport::verify(document, &ATEP_SETTINGS, NOW) else {
        return;
    };
    let statistics = &imported.statistics;
    assert!(
        statistics.successful_sessions + statistics.failed_sessions <= statistics.total_sessions
    );
    assert!(imported.tier == Tier::UNVERIFIED || statistics.total_sessions > 0);
    let stored = rmp_serde::to_vec_named(&imported).unwrap_or_default();
    let decoded = rmp_serde::from_slice::<ImportedPassport>(&stored).map(|it| it.statistics);
    assert_eq!(decoded.ok().as_ref(), Some(statistics));
}

/// The chain's last link, if `export` verifies against [`KEY`].
fn verify_export(export: &[u8]) -> Option<ChainLink> {
    let mut verifier = ChainVerifier::new(&json!({"keys": [KEY.public_jwk()]})).ok()?;
    for line in export.split_inclusive(|byte| *byte == b'\n') {
        verifier.verify_line(line).ok()?;
    }
    verifier.finish().ok().map(|(_, end)| end)
}
