//! The demo that `docker-compose.yml` and `scripts/stack` share, as shipped.

use serde_json::{Value, json};

use super::claim_at;
use super::server::{Keycloak, text};
use crate::support::*;

pub async fn an_agent_reaches_the_shop_until_it_is_killed(keycloak: &Keycloak) {
    let Keycloak {
        http,
        authority_url,
        shop_url,
        ..
    } = keycloak;
    // On a busy machine a cold Keycloak can pass the shipped timeouts, and then rightly says 503.
    let mut granted = keycloak.grant("agent-l2").await;
    for _ in 0..5 {
        if granted.status == 503 {
            granted = keycloak.grant("agent-l2").await;
        }
    }
    let theirs = granted.access_token();
    let subject = keycloak.token_with_scope("agent-l2", "attp").await;
    let form = [
        ("grant_type", EXCHANGE),
        ("subject_token_type", JWT_TYPE),
        ("subject_token", &subject),
    ];
    let exchange = http
        .post(format!("{authority_url}/oauth/token"))
        .form(&form);
    let ours = Answer::of(exchange).await.access_token();
    let agent = claims(&theirs)["sub"].take();
    assert_eq!(
        claims(&theirs)["attp"],
        claim_at(2, "payment_initiate,sanctions_screen")
    );

    let whoami = async |token: &str| {
        Answer::of(http.get(format!("{shop_url}/whoami")).bearer_auth(token)).await
    };
    for token in [&theirs, &ours] {
        let caller = whoami(token).await.ok();
        assert_eq!(
            (&caller["agent"], &caller["attp"]["trust_level"]),
            (&agent, &json!(2))
        );
    }

    let pay = async |token: &str, amount: Value| {
        let request = http.post(format!("{shop_url}/payments")).bearer_auth(token);
        Answer::of(request.json(&json!({"amount": amount, "to": "Acme Ltd"}))).await
    };
    let paid = pay(&ours, json!(2500)).await.ok();
    assert_eq!(paid["dayRemaining"], 47_500);
    assert!(paid["receipt"]["signature"].is_string(), "{paid}");
    assert_eq!(pay(&theirs, json!(500)).await.ok()["dayRemaining"], 47_000);
    pay(&ours, json!(25_000))
        .await
        .refused(403, &["ATTP-ACTION-LIMIT"]);
    pay(&ours, json!("many")).await.refused(400, &["magnitude"]);

    let kill = http.post(format!("{authority_url}/v1/agents/{}/kill", text(&agent)));
    Answer::of(kill.bearer_auth("demo-only-operator-1-token"))
        .await
        .ok();
    for token in [&theirs, &ours] {
        whoami(token).await.refused(401, &["not active"]);
        pay(token, json!(1))
            .await
            .refused(403, &["ATTP-KILL-SWITCH-ACTIVE"]);
    }
}

pub async fn an_operator_logs_in_with_the_role_in_the_id_token(keycloak: &Keycloak) {
    let (http, verifier) = (&keycloak.http, "v".repeat(43));
    let challenge = base64url(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        verifier.as_bytes(),
    ));
    let redirect = format!("{}/console/callback", keycloak.authority_url);
    let query = [
        ("client_id", "attp-console"),
        ("response_type", "code"),
        ("scope", "openid"),
        ("redirect_uri", &redirect),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
    ];
    let page = Answer::of(http.get(keycloak.endpoint("auth")).query(&query)).await;
    let cookies = page.headers.get_all("set-cookie").iter();
    let cookies: Vec<_> = cookies
        .filter_map(|cookie| cookie.to_str().ok()?.split(';').next())
        .collect();
    let action = page
        .text
        .split("action=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next();

    let login = http
        .post(action.unwrap().replace("&amp;", "&"))
        .header("cookie", cookies.join("; "))
        .form(&[
            ("username", "operator-1"),
            ("password", "demo-only-operator-1"),
        ]);
    let back = Answer::of(login).await;
    assert_eq!(back.status, 302, "{}", back.text);
    let back = url::Url::parse(back.headers["location"].to_str().unwrap()).unwrap();
    let (_, code) = back.query_pairs().find(|(name, _)| name == "code").unwrap();

    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &redirect),
        ("code_verifier", &verifier),
    ];
    let tokens = keycloak.call("attp-console", "token", &form).await.ok();
    let operator = claims(text(&tokens["id_token"]));
    assert_eq!(operator["realm_access"]["roles"], json!(["attp-operator"]));
    assert_eq!(operator.get("attp"), None);
}
