//! grpcio, with many streams and with large messages.

use super::*;

const RULES: &str = "protocol = 'grpc'\ndescriptor_set = 'shop.pb'
    [[rules]]\nmatch = 'Pay'\naction = 'payment_initiate'\nmagnitude = '/amount'
    [[rules]]\nmatch = 'PayMoney'\naction = 'data_send'
    [[rules]]\nmatch = 'Close'
    [[rules]]\nmatch = 'PayMany'";

fn calling(gateway: &Gateway, token: &str, more: Value) -> Value {
    let address = format!("127.0.0.1:{}", gateway.port);
    merged(json!({"address": address, "metadata": bearer(token)}), more)
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_call_passes_beside_idle_streams_even_past_the_servers_limit() {
    let attp = Attp::start(Store::Embedded).await;
    let (mut peer, limited) = (Peer::start(&attp, "grpc_peer.py"), free_port());
    peer.ask("serve", json!({"port": limited, "max_streams": 100}));
    for (server, port) in [("unlimited", peer.port), ("limited", limited)] {
        let (gateway, token) = (
            Gateway::before(&attp, port, RULES),
            attp.token(server, 2).await,
        );
        let call = calling(&gateway, &token, json!({"streams": 250}));
        let end = peer.ask("pay_beside_idle_streams", call);
        assert_eq!(end, json!({"code": "OK", "open": 250}), "{server}");
        assert_eq!((peer.arrived().len(), attp.spent(&token).await), (1, 100));
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_large_message_passes_unless_a_rule_reads_it() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "grpc_peer.py");
    let (gateway, token) = (
        Gateway::before(&attp, peer.port, RULES),
        attp.token("a", 2).await,
    );
    let message = json!({"amount": 1, "to": "x".repeat(2_000_000)});
    let intact = |peer: &mut Peer| {
        let arrived = peer.arrived();
        arrived
            .iter()
            .filter(|call| call["to"] == message["to"])
            .count()
    };
    for (name, code, arrivals) in [
        ("Close", "OK", 1),
        ("PayMoney", "OK", 1),
        ("Pay", "RESOURCE_EXHAUSTED", 0),
    ] {
        let call = calling(&gateway, &token, json!({"name": name, "message": message}));
        let end = peer.ask("unary", call);
        assert_eq!(
            (&end["code"], intact(&mut peer)),
            (&json!(code), arrivals),
            "{name}: {end}"
        );
    }

    peer.ask(
        "open_stream",
        calling(&gateway, &token, json!({"name": "PayMany"})),
    );
    for _ in 0..2 {
        assert_eq!(peer.ask("write", json!({"message": message})), 1);
    }
    assert_eq!(intact(&mut peer), 2);
}
