//! Whose agents a source's `delegates` name.

use serde_json::json;

use super::{person, with_partner};
use crate::support::*;

const OTHER_PRINCIPAL: &[&str] = &["may not act", "another principal"];

#[tokio::test]
async fn a_wildcard_names_only_agents_of_the_subjects_principal() {
    let setup = Setup::new(Store::Embedded).corp("delegates = ['helper-*', 'payer']");
    let (setup, partner) = with_partner(setup);
    let attp = setup.start().await;
    let alice = person(&attp.issuer, "alice", json!({}));
    attp.delegate(&alice, &attp.issuer.token("helper-1", 2))
        .await
        .ok();

    let foreign = partner.token("helper-x", 2);
    attp.delegate(&alice, &foreign)
        .await
        .refused(400, OTHER_PRINCIPAL);
    assert_eq!(attp.get(As::OPS, "/v1/agents/helper-x").await.status, 404);
    let enrolled = attp.exchange(&foreign).await.access_token();
    attp.principal(json!({"id": "acme"})).await;
    let key = attp.register("acme", "helper-y", 2).await;
    let registered = attp.sign_in("helper-y", &key).await.access_token();
    for actor in [&foreign, &enrolled, &registered] {
        attp.delegate(&alice, actor)
            .await
            .refused(400, OTHER_PRINCIPAL);
    }

    // An exact id, in the config or in the person's own token, names an agent of any principal.
    attp.delegate(&alice, &partner.token("payer", 2)).await.ok();
    let willing = person(
        &attp.issuer,
        "alice",
        json!({"may_act": {"sub": "helper-x"}}),
    );
    attp.delegate(&willing, &foreign).await.ok();
}

#[tokio::test]
async fn a_spiffe_pattern_names_workloads_of_another_principal() {
    let domain = Issuer::new("https://spire.example");
    let mut bundle = domain.key_set();
    bundle["keys"][0]["use"] = "jwt-svid".into();
    let setup = Setup::new(Store::Embedded)
        .corp("delegates = ['spiffe://example.org/helpers/*', '*']")
        .file("bundle.json", &bundle.to_string())
        .tables("[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.json'\naudiences = ['attp']");
    let attp = setup.start().await;
    let alice = person(&attp.issuer, "alice", json!({}));
    let svid = |path| domain.token(&format!("spiffe://example.org/{path}"), 0);
    attp.delegate(&alice, &svid("helpers/1")).await.ok();
    attp.delegate(&alice, &svid("others/1"))
        .await
        .refused(400, OTHER_PRINCIPAL);
}

#[tokio::test]
async fn an_entry_can_name_the_principal_of_its_agents() {
    let setup = Setup::new(Store::Embedded).corp(
        "delegates = [{agents = 'helper-*', principal = 'partner'}, {agents = 'any-*', principal = '*'},
                      {agents = 'payer', principal = 'corp'}]",
    );
    let (setup, partner) = with_partner(setup);
    let attp = setup.start().await;
    let (alice, corp) = (person(&attp.issuer, "alice", json!({})), &*attp.issuer);
    for (issuer, actor) in [(&partner, "helper-1"), (&partner, "any-1"), (corp, "any-2")] {
        let token = attp
            .delegate(&alice, &issuer.token(actor, 2))
            .await
            .access_token();
        assert_eq!(claims(&token)["act"]["sub"], actor);
    }
    for (issuer, actor) in [(corp, "helper-2"), (&partner, "payer")] {
        let answer = attp.delegate(&alice, &issuer.token(actor, 2)).await;
        answer.refused(400, OTHER_PRINCIPAL);
    }
}

#[tokio::test]
async fn a_wildcard_keeps_one_issuers_tenants_apart() {
    let lines = "principal_claim = '/org'\nagent_claim = '/client_id'\ndelegates = ['*']";
    let attp = Setup::new(Store::Embedded).corp(lines).start().await;
    let agent_of = |org| {
        attp.issuer
            .token_with("account", 2, json!({"client_id": org, "org": org}))
    };
    let alice = person(&attp.issuer, "alice", json!({"org": "red"}));
    attp.delegate(&alice, &agent_of("red")).await.ok();
    attp.delegate(&alice, &agent_of("blue"))
        .await
        .refused(400, OTHER_PRINCIPAL);
    let of_no_tenant = person(&attp.issuer, "bob", json!({}));
    attp.delegate(&of_no_tenant, &agent_of("red"))
        .await
        .refused(400, OTHER_PRINCIPAL);
}

#[tokio::test]
async fn a_malformed_entry_is_refused_with_its_cause() {
    let attp = Setup::new(Store::Embedded)
        .corp("delegates = ['x']")
        .start()
        .await;
    let config = std::fs::read_to_string(attp.path("attp.toml")).unwrap();
    for (entry, cause) in [
        ("{agents = 'x'}", "missing field `principal`"),
        ("{agent = 'x', principal = 'p'}", "unknown field `agent`"),
        ("{agents = 'x', principal = ''}", "a principal id has"),
        ("7", "neither text nor a table"),
    ] {
        let changed = config.replace("['x']", &format!("['x', {entry}]"));
        std::fs::write(attp.path("attp.toml"), changed).unwrap();
        let output = attp.command(&["check"]);
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!output.status.success(), "{said}");
        for word in ["oidc[0].delegates", "entry 2", cause] {
            assert!(said.contains(word), "{word:?} is not in {said}");
        }
    }
}

#[tokio::test]
async fn a_strangers_agent_with_a_persons_name_has_no_effect_on_the_person() {
    let (setup, partner) = with_partner(Setup::new(Store::Embedded).corp("delegates = ['helper']"));
    let attp = setup.start().await;
    let stranger = attp.principal(json!({"id": "stranger"})).await;
    let registered = attp.post(
        As::Bearer(&stranger),
        "/v1/agents",
        json!({"agentId": "alice"}),
    );
    registered.await.ok();
    attp.exchange(&partner.token("bob", 1)).await.ok();

    for name in ["alice", "bob"] {
        let subject = person(&attp.issuer, name, json!({}));
        let delegate = async || {
            attp.delegate(&subject, &attp.issuer.token("helper", 2))
                .await
        };
        let token = delegate().await.access_token();
        assert_eq!(
            claims(&token)["sub_id"],
            json!({"format": "iss_sub", "iss": attp.issuer.url, "sub": name})
        );
        attp.operate(name, "kill").await;
        assert_eq!(attp.introspect(&token).await["attp"]["trust_level"], 2);
        let delete = attp.request(
            As::OPS,
            reqwest::Method::DELETE,
            &format!("/v1/agents/{name}"),
        );
        Answer::of(delete).await.ok();
        delegate().await.ok();
    }
}
