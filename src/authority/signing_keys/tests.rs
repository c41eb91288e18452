//! Tests of key rotation and revocation, on a manual clock.

use serde_json::{Value, json};

use super::MAX_CLOCK_SKEW_MS;
use crate::audit::SYSTEM_CHAIN;
use crate::authority::tests::{TestAuthority, operator};
use crate::clock::{DAY_MS, HOUR_MS, SECOND_MS};
use crate::crypto::{KeyStorage, Signer, SoftwareKey, jws};
use crate::model::key_ring::{KeyRing, KeyRingEntry};

impl TestAuthority {
    async fn key_states(&self) -> Value {
        let keys = self.authority.signing_keys.list_keys().await.unwrap().keys;
        keys.iter().map(|key| json!(key.state)).collect()
    }

    async fn publish_key(&self) -> String {
        let list = self
            .authority
            .signing_keys
            .rotate_signing_key(operator(1), None, None)
            .await;
        list.unwrap().keys.remove(0).kid
    }

    async fn revoke_key(&self, kid: &str) {
        let revoked = self
            .authority
            .signing_keys
            .revoke_signing_key(operator(1), kid.into(), None);
        revoked.await.unwrap();
    }

    fn signing_kid(&self) -> String {
        self.authority
            .signing_keys
            .signer()
            .unwrap()
            .kid()
            .to_owned()
    }

    /// Whether the authority accepts a token that `key` signs now.
    fn accepts_token_of(&self, key: &dyn Signer) -> bool {
        let now = self.clock.now().seconds();
        let claims = json!({
            "iss": self.authority.issuer, "sub": "a", "aud": "x", "iat": now,
            "exp": now + 300, "jti": "j", "client_id": "shop", "attp_stops": [0, 0, 0],
            "attp": {
                "trust_level": 0, "trust_label": "", "payment_enabled": false, "tx_limit": 0,
                "day_limit": 0, "scopes": "", "protocol_version": "1.0",
            },
        });
        let token = jws::sign(key, "at+jwt", &claims).unwrap();
        self.authority.access_tokens.verify(&token).unwrap().is_ok()
    }

    fn published_key_count(&self, for_tokens: bool) -> usize {
        let set = self.authority.signing_keys.key_set(for_tokens).unwrap();
        set["keys"].as_array().unwrap().len()
    }
}

#[tokio::test]
async fn an_old_key_stays_published_for_ever_and_makes_no_token_after_its_time() {
    let (fixture, _) = TestAuthority::new().await;
    let old = fixture.authority.signing_keys.signer().unwrap();
    let new = fixture.publish_key().await;
    fixture.clock.advance_ms(2 * HOUR_MS - 1);
    assert_eq!(fixture.key_states().await, json!(["next", "active"]));
    assert_eq!(fixture.signing_kid(), old.kid());
    assert!(fixture.accepts_token_of(&*old));

    fixture.clock.advance_ms(1);
    assert_eq!(fixture.key_states().await, json!(["active", "retiring"]));
    assert_eq!(fixture.signing_kid(), new);
    assert!(fixture.accepts_token_of(&*old), "a replica's clock may lag");

    fixture.clock.advance_ms(MAX_CLOCK_SKEW_MS + SECOND_MS);
    assert!(!fixture.accepts_token_of(&*old));
    assert_eq!(fixture.published_key_count(true), 2);
    fixture.clock.advance_ms(3_650 * DAY_MS);
    assert_eq!(fixture.key_states().await, json!(["active", "retired"]));
    assert_eq!(
        (
            fixture.published_key_count(true),
            fixture.published_key_count(false)
        ),
        (1, 2)
    );
}

#[tokio::test]
async fn whichever_key_is_revoked_exactly_one_signs() {
    let (fixture, _) = TestAuthority::new().await;
    let first = fixture.signing_kid();
    let cancelled = fixture.publish_key().await;
    fixture.revoke_key(&cancelled).await;
    fixture.clock.advance_ms(DAY_MS);
    assert_eq!(fixture.signing_kid(), first);

    let next = fixture.publish_key().await;
    fixture.revoke_key(&first).await;
    assert_eq!(fixture.signing_kid(), next);

    fixture.publish_key().await;
    fixture.clock.advance_ms(DAY_MS);
    let last = fixture.authority.signing_keys.signer().unwrap();
    fixture.revoke_key(last.kid()).await;
    fixture.revoke_key(last.kid()).await;
    assert!(!fixture.accepts_token_of(&*last));
    assert_eq!(
        fixture.key_states().await,
        json!(["active", "revoked", "retired", "revoked", "revoked"])
    );
    let loaded = fixture
        .authority
        .signing_keys
        .loaded_ring
        .load_full()
        .unwrap();
    let kept = loaded.ring.keys.iter().filter(|key| key.custody.is_some());
    assert_eq!(kept.count(), 1, "old private keys leave the store");

    // A replica whose clock is behind must not go back to an earlier key.
    let active = fixture.signing_kid();
    fixture.clock.advance_ms(-2 * DAY_MS);
    assert_eq!(fixture.signing_kid(), active);
}

#[tokio::test]
async fn an_unendorsed_key_in_the_store_is_rejected() {
    let (fixture, _) = TestAuthority::new().await;
    let (authority, foreign_key) = (&fixture.authority, SoftwareKey::generate_p256().unwrap());
    let root = &**authority.signing_keys.vault.root();
    let mut ring = KeyRing::from_configured_key(root);
    let entry = KeyRingEntry::new(&foreign_key, KeyStorage::Configured, String::new());
    ring.add(entry, fixture.clock.now());
    let written = (authority.transactions).create(SYSTEM_CHAIN, KeyRing::key(root), ring, None);
    assert!(written.await.unwrap());
    let error = authority
        .signing_keys
        .load_keys()
        .await
        .unwrap_err()
        .to_string();
    assert!(error.contains("changed outside attp"), "{error}");
    assert_eq!(fixture.published_key_count(false), 1);
}
