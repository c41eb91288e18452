//! Calls from a page at another origin.

use reqwest::{Method, RequestBuilder};
use serde_json::json;

use super::rig::*;
use crate::support::*;

const APP: &str = "https://app.example";

fn preflight(gateway: &Gateway, path: &str, origin: &str) -> RequestBuilder {
    let request = gateway
        .request(Method::OPTIONS, path)
        .header("origin", origin);
    request
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization")
}

#[tokio::test]
async fn a_listed_origin_may_call_and_read_refusals_and_mcp_takes_no_other() {
    let rig = Rig::start(
        "protocol = 'mcp'\nallowed_origins = ['HTTPS://App.example:443/']\n[[rules]]\nmatch = '*'",
    )
    .await;
    let metadata = "/.well-known/oauth-protected-resource/mcp";
    let ping = |origin| {
        let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
        rig.gateway.post("/mcp", ping).header("origin", origin)
    };
    for (request, status) in [
        (preflight(&rig.gateway, "/mcp", APP), 204),
        (preflight(&rig.gateway, metadata, APP), 204),
        (
            rig.gateway
                .request(Method::GET, metadata)
                .header("origin", APP),
            200,
        ),
        (ping(APP), 401),
        (ping(APP).bearer_auth(&rig.token), 200),
    ] {
        let answer = Answer::of(request).await;
        assert_eq!(
            (
                answer.status,
                header(&answer.headers, "access-control-allow-origin")
            ),
            (status, APP)
        );
        assert!(
            header(&answer.headers, "access-control-expose-headers").contains("www-authenticate")
        );
    }
    rig.service.only_arrival();
    rig.send(ping(&rig.gateway.url)).await.ok();
    rig.service.only_arrival();

    for request in [
        preflight(&rig.gateway, "/mcp", "https://evil.example"),
        ping("https://evil.example"),
    ] {
        let answer = rig.send(request).await;
        answer.refused(403, &["ATTP-ORIGIN-DENIED"]);
        assert!(!answer.headers.contains_key("access-control-allow-origin"));
    }
    assert_eq!(rig.service.only_arrival().0.method, Method::OPTIONS);
}

#[tokio::test]
async fn a_preflight_carries_nothing_of_the_callers_to_a_route_that_pays() {
    let rig = Rig::start(&format!("upstream_authorization = 'Bearer own'\n{PAY}")).await;
    let request = preflight(&rig.gateway, "/payments?amount=9", APP).json(&json!({"amount": 9}));
    assert_eq!(Answer::of(request).await.status, 403);
    let (head, body) = rig.service.only_arrival();
    assert_eq!(
        (head.uri.to_string().as_str(), body.as_str()),
        ("/payments", "")
    );
    assert!(!head.headers.contains_key("authorization"));
    Answer::of(preflight(&rig.gateway, "/admin", APP)).await;
    rig.service.saw_nothing();
}
