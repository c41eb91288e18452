//! What the pages show, and what their buttons do.

use futures_util::future::join_all;
use serde_json::json;

use super::{Browser, after, location};
use crate::actions::{id_of, payment};
use crate::support::*;

on_both_stores!(
    a_denial_is_explained_and_the_agent_stopped,
    search_filters_and_pages_find_each_agent_once
);

async fn a_denial_is_explained_and_the_agent_stopped(store: Store) {
    let attp = Attp::start(store).await;
    let mut browser = Browser::of_operator(&attp).await;
    browser
        .shows(
            "/console",
            &["No action has been denied", "No list is configured"],
        )
        .await;
    let token = attp.token("team/a?b", 2).await;
    let denied = attp.pay(&token, "big", 25_000).await;
    for n in 0..9 {
        attp.pay(&token, &n.to_string(), 1_000).await;
    }
    let why = "250.00 USD is above the 100.00 USD that L2 allows for one action.";
    browser
        .shows(
            "/console",
            &[why, "of 10 decisions", "90.00 of 2,500.00 USD"],
        )
        .await;
    let page = "/console/agents/team%2Fa%3Fb";
    browser
        .shows(
            page,
            &[
                why,
                "L2 Standard",
                "410.00 USD left",
                "To reach L3",
                "Tenure",
                "UNVERIFIED",
            ],
        )
        .await;
    let found = browser
        .get(&format!("/console/agents?q={}", id_of(&denied)))
        .await;
    browser
        .shows(location(&found), &[why, "ATTP-ACTION-LIMIT"])
        .await;

    let killed = browser.confirm("kill", "team/a?b", &[]).await;
    assert!(killed.contains("The agent is killed") && killed.contains("Killed by operator ops-1"));
    assert!(!attp.is_active(&token).await);
    attp.pay(&token, "late", 100).await;
    browser
        .shows(
            "/console",
            &["1 stopped", "The agent was killed", "of 11 decisions"],
        )
        .await;
    browser.confirm("reactivate", "team/a?b", &[]).await;
    assert!(
        browser
            .confirm("grant", "team/a?b", &[("level", "1")])
            .await
            .contains("<b>L1 Restricted")
    );
    browser.shows("/console", &["0 stopped"]).await;
    browser
        .shows(
            "/console/audit",
            &["Killed by operator ops-1: on call", "Went from L2 to L1"],
        )
        .await;
    browser
        .post("/console/audit?chain=corp", &[])
        .await
        .refused(200, &["The chain is intact"]);
}

async fn search_filters_and_pages_find_each_agent_once(store: Store) {
    let attp = Attp::start(store).await;
    let enrol = async |n: u8, name: &str| {
        let subject = attp.issuer.token_with(
            &format!("id{n:02}"),
            1 + n % 2,
            json!({"preferred_username": name}),
        );
        attp.exchange(&subject).await.ok();
    };
    join_all((0..60).map(|n| enrol(n, "Service-Shop-Seller"))).await;
    enrol(7, "Édith's buyer").await;
    attp.operate("id59", "kill").await;
    let mut browser = Browser::of_operator(&attp).await;
    for (query, count) in [
        ("", 60),
        ("q=s", 60),
        ("q=SHOP-sel&principal=corp", 59),
        ("q=%C3%A9dith", 1),
        ("q=+buy+", 1),
        ("q=id1", 10),
        ("q=seller&level=2", 29),
        ("level=1", 30),
        ("stopped=on", 1),
        ("stopped=on&level=1", 0),
        ("q=%09L1", 0),
    ] {
        let (mut next, mut ids) = (Some(format!("/console/agents?{query}")), Vec::new());
        while let Some(path) = next {
            let page = browser.page(&path).await;
            ids.extend(
                page.split("href=\"/console/agents/")
                    .skip(1)
                    .filter_map(|rest| after(rest, "")),
            );
            next = after(&page, "rel=\"next\" href=\"");
        }
        let distinct: std::collections::BTreeSet<_> = ids.iter().collect();
        assert_eq!((ids.len(), distinct.len()), (count, count), "{query}");
    }
    let listed = attp
        .get(As::OPS, "/v1/agents?search=buyer&level=2")
        .await
        .ok();
    assert_eq!(listed["agents"][0]["agentId"], "id07");
    browser
        .get("/console/agents?level=9")
        .await
        .refused(400, &["0 to 4"]);
}

#[tokio::test]
async fn reviews_are_ruled_on_beside_their_evidence() {
    let setup = Setup::new(Store::Embedded).file("own.csv", "name\nZephyrion Marine LLC\n");
    let attp = setup
        .tables("[gates.sanctions]\nlists = ['own.csv']")
        .start()
        .await;
    let (token, mut browser) = (attp.token("a", 3).await, Browser::of_operator(&attp).await);
    let held = attp.probe(&token).await;
    browser.shows("/console", &["own.csv", "Current"]).await;
    browser
        .shows(
            "/console/reviews",
            &[
                "100.00 USD to Acme Ltd",
                "probing for the limit",
                ">Approve<",
            ],
        )
        .await;
    assert!(
        browser
            .confirm("approve", id_of(&held), &[])
            .await
            .contains("No action is waiting")
    );
    assert_eq!(
        attp.pay(&token, "probe-4", 10_000).await["decision"],
        "allow"
    );
    let late = format!("/console/confirm/reject?id={}", id_of(&held));
    browser
        .post(&late, &[("reason", "x")])
        .await
        .refused(409, &["not held"]);
    assert!(
        browser
            .confirm("dismiss", id_of(&held), &[])
            .await
            .contains("No anomaly is open")
    );

    let listed = |id| {
        merged(
            payment(&token, id, 50),
            json!({"counterparty": "Zephyrion Marine Ltd"}),
        )
    };
    let blocked = attp.act(listed("first")).await;
    browser
        .shows(
            "/console/reviews?queue=matches",
            &["Zephyrion Marine LLC", "Clear as a false match"],
        )
        .await;
    browser.confirm("clear", id_of(&blocked), &[]).await;
    assert_eq!(attp.act(listed("second")).await["decision"], "allow");
}

#[tokio::test]
async fn an_operator_can_take_over_a_principals_stop_and_stays_on_its_chain() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("first", 1).await;
    let owner = attp.principal(json!({"id": "later"})).await;
    attp.register("later", "a", 1).await;
    attp.post(As::Bearer(&owner), "/v1/agents/a/kill", json!({}))
        .await
        .ok();
    let mut operator = Browser::of_operator(&attp).await;
    operator
        .shows(
            "/console/agents/a",
            &["confirm/kill?", "confirm/reactivate?"],
        )
        .await;
    assert!(
        !operator
            .confirm("kill", "a", &[])
            .await
            .contains("confirm/kill?")
    );
    let mut principal = Browser::logged_in(&attp, &owner).await;
    assert!(
        !principal
            .page("/console/agents/a")
            .await
            .contains("confirm/reactivate?")
    );
    operator
        .shows(
            "/console/audit?chain=&chain=later&until=1",
            &["Audit chain of later"],
        )
        .await;
}

#[tokio::test]
async fn a_freeze_takes_two_operators_and_shows_on_every_page() {
    let attp = Attp::start(Store::Embedded).await;
    let (token, mut first) = (attp.token("a", 2).await, Browser::of_operator(&attp).await);
    for _ in 0..2 {
        assert!(
            first
                .confirm("freeze", "", &[])
                .await
                .contains("needs a second operator")
        );
    }
    assert!(attp.is_active(&token).await);
    let mut second = Browser::logged_in(&attp, &secret_of("ops-2")).await;
    second.confirm("freeze", "", &[]).await;
    assert!(!attp.is_active(&token).await);
    first
        .shows(
            "/console/inspector",
            &["Every agent is frozen", "on call", "Lift the freeze"],
        )
        .await;
    let mut owner = Browser::logged_in(&attp, &attp.principal(json!({"id": "acme"})).await).await;
    let seen = owner.page("/console").await;
    assert!(seen.contains("Every agent is frozen") && !seen.contains("on call"));
}

#[tokio::test]
async fn the_inspector_names_each_check_and_keeps_nothing() {
    let attp = Attp::start(Store::Embedded).await;
    let (ours, killed) = (attp.token("known", 1).await, attp.token("killed", 1).await);
    attp.operate("killed", "kill").await;
    let (mut browser, chain) = (Browser::of_operator(&attp).await, attp.audit("corp").await);
    let good = attp.issuer.token("new", 2);
    for (token, failed, words) in [
        (
            format!("Bearer {good}\n"),
            0,
            &["would be enrolled under corp", "L2 Standard", "500.00 USD"][..],
        ),
        (attp.issuer.token("known", 3), 0, &["L3 Elevated"]),
        (ours, 0, &["This authority issued it", "L1 Restricted"]),
        (killed, 1, &["was killed"]),
        (attp.issuer.token("killed", 1), 1, &["was killed"]),
        (
            attp.issuer
                .token_with("new", 2, json!({"aud": "account", "exp": 5})),
            2,
            &["expired", "audience mapper"],
        ),
        (
            Issuer::new(&attp.issuer.url).token("new", 2),
            1,
            &["does not match the keys"],
        ),
        (
            Issuer::new("https://other.example").token("new", 2),
            1,
            &["not trusted here"],
        ),
        ("opaque".into(), 1, &["not a JWT"]),
    ] {
        let seen = browser
            .post("/console/inspector", &[("token", &token)])
            .await;
        seen.refused(200, words);
        assert_eq!(
            seen.text.matches(">Failed<").count(),
            failed,
            "{}",
            seen.text
        );
        assert_eq!(seen.text.contains("the token is refused"), failed > 0);
        assert!(!seen.text.contains(&good));
    }
    assert_eq!(attp.audit("corp").await, chain);
    let mut rival = Browser::logged_in(&attp, &attp.principal(json!({"id": "rival"})).await).await;
    rival
        .post("/console/inspector", &[("token", &good)])
        .await
        .refused(200, &["another principal", "is refused"]);
    // Not even the id was claimed.
    attp.register("rival", "new", 1).await;
}

#[tokio::test]
async fn text_stays_text_in_pages_and_in_csv() {
    let attp = Attp::start(Store::Embedded).await;
    let hostile = "=1+<img src=x>\"'&\u{202e}";
    let subject = attp.issuer.token_with(hostile, 2, json!({"name": hostile}));
    let token = attp.exchange(&subject).await.access_token();
    let denied = attp
        .act(merged(
            payment(&token, hostile, 25_000),
            json!({"counterparty": hostile}),
        ))
        .await;
    let (mut browser, id) = (Browser::of_operator(&attp).await, encoded(hostile));
    browser
        .post(
            &format!("/console/confirm/kill?id={id}"),
            &[("reason", hostile)],
        )
        .await;
    for path in [
        "",
        "/agents",
        "/agents?q=ID",
        "/agents/ID",
        "/agents/xID",
        "/confirm/grant?id=ID",
        "/audit",
        "/decisions/DECISION",
    ] {
        let path = path.replace("ID", &id).replace("DECISION", id_of(&denied));
        let page = browser.get(&format!("/console{path}")).await.text;
        assert!(
            page.contains("&lt;img src=x&gt;") && !page.contains("<img src=x"),
            "{path}: {page}"
        );
        assert!(path.contains("?q=") || !page.contains('\u{202e}'), "{path}");
    }

    let csv = browser
        .page("/console/audit/export?chain=corp&format=csv")
        .await;
    let rows: Vec<_> = csv::Reader::from_reader(csv.as_bytes())
        .into_records()
        .map(Result::unwrap)
        .collect();
    assert_eq!(rows.len(), attp.audit("corp").await.len());
    assert!(
        rows.iter()
            .flatten()
            .all(|cell| !cell.starts_with(['=', '+', '-', '@']))
    );
    assert!(rows.last().unwrap()[11].starts_with("'=1+<img"));
    assert!(!csv.contains('\u{202e}'));
    let lines = browser
        .page("/console/audit/export?chain=corp&format=jsonl")
        .await;
    std::fs::write(attp.path("chain"), lines).unwrap();
    std::fs::write(
        attp.path("jwks"),
        attp.get(As::Nobody, "/.well-known/jwks.json").await.text,
    )
    .unwrap();
    assert!(
        attp.command(&["audit", "verify", "chain", "--jwks", "jwks"])
            .status
            .success()
    );
}

#[tokio::test]
async fn a_changed_entry_fails_verification_and_a_shared_address_is_a_hint() {
    let mut attp = Setup::new(Store::Embedded)
        .top("trusted_proxies = ['127.0.0.1']")
        .corp("principal_claim = '/org'")
        .start()
        .await;
    for (agent, address) in [
        ("one", "203.0.113.9"),
        ("two", "203.0.113.9"),
        ("apart", "203.0.113.10"),
    ] {
        let subject = attp.issuer.token_with(agent, 1, json!({"org": agent}));
        let form = [
            ("grant_type", EXCHANGE),
            ("subject_token_type", JWT_TYPE),
            ("subject_token", &subject),
            ("audience", AUDIENCE),
        ];
        let request = attp.request(As::Nobody, reqwest::Method::POST, "/oauth/token");
        Answer::of(request.header("x-forwarded-for", address).form(&form))
            .await
            .ok();
    }
    attp.crash();
    let store = rusqlite::Connection::open(attp.path("attp-data/store.sqlite")).unwrap();
    let change = "UPDATE logs SET entry = CAST(replace(entry, 'oidc:corp', 'oidc:evil') AS BLOB)
                  WHERE log = 'audit:one' AND position = 1";
    assert_eq!(store.execute(change, []).unwrap(), 1);
    drop(store);
    attp.crash_and_restart().await;

    let mut browser = Browser::of_operator(&attp).await;
    browser
        .post("/console/audit?chain=one", &[])
        .await
        .refused(200, &["not intact", "position 1"]);
    for _ in 0..600 {
        if browser
            .page("/console/hints")
            .await
            .contains("Tokens from one address")
        {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    let hints = browser.page("/console/hints").await;
    assert!(
        hints.contains(">one<") && hints.contains(">two<") && !hints.contains("apart"),
        "{hints}"
    );
    browser
        .shows("/console/agents/two", &["See the hints", "<b>30</b>"])
        .await;
}
