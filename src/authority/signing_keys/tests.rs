use serde_json::{Value, json};

use super::SKEW_MS;
use crate::audit::SYSTEM_CHAIN;
use crate::authority::tests::{World, operator};
use crate::clock::{DAY_MS, HOUR_MS, SECOND_MS};
use crate::crypto::{KeyStorage, Signer, SoftwareKey, jws};
use crate::model::key_ring::{KeyRing, KeyRingEntry};

impl World {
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

    /// Whether a token that `key` signs now is taken for ours.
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

    fn published(&self, for_tokens: bool) -> usize {
        let set = self.authority.signing_keys.key_set(for_tokens).unwrap();
        set["keys"].as_array().unwrap().len()
    }
}

#[tokio::test]
async fn an_old_key_stays_published_for_ever_and_makes_no_token_after_its_time() {
    let (world, _) = World::new().await;
    let old = world.authority.signing_keys.signer().unwrap();
    let new = world.publish_key().await;
    world.clock.advance_ms(2 * HOUR_MS - 1);
    assert_eq!(world.key_states().await, json!(["next", "active"]));
    assert_eq!(world.signing_kid(), old.kid());
    assert!(world.accepts_token_of(&*old));

    world.clock.advance_ms(1);
    assert_eq!(world.key_states().await, json!(["active", "retiring"]));
    assert_eq!(world.signing_kid(), new);
    assert!(world.accepts_token_of(&*old), "a replica's clock may lag");

    world.clock.advance_ms(SKEW_MS + SECOND_MS);
    assert!(!world.accepts_token_of(&*old));
    assert_eq!(world.published(true), 2);
    world.clock.advance_ms(3_650 * DAY_MS);
    assert_eq!(world.key_states().await, json!(["active", "retired"]));
    assert_eq!((world.published(true), world.published(false)), (1, 2));
}

#[tokio::test]
async fn whichever_key_is_revoked_exactly_one_signs() {
    let (world, _) = World::new().await;
    let first = world.signing_kid();
    let cancelled = world.publish_key().await;
    world.revoke_key(&cancelled).await;
    world.clock.advance_ms(DAY_MS);
    assert_eq!(world.signing_kid(), first);

    let next = world.publish_key().await;
    world.revoke_key(&first).await;
    assert_eq!(world.signing_kid(), next);

    world.publish_key().await;
    world.clock.advance_ms(DAY_MS);
    let last = world.authority.signing_keys.signer().unwrap();
    world.revoke_key(last.kid()).await;
    world.revoke_key(last.kid()).await;
    assert!(!world.accepts_token_of(&*last));
    assert_eq!(
        world.key_states().await,
        json!(["active", "revoked", "retired", "revoked", "revoked"])
    );
    let held = world.authority.signing_keys.held.load_full().unwrap();
    let kept = held.ring.keys.iter().filter(|key| key.custody.is_some());
    assert_eq!(kept.count(), 1, "old private keys leave the store");

    // A replica whose clock is behind must not go back to an earlier key.
    let active = world.signing_kid();
    world.clock.advance_ms(-2 * DAY_MS);
    assert_eq!(world.signing_kid(), active);
}

#[tokio::test]
async fn a_key_that_was_written_into_the_store_is_not_believed() {
    let (world, _) = World::new().await;
    let (authority, stranger) = (&world.authority, SoftwareKey::generate_p256().unwrap());
    let root = &**authority.signing_keys.vault.root();
    let mut ring = KeyRing::of(root);
    let entry = KeyRingEntry::new(&stranger, KeyStorage::Configured, String::new());
    ring.add(entry, world.clock.now());
    let written = (authority.transactions).create(SYSTEM_CHAIN, KeyRing::key(root), ring, None);
    assert!(written.await.unwrap());
    let error = authority
        .signing_keys
        .load_keys()
        .await
        .unwrap_err()
        .to_string();
    assert!(error.contains("changed outside attp"), "{error}");
    assert_eq!(world.published(false), 1);
}
