//! Apache HttpClient and Apollo Client, with their default settings.

use super::*;

#[tokio::test]
#[ignore = "needs Java and Maven"]
async fn apache_httpclients_offer_to_upgrade_to_tls_is_ignored() {
    let rig = Rig::start(READ).await;
    let jars = printed(Command::new(source("scripts/fetch-httpclient"))).await;
    let mut java = Command::new("java");
    java.args([
        "-XX:TieredStopAtLevel=1",
        "-cp",
        &format!("{}/*", jars.trim()),
    ])
    .arg(source("tests/peers/ApacheGet.java"))
    .arg(&rig.token)
    .args([rig.service.port, rig.gateway.port].map(|port| format!("http://127.0.0.1:{port}/data")));
    assert_eq!(printed(java).await.trim(), "[200, 200]");

    let [(direct, _), (forwarded, _)] = &rig.service.arrived()[..] else {
        panic!("two calls should have arrived");
    };
    assert_eq!(header(&direct.headers, "upgrade"), "TLS/1.2");
    assert_eq!(
        (
            forwarded.headers.get("upgrade"),
            forwarded.headers.get("connection")
        ),
        (None, None)
    );
}

#[tokio::test]
#[ignore = "needs the npm and Python peers"]
async fn apollo_client_shows_why_a_call_was_refused() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "graphql_peer.py");
    let config = format!("protocol = 'graphql'\n{}", payment_rule("pay"));
    let gateway = Gateway::before(&attp, peer.port, &config);
    let token = attp.token("a", 2).await;
    let refused = [(token.as_str(), 10_001), (&token, -1), ("forged", 1)];
    let payments = [&[(token.as_str(), 100)], &refused[..]].concat();
    let job = json!({"uri": format!("{}/graphql", gateway.url), "payments": payments});
    let shown = node_client("apollo.js", job).await;

    assert_eq!(shown[0], json!({"pay": 100}));
    for (n, (token, amount)) in refused.into_iter().enumerate() {
        let query = json!({"query": "mutation($amount: Int) { pay(amount: $amount) }", "variables": {"amount": amount}});
        let answer = gateway.send(token, "/graphql", query).await;
        let error = &answer.json["errors"][0];
        assert_eq!(
            shown[n + 1],
            json!({"message": error["message"], "code": header(&answer.headers, "x-attp-code")})
        );
    }
    assert_eq!(peer.ask("paid", json!({})), json!([100]));
}
