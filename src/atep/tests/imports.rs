//! Tests of importing passports from `there.example` into `here.example`.

use aws_lc_rs::hmac;

use super::*;
use crate::clock::{HOUR_MS, MINUTE_MS};
use crate::crypto::{Signer, SoftwareKey, signed_json};

struct TwoPlatforms {
    there: TestAgent,
    key: SoftwareKey,
    here: AtepSettings,
}

fn secret() -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, b"shared")
}

impl TwoPlatforms {
    /// The agent is TRUSTED on `there.example`.
    fn new() -> Self {
        let (mut there, mut here) = (TestAgent::new(), settings_for_host("here.example"));
        there.apply(WorkLogEvent::Key { ed25519: true });
        there.succeed(150);
        there.run_sessions(50, SessionStatus::Failed, &[]);
        there.apply(WorkLogEvent::Approved);
        let key = SoftwareKey::generate_ed25519().unwrap();
        here.platforms.push(TrustedPlatform {
            name: "there".into(),
            url: there.rules.publisher.url.clone(),
            keys: vec![key.public_key().clone()],
            secret: Some(secret()),
            max_tier: Tier::VERIFIED,
        });
        Self { there, key, here }
    }

    fn signer(&self) -> PassportSigner<'_> {
        let (publisher, key) = (&self.there.rules.publisher, &self.key);
        let new_uuid = || "00000000-0000-4000-8000-000000000000".to_owned();
        PassportSigner {
            publisher,
            key,
            new_uuid,
        }
    }

    fn envelope(&self, format: EnvelopeFormat, view: PassportView) -> Value {
        let passport = self.there.passport();
        self.signer().envelope(&passport, format, view).unwrap()
    }

    fn imported(&self) -> ImportedPassport {
        let envelope = self.envelope(EnvelopeFormat::AtepNative, PassportView::Full);
        ImportedPassport::verify(envelope, &self.here, self.there.now).unwrap()
    }
}

#[test]
fn every_form_is_imported_and_no_changed_byte_is() {
    let platforms = TwoPlatforms::new();
    for (document, stride) in [
        (
            platforms.envelope(EnvelopeFormat::AtepNative, PassportView::Public),
            1,
        ),
        (
            platforms.envelope(EnvelopeFormat::AtepNative, PassportView::Full),
            11,
        ),
        (
            platforms.envelope(EnvelopeFormat::W3cVc, PassportView::Public),
            11,
        ),
        (
            sign_for_partner(&platforms.there.passport(), &secret()).unwrap(),
            11,
        ),
    ] {
        let text = document.to_string();
        let imported = ImportedPassport::verify(document, &platforms.here, START).unwrap();
        assert_eq!(imported.tier, Tier::TRUSTED);
        assert_eq!(imported.statistics, platforms.there.record.statistics());
        for at in (0..text.len()).step_by(stride) {
            let mut bytes = text.clone().into_bytes();
            bytes[at] ^= 1;
            if let Ok(changed) = serde_json::from_slice(&bytes) {
                let verified = ImportedPassport::verify(changed, &platforms.here, START);
                assert!(verified.is_err(), "byte {at} of {text}");
            }
        }
    }
}

#[test]
fn a_genuine_signature_does_not_excuse_what_it_covers() {
    let platforms = TwoPlatforms::new();
    let (old, early) = (START.plus_ms(-DAY_MS - 1), START.plus_ms(6 * MINUTE_MS));
    #[rustfmt::skip]
    let cases = [
        ("/issuer/platform_url", json!("https://there.example.net"), "issuer is unknown"),
        ("/payload/issuer/platform_url", json!("https://else.example"), "another platform"),
        ("/expires_at", json!(START), "stale"),
        ("/issued_at", json!(old), "stale: issued_at"),
        ("/payload/updated_at", json!(old), "stale: updated_at"),
        ("/payload/issuer/issued_at", json!(old), "stale: issuer.issued_at"),
        ("/payload/updated_at", json!(early), "in the future"),
        ("/payload/atep_version", json!("2.0"), "atep_version"),
        ("/subject/trust_tier", json!("BASIC"), "subject contradicts"),
        ("/payload/statistics/failed_sessions", json!(51), "exceed total_sessions"),
        ("/payload/statistics/failed_sessions", json!(-1), "statistics"),
        ("/payload/statistics/success_rate", json!(0.9), "success_rate is not"),
        ("/payload/statistics/average_cost_cents", json!(9_999), "exceeds total_cost_cents"),
        ("/payload/statistics/first_session_at", json!(early), "after last_session_at"),
        ("/payload/badges/0/badge_type", json!("session_milestone_500"), "milestone"),
        ("/payload/statistics/total_cost_cents", json!(9_999_999), "for every session"),
        ("/payload/statistics/last_session_at", json!(early), "later than updated_at"),
    ];
    for (pointer, value, cause) in cases {
        let mut envelope = platforms.envelope(EnvelopeFormat::AtepNative, PassportView::Full);
        *envelope.pointer_mut(pointer).unwrap() = value;
        envelope.as_object_mut().unwrap().remove("signature");
        let value = platforms.signer().sign(&envelope).unwrap();
        envelope["signature"] = json!({"algorithm": "Ed25519", "value": value, "key_id": "k"});
        let error = ImportedPassport::verify(envelope, &platforms.here, START).unwrap_err();
        assert!(error.contains(cause), "{pointer}: {error}");
    }
    let envelope = platforms.envelope(EnvelopeFormat::AtepNative, PassportView::Full);
    assert!(ImportedPassport::verify(envelope, &platforms.here, START.plus_ms(DAY_MS - 1)).is_ok());
}

#[test]
fn an_imported_tier_counts_only_within_every_bound() {
    let (mut platforms, mut imports) = (TwoPlatforms::new(), ImportedPassports::default());
    imports.add(platforms.imported()).unwrap();
    let rank = |finished, demoted_to| TierState {
        finished,
        demoted_to,
        tier: Tier::UNVERIFIED,
    };
    let (proven, month_ms) = (rank(5, None), 30 * DAY_MS);
    for (rank, age_ms, expected) in [
        (rank(4, None), 0, Tier::UNVERIFIED),
        (proven, month_ms - 1, Tier::VERIFIED),
        (proven, month_ms, Tier::UNVERIFIED),
        (rank(5, Some(Tier::BASIC)), 0, Tier::BASIC),
    ] {
        let now = START.plus_ms(age_ms);
        assert_eq!(
            imports.effective_tier(&rank, &platforms.here, now),
            expected
        );
    }
    platforms.here.ladder = TierLadder::standard([10, 201, 300]);
    assert_eq!(
        imports.effective_tier(&proven, &platforms.here, START),
        Tier::BASIC
    );
    platforms.here.platforms.clear();
    assert_eq!(
        imports.effective_tier(&proven, &platforms.here, START),
        Tier::UNVERIFIED
    );
}

#[test]
fn an_older_passport_cannot_replace_a_newer() {
    let (mut platforms, mut imports) = (TwoPlatforms::new(), ImportedPassports::default());
    let before = platforms.imported();
    platforms.there.wait_ms(HOUR_MS);
    platforms
        .there
        .apply(WorkLogEvent::Demoted { to: Tier::BASIC });
    imports.add(platforms.imported()).unwrap();
    assert!(imports.add(before).unwrap_err().contains("newer"));
}

#[test]
fn a_did_follows_the_port_and_path_of_the_url() {
    let mut platforms = TwoPlatforms::new();
    platforms.there.rules.publisher.url = "https://there.example:8443/trust/a".into();
    let did = &platforms.signer().did_document()["id"];
    assert_eq!(did, "did:web:there.example%3A8443:trust:a");
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_example_passports_are_imported_once_they_are_signed() {
    let mut here = TwoPlatforms::new().here;
    here.platforms[0].url = "https://swarmsync.ai".into();
    for name in ["unverified", "verified", "trusted", "public"] {
        let root = env!("CARGO_MANIFEST_DIR");
        let path = format!("{root}/../shared/data/atep/examples/passport-{name}.json");
        let mut passport: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let issuer = passport["issuer"].as_object_mut().unwrap();
        issuer.remove("signature");
        let now = issuer["issued_at"].as_str().unwrap().parse().unwrap();
        let tag = hmac::sign(&secret(), &signed_json::canonical(&passport).unwrap());
        passport["issuer"]["signature"] = hex::encode(tag).into();
        let tier = passport["trust_tier"]["current"].clone();
        let imported = ImportedPassport::verify(passport, &here, now).unwrap();
        assert_eq!(tier, imported.tier.standard_name());
    }
}
