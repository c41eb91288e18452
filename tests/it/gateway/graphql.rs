//! GraphQL.

use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const RULES: &str = "protocol = 'graphql'
    [[rules]]\nmatch = 'pay'\naction = 'payment_initiate'\nmagnitude = '/amount'\ncounterparty = '/to'
    [[rules]]\nmatch = 'Mutation.order'\naction = 'payment_initiate'\nmagnitude = '/input/amount'
    [[rules]]\nmatch = 'bank.pay'\naction = 'payment_initiate'\nmagnitude = '/amount'
    [[rules]]\nmatch = 'Query.balance'\naction = 'data_read'\n";

fn query(text: &str) -> Value {
    json!({"query": text})
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn what_a_real_server_pays_is_exactly_what_was_counted() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "graphql_peer.py");
    let (gateway, token) = (
        Gateway::before(&attp, peer.port, RULES),
        attp.token("a", 2).await,
    );
    let two = "query A { balance } mutation B($n: Int = 40) { pay(amount: $n) }";
    let mut spent = 0;
    for (body, paid) in [
        (query("{ balance again: balance __typename }"), json!([])),
        (
            query("mutation { pay(amount: 100, to: \"Ac\\u006de\") }"),
            json!([100]),
        ),
        (
            query("mutation { balance: pay(amount: 90) b: pay(amount: 90) }"),
            json!([90, 90]),
        ),
        (
            query(
                "mutation { ...F } fragment F on Mutation { ... on Mutation { pay(amount: ,, 80 # 1\r\n ,) } }",
            ),
            json!([80]),
        ),
        (
            json!({"query": two, "operationName": "B", "variables": {"n": 70}}),
            json!([70]),
        ),
        (json!({"query": two, "operationName": "B"}), json!([40])),
        (
            json!({"query": "mutation($o: Order!) { order(input: $o) }", "variables": {"o": {"amount": 30}}}),
            json!([30]),
        ),
        (
            query(
                "mutation($n: Int! = 20) { order(input: {amount: $n}) bank { x: pay(amount: 10) } }",
            ),
            json!([20, 10]),
        ),
        (
            query("mutation { pay(amount: 5, to: \"crash\") }"),
            json!([5]),
        ),
        (query("mutation { pay(amount: 4, unknown: 1) }"), json!([])),
        (
            query("mutation { a: pay(amount: 3) b: pay(amount: 10001) }"),
            json!([]),
        ),
    ] {
        let answer = gateway.send(&token, "/graphql", &body).await;
        assert_eq!(peer.ask("paid", json!({})), paid, "{body}: {}", answer.text);
        spent += paid
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_u64)
            .sum::<u64>();
        assert_eq!(attp.spent(&token).await, spent, "{body}: {}", answer.text);
    }
    let arrived = peer.arrived();
    assert_eq!(
        (arrived.len(), &arrived[0]["body"]),
        (
            10,
            &json!(query("{ balance again: balance __typename }").to_string())
        )
    );
    attp.operate("a", "kill").await;
    let killed = gateway.send(&token, "/graphql", query("{ balance }")).await;
    assert_eq!(
        (
            &killed.json["errors"][0]["extensions"]["code"],
            peer.arrived().len()
        ),
        (&json!("ATTP-KILL-SWITCH-ACTIVE"), 0)
    );
}

#[tokio::test]
async fn no_mutation_or_amount_can_be_hidden() {
    let rig = Rig::start(RULES).await;
    let bomb: String = (0..30)
        .map(|n| format!("fragment F{n} on Query {{ ...F{0} ...F{0} }}", n + 1))
        .collect();
    for (body, cause) in [
        (query("{ balance: secrets }"), "the field Query.secrets"),
        (query("mutation { balance }"), "the field Mutation.balance"),
        (query("{ __schema { types { name } } }"), "no rule"),
        (
            query("mutation { bank { close } }"),
            "the field Mutation.bank.close",
        ),
        (
            query("mutation { bank { ...F } } fragment F on Bank { pay(amount: 10001) }"),
            "ATTP-ACTION-LIMIT",
        ),
        (
            query("mutation { pay(amount: 10001) @skip(if: true) }"),
            "ATTP-ACTION-LIMIT",
        ),
        (
            json!([
                query("{ balance }"),
                query("mutation { pay(amount: 10001) }")
            ]),
            "ATTP-ACTION-LIMIT",
        ),
        (query("mutation { pay }"), "is missing"),
        (query("mutation($n: Int) { pay(amount: $n) }"), "is missing"),
        (
            json!({"query": "mutation($n: Int = 1) { pay(amount: $n) }", "variables": {"n": null}}),
            "is missing",
        ),
        (query("mutation { pay(amount: -1) }"), "negative"),
        (
            query("mutation { pay(amount: 1, amount: 9) }"),
            "could be taken for",
        ),
        (
            query("mutation { order(input: {amount: 1, amount: 9}) }"),
            "could be taken for",
        ),
        (
            query("mutation { pay(amount: 1, to: \"\"\"Other\"\"\") }"),
            "string or a number",
        ),
        (
            query("mutation($n: Int = 1, $n: Int = 9) { pay(amount: $n) }"),
            "twice",
        ),
        (
            query(
                "mutation { ...F } fragment F on Mutation { __typename } fragment F on Mutation { pay(amount: 9) }",
            ),
            "twice",
        ),
        (
            json!({"query": "query A { balance } mutation A { pay(amount: 9) }", "operationName": "A"}),
            "twice",
        ),
        (
            query("query A { balance } mutation B { pay(amount: 9) }"),
            "operationName",
        ),
        (
            query("mutation { __typename #\rpay(amount: 9)\n}"),
            "line end",
        ),
        (
            query("mutation { __typename #\u{2028}pay(amount: 9)\n}"),
            "line end",
        ),
        (query("{ balance } }"), "cannot be parsed"),
        (query("{ ...F } fragment F on Query { ...F }"), "cycle"),
        (
            query(&format!(
                "{{ ...F0 }} {bomb} fragment F30 on Query {{ balance }}"
            )),
            "1,000 selections",
        ),
        (
            query(&format!("{{ pay(amount: {}) }}", "[".repeat(5000))),
            "cannot be parsed",
        ),
        (
            json!({"query": "mutation($n: Int = 1) { pay(amount: $n) }", "variables": "{\"n\":9}"}),
            "must be an object",
        ),
        (
            json!({"query": "{ balance }", "documentId": "pay"}),
            "documentId",
        ),
        (
            json!({"query": "{ balance }", "extensions": {"persistedQuery": {"sha256Hash": "x"}}}),
            "persisted",
        ),
    ] {
        let answer = rig.gateway.send(&rig.token, "/graphql", &body).await;
        assert!(
            answer.status >= 400 && answer.json["errors"][0].to_string().contains(cause),
            "{body}: {}",
            answer.text
        );
    }
    rig.gateway
        .send(&rig.token, "/graphql?query=x", query("{ balance }"))
        .await
        .refused(400, &["query string"]);
    rig.gateway
        .get(&rig.token, "/graphql?query=%7Bbalance%7D")
        .await
        .refused(405, &["POST"]);
    rig.service.saw_nothing();

    let batch = json!([
        query("mutation { pay(amount: 100) }"),
        query("mutation { pay(amount: 100) }")
    ]);
    let reply = json!([{"data": {"pay": 100}}, {"errors": [{"message": "no"}]}]).to_string();
    rig.send(rig.gateway.post("/graphql", batch).header("x-reply", reply))
        .await
        .ok();
    assert_eq!(rig.spent().await, 100);
    rig.gateway
        .send(
            &rig.token,
            "/graphql",
            query("mutation { pay(amount: 7) pay(amount: 7) }"),
        )
        .await
        .ok();
    assert_eq!(rig.spent().await, 114);
}

#[tokio::test]
async fn a_signature_in_extensions_covers_the_query_and_its_variables() {
    let rig = Rig::start(RULES).await;
    rig.attp.principal(json!({"id": "acme"})).await;
    let key = rig.attp.register("acme", "signer", 2).await;
    let sign = |request: &Value| {
        let (hash, nonce, ms) = (
            sha256_hex(serde_json_canonicalizer::to_vec(request).unwrap()),
            unique(),
            now() * 1000,
        );
        let signature = key.sign(format!("POST\n/graphql\n{hash}\n{nonce}\n{ms}"));
        merged(
            request.clone(),
            json!({"extensions": {"attp": {"agentId": "signer", "trustLevel": 4, "nonce": nonce, "timestamp": ms, "signature": signature}}}),
        )
    };
    let send = async |body: &Value| Answer::of(rig.gateway.post("/graphql", body)).await;
    let request =
        json!({"query": "mutation($n: Int) { pay(amount: $n) }", "variables": {"n": 100}});
    let signed = sign(&request);
    send(&merged(signed.clone(), json!({"variables": {"n": 900}})))
        .await
        .refused(401, &["signature is wrong"]);
    send(&signed).await.ok();
    send(&signed).await.refused(401, &["ATTP-NONCE-REPLAY"]);
    send(&sign(&query(
        "mutation { a: pay(amount: 1) b: pay(amount: 1) }",
    )))
    .await
    .refused(400, &["one action"]);
    assert_eq!(
        rig.service.only_arrival().1.parse::<Value>().unwrap(),
        request
    );
}
