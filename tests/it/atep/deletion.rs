//! Deleting an agent (section 7.3), and enrolling it again.

use reqwest::Method;

use super::*;

on_both_stores!(
    deletion_removes_the_passport_and_ends_every_token,
    spend_penalties_and_late_outcomes_survive_deletion,
    a_stop_and_a_demotion_survive_deletion,
);

impl Attp {
    pub(super) async fn delete_agent(&self, agent: &str) -> Answer {
        Answer::of(self.request(As::OPS, Method::DELETE, &format!("/v1/agents/{agent}"))).await
    }

    async fn owner_view(&self, agent: &str) -> Value {
        self.get(As::OPS, &format!("/v1/agents/{agent}")).await.ok()
    }
}

async fn deletion_removes_the_passport_and_ends_every_token(store: Store) {
    let attp = Setup::new(store).corp("delegates = ['*']").start().await;
    let subject = attp.issuer.token("a", 2);
    let token = attp.exchange(&subject).await.access_token();
    let foreign = attp.issuer.token_with("a", 2, json!({"aud": AUDIENCE}));
    let actor = attp.issuer.token("helper", 2);
    let delegated = attp.delegate(&token, &actor).await.access_token();
    attp.work(&token, 10, "COMPLETED").await;
    let open = attp.work_session(&token).await;
    attp.make_public().await;
    let old_id = attp.atep("a", "/public").await["passport_id"].take();
    // It has the agent in its caches.
    let replica = match store {
        Store::Redis => Some(attp.replica().await),
        Store::Embedded => None,
    };
    let other = replica.as_ref().unwrap_or(&attp);
    for old in [&token, &foreign, &delegated] {
        assert!(other.is_active(old).await);
    }

    assert_eq!(attp.delete_agent("a").await.status, 204);
    attp.delete_agent("a").await.refused(404, &[]);
    for path in [
        "/v1/agents/a",
        "/v1/trust/a",
        "/agents/a/passport",
        "/agents/a/passport/public",
        "/agents/a/passport/log",
    ] {
        other.get(As::OPS, path).await.refused(404, &[]);
    }
    for path in ["/v1/agents", "/v1/agents?principalId=corp&limit=1"] {
        let listed = other.get(As::OPS, path).await.ok();
        assert_eq!(listed["agents"][0]["agentId"], "helper");
    }
    other
        .exchange(&subject)
        .await
        .refused(400, &["get a new one"]);
    assert!(!other.is_active(&token).await);

    assert!(other.is_active(&other.token("a", 2).await).await);
    for old in [&token, &foreign, &delegated] {
        assert!(!other.is_active(old).await);
        assert_eq!(other.attempt(old, json!({})).await["decision"], "deny");
    }
    other
        .work_status(&open, "COMPLETED")
        .await
        .refused(409, &["deleted"]);
    let fresh = other.atep("a", "").await;
    assert_ne!(fresh["passport_id"], old_id);
    assert_eq!((counts(&fresh), &fresh["badges"]), ([0; 3], &json!([])));
    assert_eq!(other.atep("a", "/log").await["entries"], json!([]));

    assert!(attp.audit_types("corp").await.contains(&"delete".into()));
    for (file, path) in [
        ("chain", "/v1/audit?chain=corp"),
        ("keys", "/.well-known/jwks.json"),
    ] {
        let text = attp.get(As::OPS, path).await.text;
        assert!(!text.contains(old_id.as_str().unwrap()));
        std::fs::write(attp.path(file), text).unwrap();
    }
    let verified = attp.command(&["audit", "verify", "chain", "--jwks", "keys"]);
    assert!(verified.status.success(), "{verified:?}");
}

async fn spend_penalties_and_late_outcomes_survive_deletion(store: Store) {
    let attp = Attp::start(store).await;
    let token = attp.token("a", 2).await;
    let mut outcomes = Vec::new();
    for cents in [7_000, 2_000, 10_001] {
        let pay = json!({"action": "payment_initiate", "magnitude": cents});
        let id = attp.attempt(&token, pay).await["decisionId"].take();
        outcomes.push(format!("/v1/actions/{}/outcome", id.as_str().unwrap()));
    }
    let before = attp.owner_view("a").await;
    assert_eq!(
        (&before["daySpent"], &before["trust"]["score"]),
        (&json!(9_000), &json!(48))
    );

    attp.delete_agent("a").await.ok();
    attp.post(As::SHOP, &outcomes[1], json!({"status": "failed"}))
        .await
        .ok();
    attp.get(As::OPS, "/v1/agents/a").await.refused(404, &[]);
    attp.token("a", 2).await;
    let after = attp.owner_view("a").await;
    assert_eq!(
        (&after["daySpent"], &after["trust"]),
        (&json!(7_000), &before["trust"])
    );
    attp.post(As::SHOP, &outcomes[0], json!({"status": "failed"}))
        .await
        .ok();
    assert_eq!(attp.owner_view("a").await["daySpent"], 0);
}

async fn a_stop_and_a_demotion_survive_deletion(store: Store) {
    let attp = Setup::new(store).tables(LOW_THRESHOLDS).start().await;
    attp.work(&attp.token("a", 2).await, 2, "COMPLETED").await;
    attp.rule_on_tier("a", "demote", json!({"tier": "UNVERIFIED"}))
        .await
        .ok();
    attp.operate("a", "kill").await;
    attp.delete_agent("a").await.ok();
    let refused = async || {
        attp.exchange(&attp.issuer.token("a", 2))
            .await
            .refused(400, &["killed"])
    };
    refused().await;
    attp.operate("a", "reactivate").await;
    attp.operate("a", "kill").await;
    refused().await;
    attp.operate("a", "reactivate").await;
    attp.get(As::OPS, "/v1/agents/a").await.refused(404, &[]);

    attp.work(&attp.token("a", 2).await, 2, "COMPLETED").await;
    assert_eq!(attp.tier("a").await, "UNVERIFIED");
    assert_eq!(
        attp.rule_on_tier("a", "reinstate", json!({})).await.ok()["tier"],
        "BASIC"
    );
}

#[tokio::test]
async fn a_deleted_agents_id_and_key_serve_only_its_successor() {
    let attp = Attp::start(Store::Embedded).await;
    let owner = attp.principal(json!({"id": "acme"})).await;
    let rival = attp.principal(json!({"id": "rival"})).await;
    let (old, new) = (attp.register("acme", "a", 3).await, OwnKey::p256());
    attp.operate("a", "kill").await;
    let by_owner = attp.request(As::Bearer(&owner), Method::DELETE, "/v1/agents/a");
    Answer::of(by_owner).await.ok();

    let register = async |key: &str, body| attp.post(As::Bearer(key), "/v1/agents", body).await;
    register(&rival, json!({"agentId": "a"}))
        .await
        .refused(409, &["agentId"]);
    let renamed = json!({"agentId": "b", "publicKey": old.jwk()});
    register(&owner, renamed).await.refused(409, &["publicKey"]);
    let wider = json!({"agentId": "a", "scope": ["*"]});
    register(&owner, wider).await.refused(403, &["scope"]);
    let moved = json!({"agentId": "a", "jurisdiction": "GB"});
    register(&owner, moved)
        .await
        .refused(403, &["jurisdiction"]);
    let again = json!({"agentId": "a", "scope": ["data_read"], "publicKey": new.jwk()});
    register(&owner, again).await.ok();

    assert!(attp.sign_in("a", &new).await.text.contains("killed"));
    let lifted = attp.post(As::Bearer(&owner), "/v1/agents/a/reactivate", json!({}));
    lifted.await.refused(403, &["operator"]);
    attp.operate("a", "reactivate").await;
    attp.sign_in("a", &new).await.ok();
    attp.sign_in("a", &old)
        .await
        .refused(401, &["not signed by a key"]);
}

#[tokio::test]
async fn describing_an_old_keycloak_token_does_not_bring_its_agent_back() {
    let mapper = format!(
        "[[clients]]\nid = 'kc'\nsecret = '{}'\nmapper_for = 'corp'",
        secret_of("kc")
    );
    let attp = Setup::new(Store::Embedded).tables(&mapper).start().await;
    attp.token("a", 2).await;
    let old = json!({"subject": "a", "roles": ["attp-l2"], "issuing": false, "claims": {"sub": "a", "iat": now()}});
    let describe = async || {
        attp.post(As::Client("kc"), "/v1/mapper/claims", old.clone())
            .await
    };
    describe().await.ok();
    attp.delete_agent("a").await.ok();
    describe().await.refused(403, &["get a new one"]);
    attp.get(As::OPS, "/v1/agents/a").await.refused(404, &[]);
}

#[tokio::test]
async fn a_token_from_a_fast_clock_dies_with_its_agent() {
    let attp = Attp::start(Store::Embedded).await;
    let ahead = attp.issuer.token_with("a", 2, json!({"iat": now() + 25}));
    attp.exchange(&ahead).await.ok();
    attp.delete_agent("a").await.ok();
    attp.exchange(&ahead).await.refused(400, &["get a new one"]);
}
