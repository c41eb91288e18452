//! Who gets in, and what they reach.

use serde_json::json;

use super::{Browser, location};
use crate::actions::id_of;
use crate::support::*;

#[tokio::test]
async fn every_page_needs_a_session_and_shows_a_principal_only_its_own() {
    let attp = Attp::start(Store::Embedded).await;
    let held = attp.probe(&attp.token("secret-agent", 3).await).await;
    attp.pay(&attp.token("secret-agent", 3).await, "big", 900_000)
        .await;
    let (id, mut stranger) = (id_of(&held), Browser::at(&attp.url));
    let mut rival = Browser::logged_in(&attp, &attp.principal(json!({"id": "rival"})).await).await;
    let mut operator = Browser::of_operator(&attp).await;
    let mut paths = vec![
        ("".to_owned(), 200),
        ("/agents?q=secret".into(), 200),
        ("/agents?level=3".into(), 200),
        ("/agents?principal=corp".into(), 404),
        ("/agents/secret-agent".into(), 404),
        ("/reviews".into(), 200),
        ("/reviews?queue=anomalies".into(), 200),
        (format!("/decisions/{id}"), 404),
        ("/hints".into(), 403),
        ("/audit".into(), 200),
        ("/audit?chain=corp".into(), 404),
        ("/audit?chain=system".into(), 404),
        ("/audit/export?chain=corp".into(), 404),
        ("/inspector".into(), 200),
    ];
    for (deeds, id, status) in [
        ("kill reactivate promote", "secret-agent", 404),
        ("kill-principal reactivate-principal", "corp", 404),
        ("grant freeze unfreeze", "secret-agent", 403),
        ("approve reject dismiss clear", id, 403),
    ] {
        paths.extend(
            deeds
                .split(' ')
                .map(|deed| (format!("/confirm/{deed}?id={id}"), status)),
        );
    }
    let chain = attp.audit("corp").await;
    for (path, status) in paths {
        let path = format!("/console{path}");
        let turned_away = stranger.get(&path).await;
        assert!(
            location(&turned_away).starts_with("/console/login"),
            "{path}"
        );
        let policy = turned_away.headers["content-security-policy"]
            .to_str()
            .unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
        operator.page(&path).await;
        let seen = rival.get(&path).await;
        assert_eq!(seen.status, status, "{path}");
        assert!(
            status != 200 || !seen.text.contains("secret-agent") && !seen.text.contains("Acme"),
            "{path}"
        );
        if path.contains("/confirm/") {
            let form = [("reason", "x"), ("level", "4")];
            assert_eq!(rival.post(&path, &form).await.status, status, "{path}");
            assert_eq!(
                location(&stranger.post(&path, &form).await),
                "/console/login"
            );
        }
    }
    assert_eq!(attp.audit("corp").await, chain);
    assert!(attp.audit("system").await.is_empty());
}

#[tokio::test]
async fn a_form_needs_its_guard_and_a_reason() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    let (mut browser, other) = (
        Browser::of_operator(&attp).await,
        Browser::of_operator(&attp).await,
    );
    let kill = "/console/confirm/kill?id=a";
    for csrf in ["", &other.csrf] {
        browser
            .post(kill, &[("csrf", csrf), ("reason", "x")])
            .await
            .refused(403, &["nothing was done"]);
    }
    let form = [("csrf", browser.csrf.clone()), ("reason", "x".into())];
    let foreign = browser.http.post(format!("{}{kill}", attp.url)).form(&form);
    assert_eq!(
        browser
            .send(foreign.header("sec-fetch-site", "same-site"))
            .await
            .status,
        403
    );
    browser
        .page(&format!("{kill}&reason=x&csrf={}", browser.csrf))
        .await;
    browser
        .post(kill, &[("reason", " ")])
        .await
        .refused(400, &["Give a reason"]);
    browser
        .post(kill, &[("reason", &"x".repeat(1025))])
        .await
        .refused(400, &["1,024"]);
    assert!(attp.is_active(&token).await);

    let (mut fresh, secret) = (Browser::at(&attp.url), secret_of("ops-1"));
    assert_eq!(
        fresh
            .post("/console/login", &[("token", &secret)])
            .await
            .status,
        403
    );
    fresh.page(&format!("/console/login?token={secret}")).await;
    for (next, led_to) in [
        ("//evil.example/console/", "/console"),
        ("/console/agents?q=a", "/console/agents?q=a"),
    ] {
        let entered = fresh
            .post("/console/login", &[("token", &secret), ("next", next)])
            .await;
        assert_eq!(location(&entered), led_to);
    }
    assert!(!attp.log().contains(&secret) && !attp.log().contains(&fresh.cookies["attp_session"]));
}

#[tokio::test]
async fn a_session_ends_with_its_key_or_a_logout() {
    let attp = Attp::start(Store::Embedded).await;
    let mut owner = Browser::logged_in(&attp, &attp.principal(json!({"id": "acme"})).await).await;
    attp.post(As::OPS, "/v1/principals/acme/keys", json!({}))
        .await
        .ok();
    assert_eq!(owner.get("/console").await.status, 303);

    let mut operator = Browser::of_operator(&attp).await;
    let mut copy = operator.clone();
    operator.post("/console/logout", &[]).await;
    assert_eq!(copy.get("/console").await.status, 303);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn logins_and_their_limit_hold_across_replicas() {
    let attp = Attp::start(Store::Redis).await;
    let (replica, mut browser) = (attp.replica().await, Browser::of_operator(&attp).await);
    let token = attp.token("a", 2).await;
    browser.url.clone_from(&replica.url);
    browser.confirm("kill", "a", &[]).await;
    assert!(!attp.is_active(&token).await);

    for _ in 0..12 {
        Browser::of_operator(&attp).await;
    }
    for url in [&attp.url, &replica.url].repeat(5) {
        Browser::at(url)
            .log_in("guess")
            .await
            .refused(403, &["neither"]);
    }
    let locked = Browser::at(&attp.url).log_in(&secret_of("ops-1")).await;
    locked.refused(429, &["Too many logins"]);
    assert!(locked.headers.contains_key("retry-after"));
    browser.page("/console").await;
}

#[tokio::test]
async fn the_console_can_be_off_and_survives_its_provider() {
    let off = Setup::new(Store::Embedded)
        .tables("[console]\nenabled = false")
        .start()
        .await;
    assert_eq!(off.get(As::Nobody, "/console/login").await.status, 404);

    let table = format!(
        "[console.oidc]\nissuer = 'http://127.0.0.1:{}'\nclient_id = 'c'",
        free_port()
    );
    let attp = Setup::new(Store::Embedded).tables(&table).start().await;
    let mut browser = Browser::at(&attp.url);
    browser
        .get("/console/login/oidc")
        .await
        .refused(503, &["cannot be used", "Operator token"]);
    browser
        .get("/console/callback?state=s&code=c")
        .await
        .refused(403, &["start again"]);
    browser
        .cookies
        .insert("attp_attempt".into(), "secret.".into());
    browser
        .get("/console/callback?state=s&code=c")
        .await
        .refused(403, &["not begun in this browser"]);
    Browser::of_operator(&attp).await;
}
