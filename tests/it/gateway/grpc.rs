//! gRPC, between grpcio's client and server.

use attp::guard::RequestSigner;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const RULES: &str = "protocol = 'grpc'\ndescriptor_set = 'shop.pb'
    [[rules]]\nmatch = 'shop.Shop/PayMoney'\naction = 'payment_initiate'\nmagnitude = '/money'\nunit = 'major'\ncurrency = '/money/currency_code'
    [[rules]]\nmatch = '/shop.Shop/Pay*'\naction = 'payment_initiate'\nmagnitude = '/amount'\ncounterparty = '/to'
    [[rules]]\nmatch = 'Ticks'\naction = 'data_read'\n";

async fn start() -> (Attp, Peer, Gateway) {
    let attp = Attp::start(Store::Embedded).await;
    let peer = Peer::start(&attp, "grpc_peer.py");
    let gateway = Gateway::before(&attp, peer.port, RULES);
    (attp, peer, gateway)
}

fn calling(gateway: &Gateway, name: &str, token: &str) -> Value {
    json!({"address": format!("127.0.0.1:{}", gateway.port), "name": name, "metadata": {"authorization": format!("Bearer {token}"), "x-attp-agent-id": "root"}})
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_unary_call_is_decided_on_its_message_and_keeps_its_trailers() {
    let (attp, mut peer, gateway) = start().await;
    let token = attp.token("a", 2).await;
    let mut call = |name: &str, changes: Value| {
        (
            peer.ask("unary", merged(calling(&gateway, name, &token), changes)),
            peer.arrived(),
        )
    };

    let (end, arrived) = call("Pay", json!({"message": {"amount": 1250, "to": "Acme"}}));
    assert_eq!(
        (
            &end["code"],
            &end["trailers"]["x-shop"],
            end["trailers"]["x-attp-receipt"].is_string()
        ),
        (&json!("OK"), &json!("thanks"), true),
        "{end}"
    );
    let metadata = &arrived[0]["metadata"];
    assert_eq!(
        (
            &arrived[0]["amount"],
            &metadata["x-attp-agent-id"],
            &metadata["authorization"]
        ),
        (&json!(1250), &json!("a"), &Value::Null)
    );
    assert_eq!(
        call(
            "PayMoney",
            json!({"message": {"money": {"currency_code": "USD", "units": 1, "nanos": 50_000_000}}})
        )
        .0["code"],
        "OK"
    );
    for code in ["FAILED_PRECONDITION", "INTERNAL"] {
        let (end, _) = call("Pay", json!({"message": {"amount": 10, "to": code}}));
        assert_eq!(
            (&end["code"], &end["details"]),
            (&json!(code), &json!("as asked"))
        );
    }
    assert_eq!(attp.spent(&token).await, 1250 + 105 + 10);

    for (name, changes, code, cause) in [
        (
            "Pay",
            json!({"message": {"amount": 10_001}}),
            "PERMISSION_DENIED",
            "ATTP-ACTION-LIMIT",
        ),
        (
            "Close",
            json!({"message": {}}),
            "PERMISSION_DENIED",
            "ATTP-NO-RULE",
        ),
        (
            "Pay",
            json!({"message": {"amount": 1}, "metadata": {}}),
            "UNAUTHENTICATED",
            "prove the agent",
        ),
        (
            "Pay",
            json!({"message": {"to": "Acme"}}),
            "INVALID_ARGUMENT",
            "is missing",
        ),
        (
            "Pay",
            json!({"message": {"amount": -1}}),
            "INVALID_ARGUMENT",
            "negative",
        ),
        (
            "Pay",
            json!({"message": {"amount": 1, "to": "x".repeat(500)}, "gzip": true}),
            "INVALID_ARGUMENT",
            "compressed",
        ),
        (
            "Pay",
            json!({"message": "08010809"}),
            "INVALID_ARGUMENT",
            "given twice",
        ),
        (
            "Pay",
            json!({"message": "088180808010"}),
            "INVALID_ARGUMENT",
            "value of its type",
        ),
        (
            "Pay",
            json!({"message": "0d01000000"}),
            "INVALID_ARGUMENT",
            "value of its type",
        ),
        (
            "Pay",
            json!({"message": "0801888080801009"}),
            "INVALID_ARGUMENT",
            "well-formed",
        ),
        (
            "PayMoney",
            json!({"message": "1a070a0355534410011a021009"}),
            "INVALID_ARGUMENT",
            "given twice",
        ),
        (
            "PayMissing",
            json!({"message": {"amount": 1}}),
            "PERMISSION_DENIED",
            "does not describe",
        ),
    ] {
        let (end, arrived) = call(name, changes);
        assert!(
            end["code"] == code
                && end["details"].as_str().unwrap().contains(cause)
                && arrived.is_empty(),
            "{cause}: {end}"
        );
    }

    attp.principal(json!({"id": "acme"})).await;
    let signer =
        RequestSigner::new("s", &attp.register("acme", "s", 2).await.private_pem()).unwrap();
    let headers = signer
        .sign("POST", "/shop.Shop/Pay", &[0, 0, 0, 0, 2, 8, 7])
        .unwrap();
    let metadata: Value = headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.to_str().unwrap()))
        .collect();
    for (amount, code) in [(9, "UNAUTHENTICATED"), (7, "OK"), (7, "UNAUTHENTICATED")] {
        assert_eq!(
            call(
                "Pay",
                json!({"message": {"amount": amount}, "metadata": metadata})
            )
            .0["code"],
            code
        );
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn each_streamed_message_is_decided_and_a_kill_ends_any_stream() {
    let (attp, mut peer, gateway) = start().await;
    let token = attp.token("a", 2).await;
    let pay =
        |peer: &mut Peer, amount: u64| peer.ask("write", json!({"message": {"amount": amount}}));

    assert_eq!(
        peer.ask("open_stream", calling(&gateway, "PayMany", &token)),
        0
    );
    assert_eq!(
        (pay(&mut peer, 300), pay(&mut peer, 200)),
        (json!(300), json!(200))
    );
    let end = peer.ask("drain", json!({"close": true}));
    assert_eq!(
        (&end["code"], &end["trailers"]["x-shop"]),
        (&json!("OK"), &json!("thanks"))
    );
    assert_eq!(
        attp.audit_types("corp")
            .await
            .iter()
            .filter(|kind| *kind == "outcome")
            .count(),
        2
    );

    peer.ask("open_stream", calling(&gateway, "PayMany", &token));
    assert_eq!(pay(&mut peer, 100), 100);
    assert_eq!(
        pay(&mut peer, 10_001)["trailers"]["x-attp-code"],
        "ATTP-ACTION-LIMIT"
    );
    let amounts: Vec<_> = peer
        .arrived()
        .iter()
        .map(|call| call["amount"].clone())
        .collect();
    assert_eq!(
        (amounts, attp.spent(&token).await),
        (vec![json!(300), json!(200), json!(100)], 600)
    );

    for name in ["PayMany", "Ticks"] {
        assert_eq!(
            peer.ask(
                "open_stream",
                calling(&gateway, name, &attp.token(name, 2).await)
            ),
            0
        );
        attp.operate(name, "kill").await;
        let end = peer.ask("drain", json!({"close": false}));
        assert_eq!(
            (&end["code"], &end["trailers"]["x-attp-code"]),
            (
                &json!("PERMISSION_DENIED"),
                &json!("ATTP-KILL-SWITCH-ACTIVE")
            )
        );
    }
}
