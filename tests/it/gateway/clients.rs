//! What proxies and clients really send, and what the gateway says of its own settings.

use reqwest::Method;
use serde_json::json;

use super::rig::*;
use crate::support::*;

#[tokio::test]
async fn headers_that_are_for_one_hop_or_name_another_path_are_dropped() {
    let rig = Rig::start(READ).await;
    let dropped = [
        "x-envoy-original-path",
        "x-original-url",
        "x_rewrite_url",
        "x-private",
        "upgrade",
    ];
    let headers = format!(
        "authorization: Bearer {}\r\nconnection: Upgrade, X-Private\r\nupgrade: TLS/1.2\r\n{}cookie: a=1\r\ncookie: b=2\r\n",
        rig.token,
        dropped[..4]
            .iter()
            .map(|name| format!("{name}: /admin\r\n"))
            .collect::<String>()
    );
    assert_eq!(rig.gateway.raw("GET /data", &headers, "").await, 200);
    let arrived = rig.service.only_arrival().0.headers;
    assert!(
        dropped.iter().all(|name| !arrived.contains_key(*name)),
        "{arrived:?}"
    );
    assert_eq!(header(&arrived, "cookie"), "a=1; b=2");
}

#[tokio::test]
async fn an_amount_is_not_counted_in_another_currency_than_the_call_names() {
    let setup = Setup::new(Store::Embedded).tables("[policy.currencies]\nEUR = 1.0");
    let fixed = format!("{}currency = 'EUR'", PAY.replace("/payments", "/euros"));
    let rig = Rig::with(setup, &format!("{PAY}{fixed}")).await;
    let pay = |path, more| rig.gateway.post(path, merged(json!({"amount": 1}), more));
    for (request, pointer) in [
        (pay("/payments", json!({"currency": "GBP"})), "/currency"),
        (pay("/payments", json!({"currency": 826})), "/currency"),
        (
            pay(
                "/payments",
                json!({"currency": "usd", "CurrencyCode": "gbp"}),
            ),
            "/CurrencyCode",
        ),
        (
            pay("/payments", json!({"currency": {"code": "GBP"}})),
            "/currency/code",
        ),
        (
            pay("/payments", json!({"fx": [{"source_currency": "GBP"}]})),
            "/fx/0/source_currency",
        ),
        (pay("/payments?currency=GBP", json!({})), "/currency"),
        (pay("/euros", json!({"currency": "GBP"})), "/currency"),
        (pay("/euros", json!({"currency": 840})), "/currency"),
        (pay("/euros", json!({"currency": "US Dollar"})), "/currency"),
        (pay("/euros", json!({"ccy": "CURRENCY_GBP"})), "/ccy"),
    ] {
        let advice = format!("add currency = \\\"{pointer}\\\" to the rule");
        rig.send(request).await.refused(400, &[&advice]);
    }
    rig.service.saw_nothing();
    for request in [
        pay(
            "/payments",
            json!({"currency": "usd", "concurrency": "low"}),
        ),
        pay(
            "/euros",
            json!({"currency": "eur", "target_currency": "GBP"}),
        ),
        pay("/euros", json!({"currency": 978})),
    ] {
        rig.send(request).await.ok();
    }
}

#[tokio::test]
async fn a_small_request_cannot_stand_for_a_huge_one() {
    let rig = Rig::start(PAY).await;
    let body = json!({"amount": 1, "k".repeat(500_000): vec![json!({"ccy": "USD"}); 35_000]});
    rig.gateway.send(&rig.token, "/payments", body).await.ok();

    let rules = "protocol = 'graphql'\n[[rules]]\nmatch = 'me'\naction = 'data_read'";
    let graphql = Gateway::before(&rig.attp, rig.service.port, rules);
    let doubling: String = (0..14)
        .map(|n| format!("fragment f{n} on T {{ ...f{0} ...f{0} }}", n + 1))
        .collect();
    let long = "x".repeat(900_000);
    for last in [format!("a(b: \"{long}\")"), long] {
        let query = format!("{{ me {{ ...f0 }} }} {doubling} fragment f14 on T {{ {last} }}");
        let answer = graphql
            .send(&rig.token, "/graphql", json!({"query": query}))
            .await;
        answer.refused(400, &["too often"]);
    }
}

#[tokio::test]
async fn a_form_is_counted_and_forwarded_as_it_came() {
    let rig = Rig::start(PAY).await;
    let form = |body: &'static str| {
        let request = rig.gateway.request(Method::POST, "/payments").body(body);
        rig.send(request.header("content-type", "application/x-www-form-urlencoded"))
    };
    let body = "amount=1250&to=Acme+Ltd&currency=usd&metadata[order]=17";
    form(body).await.ok();
    assert_eq!(
        (rig.service.only_arrival().1.as_str(), rig.spent().await),
        (body, 1250)
    );
    for (body, cause) in [
        ("amount=1&amount=9", "twice"),
        ("amount=1&Amount=9", "could be taken for"),
        ("amount[]=1", "string or a number"),
        ("amount=1&currency=gbp", "names the currency"),
        ("amount=1&_method=DELETE", "_method"),
    ] {
        form(body).await.refused(400, &[cause]);
    }
    rig.service.saw_nothing();
}

#[tokio::test]
async fn the_upstreams_own_query_is_sent_and_no_caller_can_replace_it() {
    let rig = Rig::start(READ).await;
    let upstream = format!(
        "upstream = 'http://127.0.0.1:{}/api?key=s%20t'",
        rig.service.port
    );
    let gateway = Gateway::start(&rig.attp, &format!("{upstream}\n{READ}"));
    for (path, arrives) in [
        ("/data", "/api/data?key=s%20t"),
        ("/data?a=1", "/api/data?key=s%20t&a=1"),
    ] {
        gateway.get(&rig.token, path).await.ok();
        assert_eq!(rig.service.only_arrival().0.uri, arrives);
    }
    gateway
        .get(&rig.token, "/data?KEY=x")
        .await
        .refused(400, &["which the gateway sets"]);
}

#[tokio::test]
async fn refusals_take_the_form_that_each_protocol_asks_for() {
    let rig = Rig::start("protocol = 'graphql'\n[[rules]]\nmatch = 'me'").await;
    let own = "application/graphql-response+json";
    for (accept, kind) in [
        (format!("{own},application/json;q=0.9"), own),
        ("*/*".into(), "application/json"),
        (format!("{own};q=0"), "application/json"),
    ] {
        let request = rig.gateway.post("/graphql", json!({"query": "{ other }"}));
        let answer = rig.send(request.header("accept", accept)).await;
        assert_eq!(
            (answer.status, header(&answer.headers, "content-type")),
            (403, kind)
        );
    }
    let mcp = Gateway::before(&rig.attp, rig.service.port, "protocol = 'mcp'");
    let answer = mcp.send(&rig.token, "/mcp", "{").await;
    assert_eq!(
        (answer.json.get("id"), &answer.json["error"]["code"]),
        (None, &json!(-32600))
    );
}

#[tokio::test]
async fn forward_auth_lets_a_large_body_be_if_no_rule_reads_it() {
    let attp = Attp::start(Store::Embedded).await;
    let gateway = Gateway::start(&attp, &format!("forward_auth = true\n{PAY}{READ}"));
    let (token, large) = (
        attp.token("a", 2).await,
        format!("{}{{\"amount\":1}}", " ".repeat(9 << 20)),
    );
    gateway
        .send(&token, "/forward-auth/envoy/data", &large)
        .await
        .ok();
    let refused = gateway
        .send(
            &token,
            "/forward-auth/envoy/payments",
            large.split_at(8 << 20).1,
        )
        .await;
    refused.refused(403, &["ATTP-TOO-LARGE"]);
    let partial = gateway
        .post("/forward-auth/envoy/data", "{")
        .header("x-envoy-auth-partial-body", "true");
    Answer::of(partial.bearer_auth(&token)).await.ok();
}

#[tokio::test]
async fn a_wrong_client_audience_or_currency_is_said_at_start_and_by_check() {
    let (attp, service) = (Attp::start(Store::Embedded).await, Service::start().await);
    let port = free_port();
    let right = format!(
        "listen = '127.0.0.1:{port}'\nupstream = 'http://127.0.0.1:{}'\nauthority = '{}'\nclient_id = 'shop'
        client_secret = '{}'\naudience = '{AUDIENCE}'\n{PAY}currency = 'USD'",
        service.port, attp.url, secret_of("shop")
    );
    let run = |command: &str, config: &str| {
        std::fs::write(attp.path("gateway.toml"), config).unwrap();
        let output = attp.command(&[command, "--config", "gateway.toml"]);
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (code, said) = run("check", &right);
    assert!(
        code == 0 && said.contains("accepts the client shop") && said.contains("takes connections"),
        "{said}"
    );
    let (code, said) = run("check", "");
    assert!(code == 2 && said.contains("`authority`"), "{said}");
    let missing = attp.command(&["check", "--config", "none.toml"]).stderr;
    assert!(String::from_utf8_lossy(&missing).contains("`attp init` writes one"));
    for (old, new, cause) in [
        ("'shop'", "'shoq'", "client id and secret"),
        ("shop-secret", "wrong", "client id and secret"),
        (AUDIENCE, OTHER_AUDIENCE, "`audience` is"),
        ("USD", "GBP", "`rules[0].currency` is GBP"),
    ] {
        let wrong = right.replace(old, new);
        let (code, said) = run("check", &wrong);
        assert!(code == 1 && said.contains(cause), "{said}");
        let said = if cause.contains("secret") {
            let (code, said) = run("gateway", &wrong);
            assert_eq!(code, 2);
            said
        } else {
            drop(Gateway::run(&attp.path(""), port, &wrong));
            std::fs::read_to_string(attp.path(&format!("gateway-{port}.log"))).unwrap()
        };
        assert!(said.contains(cause), "{said}");
    }
    let (code, said) = run(
        "check",
        &right.replace(&format!(":{}", service.port), &format!(":{}", free_port())),
    );
    assert!(code == 1 && said.contains("cannot connect"), "{said}");
}
