//! Rotating and revoking the authority's signing keys.

mod pkcs11;

use std::cell::Cell;
use std::collections::BTreeSet;

use axum::Router;
use axum::body::Body;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::actions::gist;
use crate::operate::{run_with, says};
use crate::support::*;

const KEY_SET: &str = "/.well-known/jwks.json";
const SECRET: &str = "first-0123456789abcdef0123456789abcdef";

on_both_stores!(
    no_request_fails_during_a_rotation,
    a_rotation_goes_on_after_a_crash,
    a_revoked_key_ends_its_tokens_at_once_and_leaves_the_chain_verifiable,
);

fn kid_of(token: &str) -> String {
    jsonwebtoken::decode_header(token).unwrap().kid.unwrap()
}

/// As a resource server with a JOSE library and this copy of the key set would.
fn verifies(key_set: &Value, token: &str) -> bool {
    let keys: JwkSet = serde_json::from_value(key_set.clone()).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[AUDIENCE]);
    keys.find(&kid_of(token)).is_some_and(|jwk| {
        let key = DecodingKey::from_jwk(jwk).unwrap();
        jsonwebtoken::decode::<Value>(token, &key, &validation).is_ok()
    })
}

impl Attp {
    pub async fn key_set(&self) -> Value {
        self.get(As::Nobody, KEY_SET).await.ok()
    }

    /// Gives the new key as it is listed.
    async fn rotate_soon(&self) -> Value {
        let rotation = json!({"publishSeconds": 3});
        self.post(As::OPS, "/v1/keys/rotate", rotation).await.ok()["keys"][0].take()
    }

    async fn token_of_key(&self, kid: &Value) -> String {
        eventually("the key takes over", async || {
            kid_of(&self.token("a", 2).await) == *kid
        })
        .await;
        self.token("a", 2).await
    }

    /// Saves the receipt of a new payment as `receipt.json`.
    async fn keep_receipt(&self, token: &str) {
        let decided = self.pay(token, &unique(), 100).await;
        let receipt = self.report(&decided, "success").await.ok();
        std::fs::write(self.path("receipt.json"), receipt.to_string()).unwrap();
    }

    /// What `attp audit verify` says of the export in `corp.jsonl`, with today's keys.
    async fn verdict_on_export(&self) -> String {
        std::fs::write(self.path("jwks.json"), self.key_set().await.to_string()).unwrap();
        let line = "audit verify corp.jsonl --jwks jwks.json --receipt receipt.json";
        run_with(self, "", &line.split(' ').collect::<Vec<_>>()).1
    }

    async fn assert_chain_verifies(&self) {
        says(self, "audit export --chain corp -o corp.jsonl", &[]);
        let verdict = self.verdict_on_export().await;
        assert!(verdict.starts_with("intact"), "{verdict}");
    }

    fn edit_config(&self, from: &str, to: &str) {
        let config = std::fs::read_to_string(self.path("attp.toml")).unwrap();
        assert!(config.contains(from), "{config}");
        std::fs::write(self.path("attp.toml"), config.replace(from, to)).unwrap();
    }

    /// Neither `serve` nor `check` may pass, and both must say each of `words`.
    #[track_caller]
    fn assert_refuses_to_start(&self, words: &[&str]) {
        for command in ["check", "serve"] {
            let (code, said) = run_with(self, "", &[command]);
            let says_all = words.iter().all(|word| said.contains(word));
            assert!(code != 0 && says_all, "{command}: {said}");
        }
    }
}

async fn no_request_fails_during_a_rotation(store: Store) {
    let attp = Attp::start(store).await;
    let replica = match store {
        Store::Redis => Some(attp.replica().await),
        Store::Embedded => None,
    };
    let both = [&attp, replica.as_ref().unwrap_or(&attp)];
    let guard = attp::guard::Guard::builder(&both[1].url, AUDIENCE).offline();
    let guard = guard.timeout(std::time::Duration::from_secs(60));
    let guarded = Router::new()
        .route("/", axum::routing::get(async || ()))
        .layer(guard.build().unwrap().layer());
    let first = attp.token("a", 2).await;
    attp.keep_receipt(&first).await;
    let pass_guard = async |token: &str| {
        let request = axum::http::Request::get("/")
            .header("authorization", format!("Bearer {token}"))
            .body(Body::empty());
        let answer = guarded.clone().oneshot(request.unwrap()).await.unwrap();
        assert_eq!(answer.status(), 200);
    };
    // The guard starts with a key set from before the rotation.
    pass_guard(&first).await;

    let done = Cell::new(false);
    let traffic = async |name: &str, minter: &Attp, judge: &Attp| {
        let (mut kids, mut round, mut last_round) = (BTreeSet::new(), 0, false);
        while !last_round {
            (round, last_round) = (round + 1, done.get());
            let token = minter.token(&format!("{name}-{round}"), 2).await;
            assert!(judge.is_active(&token).await);
            assert_eq!(gist(&judge.pay(&token, "1", 0).await), "allow");
            pass_guard(&token).await;
            kids.insert(kid_of(&token));
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
        kids
    };
    let rotation = async {
        let new = attp.rotate_soon().await;
        let published = attp.key_set().await;
        let token = both[1].token_of_key(&new["kid"]).await;
        done.set(true);
        assert!(verifies(&published, &token));
        new
    };
    let (kids, _, new) = tokio::join!(
        traffic("x", both[0], both[1]),
        traffic("y", both[1], both[0]),
        rotation
    );
    assert!(kids.contains(new["kid"].as_str().unwrap()));
    assert!(both[1].is_active(&first).await);
    assert!(verifies(&both[1].key_set().await, &first));
    both[1].assert_chain_verifies().await;

    eventually("the change is audited", async || {
        attp.audit_types("system").await == ["keyPublished", "keyActivated"]
    })
    .await;
    let entries = attp.audit("system").await;
    assert_eq!(entries[0]["by"]["id"], "ops-1");
    assert_eq!(entries[1]["kid"], new["kid"]);
    assert_eq!(entries[1]["replaces"], kid_of(&first));
}

async fn a_rotation_goes_on_after_a_crash(store: Store) {
    let mut attp = Attp::start(store).await;
    let old = attp.token("a", 2).await;
    let new = attp.rotate_soon().await;
    attp.crash_and_restart().await;
    let token = attp.token_of_key(&new["kid"]).await;
    attp.crash_and_restart().await;
    assert!(attp.is_active(&old).await && attp.is_active(&token).await);
    assert_eq!(kid_of(&attp.token("a", 2).await), new["kid"]);
}

async fn a_revoked_key_ends_its_tokens_at_once_and_leaves_the_chain_verifiable(store: Store) {
    let mut attp = Attp::start(store).await;
    let replica = match store {
        Store::Redis => Some(attp.replica().await),
        Store::Embedded => None,
    };
    let other = replica.as_ref().unwrap_or(&attp);
    let leaked = attp.token("a", 2).await;
    assert!(other.is_active(&leaked).await);
    attp.keep_receipt(&leaked).await;
    attp.assert_chain_verifies().await;

    // A replica that sleeps through the revocation must not wake up with the old keys.
    replica.iter().for_each(|replica| replica.signal("STOP"));
    let line = format!("keys revoke {} --reason leaked", kid_of(&leaked));
    says(&attp, &line, &["revoked", "active", "sealed"]);
    replica.iter().for_each(|replica| replica.signal("CONT"));
    assert!(!other.is_active(&leaked).await);
    let denied = other.pay(&leaked, "2", 100).await;
    assert_eq!(gist(&denied), "deny ATTP-IDENTITY-INVALID");
    assert!(denied["reason"].as_str().unwrap().contains("revoked"));
    let recheck = json!({"agentId": "a", "token": leaked});
    let stream = other.post(As::SHOP, "/v1/credentials/recheck", recheck);
    assert!(stream.await.text.contains("revoked"));
    assert!(!verifies(&other.key_set().await, &leaked));
    assert!(attp.is_active(&other.token("a", 2).await).await);

    // The earlier export rests on the revoked key alone, and a new one does not.
    let verdict = attp.verdict_on_export().await;
    assert!(verdict.contains("revoked key"), "{verdict}");
    attp.assert_chain_verifies().await;
    let types = attp.audit_types("system").await;
    assert_eq!(types, ["keyRevoked", "keyActivated"]);
    attp.crash_and_restart().await;
    assert!(!attp.is_active(&leaked).await);
}

#[tokio::test]
async fn the_commands_show_each_state_and_refuse_what_makes_no_sense() {
    let attp = Attp::start(Store::Embedded).await;
    let kid = kid_of(&attp.token("a", 2).await);
    says(&attp, "keys list", &[&kid, "active", "configured"]);
    says(&attp, "keys rotate --reason yearly", &["next", "sealed"]);
    assert_eq!(kid_of(&attp.token("a", 2).await), kid);
    let set = attp.key_set().await;
    assert_eq!(set["keys"][0]["kid"], kid);
    assert_eq!(set["keys"].as_array().unwrap().len(), 2);
    for (line, exit, cause) in [
        ("keys rotate", 1, "already published"),
        ("keys rotate --publish-seconds 0", 2, "from 3 to"),
        ("keys revoke -typo", 1, "no signing key"),
    ] {
        let arguments: Vec<_> = line.split(' ').collect();
        let (code, said) = run_with(&attp, &secret_of("ops-1"), &arguments);
        assert!(code == exit && said.contains(cause), "{line}: {said}");
    }
}

#[tokio::test]
async fn the_sealing_secret_can_be_changed_and_a_wrong_one_stops_the_start() {
    let setup = Setup::new(Store::Embedded).tables(&format!("[keys]\nsealing_secret = '{SECRET}'"));
    let mut attp = setup.start().await;
    let kid = kid_of(&attp.token("a", 2).await);
    says(&attp, &format!("keys revoke {kid}"), &[]);
    let token = attp.token("a", 2).await;
    attp.crash();
    for file in std::fs::read_dir(attp.path("attp-data")).unwrap() {
        let path = file.unwrap().path();
        let text = String::from_utf8_lossy(&std::fs::read(&path).unwrap()).into_owned();
        let is_key_file = path.extension().is_some_and(|it| it == "pem");
        assert_eq!(text.contains("PRIVATE KEY"), is_key_file, "{path:?}");
    }

    attp.edit_config("'first-", "'second-");
    attp.assert_refuses_to_start(&[&kid_of(&token), "previous_sealing_secret"]);
    let previous = format!("[keys]\nprevious_sealing_secret = '{SECRET}'");
    attp.edit_config("[keys]", &previous);
    attp.crash_and_restart().await;
    assert!(attp.is_active(&token).await);
    says(&attp, &format!("keys revoke {}", kid_of(&token)), &[]);
    attp.edit_config(&previous, "[keys]");
    attp.crash_and_restart().await;
    assert!(attp.is_active(&attp.token("a", 2).await).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_without_the_right_key_is_refused_after_a_rotation_too() {
    let attp = Attp::start(Store::Redis).await;
    let new = attp.rotate_soon().await;
    let token = attp.token_of_key(&new["kid"]).await;
    assert!(attp.replica().await.is_active(&token).await);
    attp.edit_config("store = ", "data_dir = 'elsewhere'\nstore = ");
    attp.assert_refuses_to_start(&["signing key"]);
}

#[tokio::test]
async fn former_keys_stay_published_when_the_configured_key_is_replaced() {
    let mut attp = Setup::new(Store::Embedded).tables("[keys]").start().await;
    let old = attp.token("a", 2).await;
    attp.keep_receipt(&old).await;
    let saved = format!("\u{feff}{:#}\r\n", attp.key_set().await);
    std::fs::write(attp.path("former.json"), saved).unwrap();
    std::fs::remove_file(attp.path("attp-data/signing-key.pem")).unwrap();
    attp.edit_config("[keys]", "[keys]\nformer_keys_file = 'former.json'");
    attp.crash_and_restart().await;
    attp.assert_chain_verifies().await;
    assert!(!attp.is_active(&old).await);
    let for_tokens = format!("{KEY_SET}?for=tokens");
    let for_tokens = attp.get(As::Nobody, &for_tokens).await.ok();
    assert!(!verifies(&for_tokens, &old));
    assert!(verifies(&for_tokens, &attp.token("a", 2).await));
}
