//! Ids and keys go to whoever comes first, and an operator can free them.

use reqwest::Method;
use serde_json::{Value, json};

use super::pay;
use crate::operate::{run_with, says};
use crate::support::*;

/// The store hashes this name and `corp` to one partition.
const SHARES_PARTITION_WITH_CORP: &str = "neighbour-31";

on_both_stores!(
    a_released_id_goes_to_its_next_owner_without_its_tokens_or_its_past,
    a_stop_is_lost_only_when_the_operator_says_so,
    a_released_key_can_be_registered_by_its_holder,
);

async fn delete(attp: &Attp, id: &str) {
    let path = format!("/v1/agents/{}", encoded(id));
    Answer::of(attp.request(As::OPS, Method::DELETE, &path))
        .await
        .ok();
}

async fn release(attp: &Attp, id: &str, body: Value) -> Answer {
    attp.post(As::OPS, &format!("/v1/agents/{id}/release"), body)
        .await
}

async fn register(attp: &Attp, api_key: &str, body: Value) -> Answer {
    attp.post(As::Bearer(api_key), "/v1/agents", body).await
}

async fn a_released_id_goes_to_its_next_owner_without_its_tokens_or_its_past(store: Store) {
    let attp = Attp::start(store).await;
    // Principals share partitions, in which an agent's records are under its id alone.
    for (id, first) in [("a", "stranger"), ("b", SHARES_PARTITION_WITH_CORP)] {
        let api_key = attp.principal(json!({"id": first})).await;
        let key = attp.register(first, id, 3).await;
        let old_token = attp.sign_in(id, &key).await.access_token();
        let old_payment = pay(&attp, "shop", &old_token).await;
        assert_eq!(old_payment["decision"], "allow");
        let rightful = async || attp.exchange(&attp.issuer.token(id, 2)).await;
        rightful().await.refused(400, &["another source"]);

        release(&attp, id, json!({}))
            .await
            .refused(409, &["delete it first"]);
        delete(&attp, id).await;
        rightful().await.refused(400, &["another source"]);
        let released = release(&attp, id, json!({"reason": "squatted"})).await.ok();
        assert_eq!(released, json!({"agentId": id, "principalId": first}));
        release(&attp, id, json!({}))
            .await
            .refused(404, &["no agent"]);
        let entry = attp.audit(first).await.pop().unwrap();
        assert_eq!(
            json!([
                entry["type"],
                entry["agentId"],
                entry["by"]["id"],
                entry["reason"]
            ]),
            json!(["agentIdReleased", id, "ops-1", "squatted"])
        );
        // Its former owner cannot snatch it back.
        register(&attp, &api_key, json!({"agentId": id}))
            .await
            .refused(409, &["released"]);

        let token = rightful().await.access_token();
        assert!(attp.is_active(&token).await && !attp.is_active(&old_token).await);
        assert_ne!(pay(&attp, "shop", &old_token).await["decision"], "allow");
        attp.sign_in(id, &key).await.refused(401, &[]);
        let path = format!("/v1/agents/{id}");
        let kill = attp
            .post(As::Bearer(&api_key), &format!("{path}/kill"), json!({}))
            .await;
        kill.refused(404, &[]);

        assert_eq!(pay(&attp, "shop", &token).await["decision"], "allow");
        let outcome = format!(
            "/v1/actions/{}/outcome",
            old_payment["decisionId"].as_str().unwrap()
        );
        let late = attp
            .post(As::SHOP, &outcome, json!({"status": "failed"}))
            .await;
        late.refused(409, &["released"]);
        let agent = attp.get(As::OPS, &path).await.ok();
        assert_eq!(
            json!([
                agent["principalId"],
                agent["trust"]["level"],
                agent["daySpent"]
            ]),
            json!(["corp", 2, 500])
        );
    }
}

async fn a_stop_is_lost_only_when_the_operator_says_so(store: Store) {
    let attp = Setup::new(store)
        .corp("principal_claim = '/org'")
        .start()
        .await;
    let of = |org| attp.issuer.token_with("a", 2, json!({"org": org}));
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for (org, stopped) in [("red", "agents/a"), ("blue", "principals/blue")] {
        theirs.push(of(org));
        ours.push(attp.exchange(&of(org)).await.access_token());
        attp.post(As::OPS, &format!("/v1/{stopped}/kill"), json!({}))
            .await
            .ok();
        delete(&attp, "a").await;
        release(&attp, "a", json!({}))
            .await
            .refused(409, &["stopped since", "evenIfStopped"]);
        attp.exchange(&of(org))
            .await
            .refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
        release(&attp, "a", json!({"evenIfStopped": true}))
            .await
            .ok();
        assert_eq!(attp.audit(org).await.pop().unwrap()["evenIfStopped"], true);
    }
    // The tokens of every earlier owner stay dead, not only those of the last.
    let new = attp.exchange(&of("green")).await.access_token();
    assert!(attp.is_active(&new).await);
    for token in &ours {
        assert!(!attp.is_active(token).await);
    }
    for token in &theirs {
        assert_eq!(attp.exchange(token).await.status, 400);
    }
    let from_before = json!({"org": "green", "iat": claims(&theirs[0])["iat"]});
    let from_before = attp.issuer.token_with("a", 2, from_before);
    attp.exchange(&from_before)
        .await
        .refused(400, &["from before"]);
}

async fn a_released_key_can_be_registered_by_its_holder(store: Store) {
    let attp = Attp::start(store).await;
    let stranger = attp.principal(json!({"id": "stranger"})).await;
    let holder = attp.principal(json!({"id": "acme"})).await;
    let key = OwnKey::ed25519();
    let with_key = |id| json!({"agentId": id, "publicKey": key.public_pem()});
    let release_key = async |more| {
        let body = merged(json!({"publicKey": key.jwk()}), more);
        attp.post(As::OPS, "/v1/agent-keys/release", body).await
    };
    release_key(json!({})).await.refused(404, &["it is free"]);
    register(&attp, &stranger, with_key("squatter")).await.ok();
    release_key(json!({}))
        .await
        .refused(409, &["still proves", "'squatter'", "'stranger'"]);
    attp.operate("squatter", "kill").await;
    delete(&attp, "squatter").await;
    release_key(json!({}))
        .await
        .refused(409, &["evenIfStopped"]);
    register(&attp, &holder, with_key("buyer"))
        .await
        .refused(409, &["another agent's"]);

    let released = release_key(json!({"evenIfStopped": true})).await.ok();
    let registered = register(&attp, &holder, with_key("buyer")).await.ok();
    assert_eq!(
        released["publicKeyHash"],
        registered["passport"]["publicKeyHash"]
    );
    attp.sign_in("buyer", &key).await.ok();
    let entry = attp.audit("stranger").await.pop().unwrap();
    assert_eq!(
        json!([entry["type"], entry["agentId"], entry["publicKeyHash"]]),
        json!(["agentKeyReleased", "squatter", released["publicKeyHash"]])
    );
    register(&attp, &stranger, with_key("again"))
        .await
        .refused(409, &["another agent's"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_replica_follows_a_release_at_once() {
    let attp = Attp::start(Store::Redis).await;
    let replica = attp.replica().await;
    let stranger = attp
        .principal(json!({"id": SHARES_PARTITION_WITH_CORP}))
        .await;
    register(&replica, &stranger, json!({"agentId": "a"}))
        .await
        .ok();
    delete(&attp, "a").await;
    // Steady use keeps the replica's cache warm while the release runs.
    let steady_use = async {
        loop {
            replica.get(As::OPS, "/v1/agents/a").await;
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        released = release(&attp, "a", json!({})) => drop(released.ok()),
        () = steady_use => {}
    }
    let token = attp.token("a", 2).await;
    let kill = replica
        .post(As::Bearer(&stranger), "/v1/agents/a/kill", json!({}))
        .await;
    kill.refused(404, &[]);
    assert!(replica.is_active(&token).await);
    assert_eq!(
        replica.get(As::OPS, "/v1/agents/a").await.ok()["principalId"],
        "corp"
    );
}

#[tokio::test]
async fn the_commands_free_an_id_and_a_key() {
    let attp = Attp::start(Store::Embedded).await;
    let stranger = attp.principal(json!({"id": "stranger"})).await;
    let key = attp.register("stranger", "a", 0).await;
    std::fs::write(attp.path("key.pem"), key.public_pem()).unwrap();
    says(&attp, "agent kill a", &["killed"]);
    says(&attp, "agent delete a --reason squatted", &["a is deleted"]);
    for (token, refusal) in [
        (stranger, "only an operator"),
        (secret_of("ops-1"), "--even-if-stopped"),
    ] {
        let (code, said) = run_with(&attp, &token, &["agent", "release", "a"]);
        assert!(code == 1 && said.contains(refusal), "{said}");
    }
    says(
        &attp,
        "agent release a --even-if-stopped",
        &["The id a is free", "stranger"],
    );
    says(
        &attp,
        "agent release-key key.pem",
        &["The key is free", "agent a"],
    );
    assert!(
        attp.audit_types("system")
            .await
            .contains(&"agentKeyReleased".into())
    );
    says(
        &attp,
        "agent register a --principal corp --public-key key.pem",
        &["a is registered"],
    );
}

#[tokio::test]
async fn ids_that_differ_only_by_invisible_characters_are_refused() {
    let attp = Setup::new(Store::Embedded)
        .corp("principal_claim = '/org'")
        .start()
        .await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let token = |id: &str, org: &str| attp.issuer.token_with(id, 2, json!({"org": org}));
    for id in ["alice", "alice b", "Zoë", "購入係"] {
        register(&attp, &api_key, json!({"agentId": id})).await.ok();
        attp.principal(json!({"id": id})).await;
    }
    for (id, cause) in [
        ("ali\u{200b}ce", "U+200B"),
        ("\u{feff}alice", "U+FEFF"),
        ("alice\u{fe0f}", "U+FE0F"),
        ("alice\u{e0041}", "U+E0041"),
        ("al\u{ad}ice", "U+00AD"),
        ("alice\u{a0}b", "U+00A0"),
        ("alice\u{3164}", "U+3164"),
        ("alice ", "space"),
    ] {
        register(&attp, &api_key, json!({"agentId": id}))
            .await
            .refused(400, &[cause]);
        attp.post(As::OPS, "/v1/principals", json!({"id": id}))
            .await
            .refused(400, &[cause]);
        attp.exchange(&token(id, "red"))
            .await
            .refused(400, &["agent id differs", "invisible"]);
        attp.exchange(&token("a", id))
            .await
            .refused(400, &["principal id differs", "invisible"]);
    }

    // An issuer's id with no lookalike is taken as it is, and then has none in any spelling.
    attp.exchange(&token("bo\u{200c}b", "red")).await.ok();
    for id in ["bob", "b\u{200d}ob"] {
        attp.exchange(&token(id, "red"))
            .await
            .refused(400, &["invisible"]);
    }
    let bob = async || register(&attp, &api_key, json!({"agentId": "bob"})).await;
    bob().await.refused(409, &["invisible"]);
    delete(&attp, "bo\u{200c}b").await;
    release(&attp, &encoded("bo\u{200c}b"), json!({}))
        .await
        .ok();
    bob().await.ok();
}

#[tokio::test]
async fn a_principal_cannot_name_an_agent_after_a_client() {
    let attp = Attp::start(Store::Embedded).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    let answer = register(&attp, &api_key, json!({"agentId": "shop"})).await;
    answer.refused(409, &["a client has this id"]);
    attp.register("acme", "shop", 0).await;
}
