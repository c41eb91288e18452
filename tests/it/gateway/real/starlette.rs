//! Starlette under uvicorn, which redirects to add a missing slash.

use reqwest::RequestBuilder;
use reqwest::redirect::Policy;

use super::*;

const PUBLIC: &str = "https://shop.example";

/// A gateway for each way of standing before the shop, and what callers put before a path.
fn gateways(attp: &Attp, peer: &Peer) -> Vec<(Gateway, String)> {
    let rules = payment_rule("POST /payments/**") + &payment_rule("POST /orders");
    let mut gateways = Vec::new();
    for base in ["", "/api/v1"] {
        for public in [None, Some(PUBLIC), Some("https://shop.example/agents")] {
            let upstream = format!("upstream = 'http://127.0.0.1:{}{base}'", peer.port);
            let key = public.map_or(String::new(), |url| format!("public_url = '{url}'"));
            let gateway = Gateway::start(attp, &format!("{upstream}\n{key}\n{rules}"));
            let public = public.unwrap_or(&gateway.url).to_owned();
            gateways.push((gateway, public));
        }
    }
    gateways
}

async fn unfollowed(request: RequestBuilder) -> Answer {
    let client = tls_client(None).redirect(Policy::none()).build().unwrap();
    Answer::of(RequestBuilder::from_parts(client, request.build().unwrap())).await
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_payment_that_is_redirected_stays_behind_the_gateway_and_counts_once() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "starlette_peer.py");
    for (gateway, public) in gateways(&attp, &peer) {
        for key in [None, Some(unique())] {
            let token = attp.token(&unique(), 2).await;
            let pay = |path| {
                let request = gateway.post(path, json!({"amount": 100}));
                let request = key.iter().fold(request, |request, key| {
                    request.header("idempotency-key", key)
                });
                unfollowed(request.bearer_auth(&token))
            };
            let moved = pay("/payments?note=a%20b").await;
            assert_eq!(
                (
                    moved.status,
                    header(&moved.headers, "location"),
                    attp.spent(&token).await
                ),
                (307, format!("{public}/payments/?note=a%20b").as_str(), 0)
            );
            assert_eq!(header(&moved.headers, EXECUTION), "not-run");

            let paid = pay("/payments/?note=a%20b").await;
            assert_eq!(paid.status, 200, "{key:?}: {}", paid.text);
            assert_eq!(header(&paid.headers, EXECUTION), "ran");
            if key.is_some() {
                pay("/payments/?note=a%20b")
                    .await
                    .refused(409, &["ATTP-ACTION-REPEAT"]);
                // As a client does that retries from its first URL.
                pay("/payments?note=a%20b").await.refused(409, &[]);
            }
            assert_eq!(
                (peer.ask("books", json!({})), attp.spent(&token).await),
                (json!([100]), 100)
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_redirect_that_follows_the_work_stays_spent() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "starlette_peer.py");
    for (gateway, public) in gateways(&attp, &peer) {
        let (token, key) = (attp.token(&unique(), 2).await, unique());
        let order = || {
            let request = gateway.post("/orders", json!({"amount": 100}));
            unfollowed(request.header("idempotency-key", &key).bearer_auth(&token))
        };
        let done = order().await;
        assert_eq!(
            (done.status, header(&done.headers, "location")),
            (303, format!("{public}/receipts/1").as_str())
        );
        assert_ne!(header(&done.headers, EXECUTION), "not-run");
        order().await.refused(409, &["ATTP-ACTION-REPEAT"]);
        assert_eq!(
            (peer.ask("books", json!({})), attp.spent(&token).await),
            (json!([100]), 100)
        );
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn an_mcp_client_follows_a_mounted_servers_redirect_through_the_gateway() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "starlette_peer.py");
    let config = format!("protocol = 'mcp'\n{}", payment_rule("pay"));
    let gateway = Gateway::before(&attp, peer.port, &config);
    for mode in ["auto", "legacy"] {
        let token = attp.token(mode, 2).await;
        let used = peer.ask(
            "use",
            json!({"url": format!("{}/mcp", gateway.url), "headers": bearer(&token), "mode": mode, "tool": "pay", "amount": 100}),
        );
        assert_eq!(used["result"], "paid", "{mode}: {used}");
        assert_eq!(
            (peer.ask("books", json!({})), attp.spent(&token).await),
            (json!([100]), 100)
        );
    }

    let config = format!("public_url = '{PUBLIC}'\n{config}");
    let gateway = Gateway::before(&attp, peer.port, &config);
    let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
    let token = attp.token("a", 2).await;
    let moved = unfollowed(gateway.post("/mcp", ping).bearer_auth(token)).await;
    assert_eq!(
        (moved.status, header(&moved.headers, "location")),
        (307, format!("{PUBLIC}/mcp/").as_str())
    );
}
