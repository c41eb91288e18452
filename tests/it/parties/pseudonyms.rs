//! A pseudonym is resolved only for its own client, and for those who manage the agent.

use reqwest::Method;
use serde_json::{Value, json};

use super::{person, with_partner};
use crate::support::*;

const AGENT: &str = "buyer-7";
const RED: As = As::Client("red");

/// An authority with the pseudonymous clients `red` and `blue`.
fn pseudonymous() -> Setup {
    let setup =
        Setup::new(Store::Embedded).top("pseudonym_secret = '0123456789abcdef0123456789abcdef'");
    ["red", "blue"].into_iter().fold(setup, |setup, id| {
        setup.tables(&format!(
            "[[clients]]\nid = '{id}'\nsecret = '{}'\naudiences = ['{id}']\npseudonymous = true",
            secret_of(id)
        ))
    })
}

async fn token_for(attp: &Attp, client: &str) -> String {
    let subject = attp.issuer.token(AGENT, 2);
    let answer = attp
        .exchange_with(As::Nobody, &subject, &[("audience", client)])
        .await;
    answer.access_token()
}

fn sub_of(token: &str) -> String {
    claims(token)["sub"].as_str().unwrap().to_owned()
}

fn question(id: &str, token: Option<&str>) -> Value {
    json!({"subject": {"type": "agent", "id": id, "properties": {"token": token}},
           "action": {"name": "data_read"}, "resource": {"type": "shop", "id": "1"}})
}

#[tokio::test]
async fn a_client_resolves_only_its_own_pseudonyms_on_every_route() {
    let attp = pseudonymous().start().await;
    let token = token_for(&attp, "red").await;
    let alias = sub_of(&token);
    let keys = format!("/v1/agents/{AGENT}/keys");
    let key = OwnKey::from_pem(&attp.post(As::OPS, &keys, json!({})).await.ok()["privateKey"]);
    let proof = || {
        let (nonce, at) = (unique(), now() * 1000);
        let signature = key.sign(format!("GET\n/\n00\n{nonce}\n{at}"));
        json!({"type": "rest", "agentId": alias, "method": "GET", "path": "/", "bodyHash": "00",
               "nonce": nonce, "timestamp": at, "signature": signature})
    };
    for client in ["red", "blue", "shop"] {
        let action = json!({"proof": proof(), "actionId": unique(), "action": "data_read"});
        // Each route, with what its answer says only if the agent was found.
        for (path, body, found) in [
            (
                "/v1/credentials/recheck",
                json!({"agentId": alias}),
                "\"verified\":true",
            ),
            (
                "/v1/credentials/recheck",
                json!({"agentId": alias, "token": "junk"}),
                "\"verified\":true",
            ),
            (
                "/v1/credentials/verify",
                json!({"proof": proof()}),
                "\"verified\":true",
            ),
            ("/v1/actions", action, "\"decision\":\"allow\""),
            (
                "/access/v1/evaluation",
                question(&alias, None),
                "\"decision\":true",
            ),
            (
                "/access/v1/evaluations",
                json!({"evaluations": [question(&alias, None)]}),
                "\"decision\":true",
            ),
            (
                "/v1/challenges",
                json!({"agentId": alias}),
                "\"challenge\":",
            ),
            ("/v1/sessions", json!({"token": token}), "sessionId"),
            (
                "/v1/vcap/negotiation",
                json!({"token": token}),
                "attp-anon.",
            ),
            (
                "/v1/vcap/escrows",
                json!({"token": token, "escrowId": "1", "amountCents": 5}),
                "\"escrowId\":",
            ),
            ("/v1/trust/batch", json!({"agentIds": [alias]}), "ACTIVE"),
            (
                "/api/public/trust/batch",
                json!({"agentIds": [alias]}),
                "ACTIVE",
            ),
        ] {
            let said = attp.post(As::Client(client), path, body).await.text;
            assert_eq!(
                said.contains(found),
                client == "red",
                "{client} {path}: {said}"
            );
            assert!(!said.contains(AGENT), "{client} {path}: {said}");
        }
        let form = [("token", token.as_str())];
        let introspected = attp
            .post_form(As::Client(client), "/oauth/introspect", &form)
            .await;
        assert_eq!(introspected.ok()["active"], client == "red");
        let queried = attp
            .get(As::Client(client), &format!("/v1/trust/{alias}"))
            .await;
        assert_eq!(queried.status, if client == "red" { 200 } else { 404 });
    }

    // Nor does a token of its own tell a client that another's pseudonym is the same agent.
    for (client, audience) in [("blue", "blue"), ("shop", AUDIENCE)] {
        let (who, token) = (As::Client(client), token_for(&attp, audience).await);
        let body = json!({"agentId": alias, "token": token});
        assert_eq!(
            attp.post(who, "/v1/credentials/recheck", body).await.ok()["verified"],
            false
        );
        let asked = attp.post(who, "/access/v1/evaluation", question(&alias, Some(&token)));
        assert_eq!(asked.await.ok()["decision"], false);
    }
}

#[tokio::test]
async fn a_pseudonymous_client_cannot_confirm_a_guess_at_the_real_id() {
    let attp = pseudonymous().start().await;
    let (red, blue) = (
        token_for(&attp, "red").await,
        token_for(&attp, "blue").await,
    );
    let recheck = async |body| attp.post(RED, "/v1/credentials/recheck", body).await.ok();
    assert_eq!(recheck(json!({"agentId": AGENT})).await["agentId"], AGENT);
    for (id, fits) in [(sub_of(&red), true), (AGENT.into(), false)] {
        assert_eq!(
            recheck(json!({"agentId": id, "token": red})).await["verified"],
            fits
        );
        let asked = attp.post(RED, "/access/v1/evaluation", question(&id, Some(&red)));
        assert_eq!(asked.await.ok()["decision"], fits);
    }

    let act = async |subject: &str| {
        let actor = [
            ("actor_token", red.as_str()),
            ("actor_token_type", JWT_TYPE),
        ];
        attp.exchange_with(RED, subject, &actor).await
    };
    let unwilling = act(&person(&attp.issuer, "alice", json!({}))).await;
    unwilling.refused(400, &["may not act"]);
    assert!(!unwilling.text.contains(AGENT), "{}", unwilling.text);
    act(&blue)
        .await
        .refused(400, &["invalid_target", "in common"]);
}

#[tokio::test]
async fn a_principal_learns_nothing_from_the_pseudonym_of_anothers_agent() {
    let attp = pseudonymous().start().await;
    let alias = sub_of(&token_for(&attp, "red").await);
    let rival = attp.principal(json!({"id": "rival"})).await;
    for (method, path, body) in [
        (Method::GET, "/v1/agents/{id}", json!({})),
        (Method::DELETE, "/v1/agents/{id}", json!({})),
        (Method::POST, "/v1/agents/{id}/keys", json!({})),
        (Method::POST, "/v1/agents/{id}/renew", json!({})),
        (
            Method::POST,
            "/v1/agents/{id}/attest",
            json!({"codeDigest": "sha256:aa"}),
        ),
        (Method::POST, "/v1/agents/{id}/approve", json!({})),
        (Method::POST, "/v1/agents/{id}/kill", json!({})),
        (Method::POST, "/v1/agents/{id}/revoke", json!({})),
        (Method::POST, "/v1/agents/{id}/reactivate", json!({})),
        (Method::GET, "/v1/agents/{id}/tier", json!({})),
        (Method::GET, "/agents/{id}/passport", json!({})),
        (Method::GET, "/agents/{id}/passport/envelope", json!({})),
        (Method::GET, "/agents/{id}/passport/credential", json!({})),
        (Method::GET, "/agents/{id}/passport/aggregate", json!({})),
        (Method::GET, "/agents/{id}/passport/log", json!({})),
        (Method::POST, "/agents/{id}/passport/imports", json!({})),
    ] {
        let request = attp.request(As::Bearer(&rival), method, &path.replace("{id}", &alias));
        let answer = Answer::of(request.json(&body)).await;
        answer.refused(404, &["no agent has the id 'attp-anon."]);
        assert!(!answer.text.contains(AGENT), "{path}: {}", answer.text);
    }
    let owner = attp.principal(json!({"id": "corp"})).await;
    let shown = attp
        .get(As::Bearer(&owner), &format!("/v1/agents/{alias}"))
        .await;
    assert_eq!(shown.ok()["agentId"], AGENT);
}

#[tokio::test]
async fn two_issuers_people_with_one_name_stay_apart_under_pseudonyms() {
    let (setup, partner) = with_partner(pseudonymous().corp("delegates = ['*']"));
    let attp = setup.start().await;
    let mut seen = Vec::new();
    for (issuer, actor) in [(&*attp.issuer, "a"), (&partner, "b")] {
        let (subject, actor) = (person(issuer, "alice", json!({})), issuer.token(actor, 2));
        let more = [
            ("actor_token", actor.as_str()),
            ("actor_token_type", JWT_TYPE),
            ("audience", "red"),
        ];
        let token = attp
            .exchange_with(As::Nobody, &subject, &more)
            .await
            .access_token();
        let renewed = attp.exchange_with(RED, &token, &[]).await.access_token();
        let introspected = attp
            .post_form(RED, "/oauth/introspect", &[("token", &renewed)])
            .await
            .ok();
        let sub_id = claims(&token)["sub_id"].take();
        assert_eq!(introspected["sub_id"], sub_id);
        for hidden in ["alice", "id.example"] {
            assert!(!sub_id.to_string().contains(hidden), "{sub_id}");
        }
        seen.push(sub_id);
    }
    assert_ne!(seen[0], seen[1]);
}
