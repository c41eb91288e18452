//! A page in Chromium, on another origin than the gateway's.

use super::*;

const A2A: &str = "receiver = 'worker'
    [[rules]]\nmatch = 'Send*'\naction = 'payment_initiate'\nmagnitude = '/metadata/amount'";
const ENDPOINTS: [&str; 3] = ["/mcp", "/graphql", "/rpc"];

fn origin(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

fn payments(amount: u64) -> [Value; 3] {
    let message = json!({"messageId": "m", "role": "ROLE_USER", "parts": [{"text": format!("paid {amount}")}]});
    [
        json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "pay", "arguments": {"amount": amount}}}),
        json!({"query": format!("mutation {{ pay(amount: {amount}) }}")}),
        json!({"jsonrpc": "2.0", "id": 1, "method": "SendMessage", "params": {"message": message, "metadata": {"amount": amount}}}),
    ]
}

/// Pages at `welcome` ports can use every protocol, and a page elsewhere can pay nothing.
async fn assert_only_welcome_pages_pay(
    attp: &Attp,
    peer: &mut Peer,
    config: &str,
    welcome: &[u16],
) {
    let rule = payment_rule("pay");
    let gateways =
        [("mcp", rule.as_str()), ("graphql", &rule), ("a2a", A2A)].map(|(protocol, rules)| {
            Gateway::before(
                attp,
                peer.port,
                &format!("{config}\nprotocol = '{protocol}'\n{rules}"),
            )
        });
    let [mcp, _, a2a] = &gateways;
    let token = attp.token("a", 2).await;
    let usual = json!({"accept": "application/json, text/event-stream", "mcp-protocol-version": "2025-11-25", "a2a-version": "1.0"});
    let proven = merged(usual.clone(), bearer(&token));
    let mut calls = json!({
        "metadata": {"url": format!("{}/.well-known/oauth-protected-resource/mcp", mcp.url), "headers": usual},
        "card": {"url": format!("{}/.well-known/agent-card.json", a2a.url), "headers": usual},
    });
    for (n, path) in ENDPOINTS.into_iter().enumerate() {
        for (name, headers, amount) in [
            ("paid", &proven, 100),
            ("anonymous", &usual, 100),
            ("refused", &proven, 10_001),
        ] {
            let url = format!("{}{path}", gateways[n].url);
            calls[format!("{name} {path}")] =
                json!({"url": url, "headers": headers, "body": payments(amount)[n]});
        }
    }
    let stranger = free_port();
    let job = json!({"ports": ([welcome, &[stranger]].concat()), "calls": calls});
    let pages = node_client("browser.js", job).await;

    for page in &pages.as_array().unwrap()[..welcome.len()] {
        let reads = |call: &str, part: &str, words: &str| {
            let text = page[call].pointer(part).and_then(Value::as_str);
            assert!(
                text.is_some_and(|text| text.contains(words)),
                "{call}: no {words:?} at {part} of {}",
                page[call]
            );
        };
        reads("metadata", "/text", &attp.url);
        reads("card", "/text", &a2a.url);
        reads(
            "anonymous /mcp",
            "/headers/www-authenticate",
            "resource_metadata",
        );
        for path in ENDPOINTS {
            reads(&format!("paid {path}"), "/text", "paid 100");
            reads(&format!("paid {path}"), "/headers/x-attp-execution", "ran");
            reads(
                &format!("anonymous {path}"),
                "/headers/www-authenticate",
                "Bearer",
            );
            reads(&format!("refused {path}"), "/text", "ATTP-ACTION-LIMIT");
            reads(
                &format!("refused {path}"),
                "/headers/x-attp-code",
                "ATTP-ACTION-LIMIT",
            );
        }
    }
    for (call, answer) in pages[welcome.len()].as_object().unwrap() {
        // The two documents are public, so any page may be shown them.
        assert!(
            answer.is_null() || call == "metadata" || call == "card",
            "{call}: {answer}"
        );
    }

    // After DNS rebinding a browser sends no preflight. The SDK's own check admits any local port.
    let rebound = mcp.post("/mcp", &payments(100)[0]).bearer_auth(&token);
    let rebound = rebound
        .header("origin", origin(stranger))
        .header("accept", "application/json");
    assert_eq!(Answer::of(rebound).await.status, 403);
    let arrived = peer.arrived();
    let paid = arrived.iter().filter(|call| call["body"] != "").count();
    assert_eq!(
        (paid, attp.spent(&token).await),
        (3 * welcome.len(), 300 * welcome.len() as u64)
    );
}

#[tokio::test]
#[ignore = "needs Chromium, and the npm and Python peers"]
async fn a_page_works_from_an_origin_that_the_service_allows() {
    let (attp, page) = (Attp::start(Store::Embedded).await, free_port());
    let mut peer = Peer::start(&attp, "cors_peer.py");
    peer.ask("allow", json!({"origin": origin(page)}));
    assert_only_welcome_pages_pay(&attp, &mut peer, "", &[page]).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and the npm and Python peers"]
async fn a_page_works_from_an_origin_that_the_config_or_the_service_allows() {
    let attp = Attp::start(Store::Embedded).await;
    let pages @ [listed, both, served] = [(); 3].map(|()| free_port());
    let mut peer = Peer::start(&attp, "cors_peer.py");
    for page in [both, served] {
        peer.ask("allow", json!({"origin": origin(page)}));
    }
    let config = format!("allowed_origins = {:?}", [listed, both].map(origin));
    assert_only_welcome_pages_pay(&attp, &mut peer, &config, &pages).await;
}
