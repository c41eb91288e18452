//! MCP and MCPS.

use reqwest::Method;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const RULES: &str = "protocol = 'mcp'\n[[rules]]\nmatch = 'pay'\naction = 'payment_initiate'\nmagnitude = '/amount'\n";

fn call(tool: &str, arguments: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": tool, "arguments": arguments}})
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn the_official_sdk_talks_through_the_example_in_both_revisions() {
    let attp = Attp::start(Store::Embedded).await;
    let (mut peer, port) = (Peer::start(&attp, "mcp_peer.py"), free_port());
    let config = example(
        "mcp/gateway.toml",
        &[(8471, port), (8470, port_of(&attp)), (3000, peer.port)],
    );
    let crash =
        "[[rules]]\nmatch = 'pay_and_crash'\naction = 'payment_initiate'\nmagnitude = '/amount'";
    let gateway = Gateway::run(&attp.path(""), port, &format!("{config}\n{crash}"));
    for (mode, version) in [("auto", "2026-07-28"), ("legacy", "2025-11-25")] {
        let token = attp.token(mode, 2).await;
        let client = json!({"url": format!("{}/mcp", gateway.url), "token": token, "mode": mode});
        let calls = json!([
            ["send_payment", {"amount": "12.50", "to": "Acme"}],
            ["get_price", {"item": "tea"}],
            ["pay_and_crash", {"amount": 100}],
            ["send_payment", {"amount": "100.01", "to": "Denied"}],
            ["denied_tool", {}],
        ]);
        let session = peer.ask("session", merged(client.clone(), json!({"calls": calls})));
        let results = &session["results"];
        assert_eq!(
            (&session["version"], &session["tools"][0]),
            (&json!(version), &json!("send_payment"))
        );
        assert_eq!(
            (&results[0], &results[1]),
            (
                &json!(format!("{mode} paid 12.50 to Acme")),
                &json!("tea costs 12.50")
            )
        );
        assert_eq!(
            (&results[3]["code"], &results[3]["data"]["limit"]),
            (&json!(-33009), &json!("perAction"))
        );
        assert_eq!(results[4]["data"]["code"], "ATTP-NO-RULE");
        let arrived = Value::from(peer.arrived()).to_string().to_lowercase();
        assert!(
            !arrived.contains("denied") && !arrived.contains("authorization"),
            "{arrived}"
        );
        // The crashed tool may have paid, so its amount stays spent and it gets no outcome.
        assert_eq!(attp.spent(&token).await, 1350);

        peer.ask("start_ticks", client);
        attp.operate(mode, "kill").await;
        assert_eq!(peer.ask("end_of_ticks", json!({}))["code"], -33003);
        peer.arrived();
        let killed = gateway
            .send(&token, "/mcp", call("send_payment", json!({"amount": "1"})))
            .await;
        assert_eq!(
            (&killed.json["error"]["code"], peer.arrived().len()),
            (&json!(-33003), 0)
        );
    }
    let outcomes = attp
        .audit("corp")
        .await
        .into_iter()
        .filter(|entry| entry["type"] == "outcome");
    assert_eq!(
        outcomes
            .map(|entry| entry["status"].clone())
            .collect::<Vec<_>>(),
        ["success", "success"]
    );
}

#[tokio::test]
async fn a_client_without_a_token_is_shown_where_to_get_one() {
    let rig = Rig::start(RULES).await;
    let metadata = "/.well-known/oauth-protected-resource/mcp";
    for body in [
        json!({"jsonrpc": "2.0", "id": 1, "method": "initialize"}),
        call("unknown", json!({})),
        json!(""),
    ] {
        let answer = Answer::of(rig.gateway.post("/mcp", body)).await;
        let challenge = format!("Bearer resource_metadata=\"{}{metadata}\"", rig.gateway.url);
        assert_eq!(
            (answer.status, header(&answer.headers, "www-authenticate")),
            (401, challenge.as_str())
        );
    }
    for path in [metadata, "/.well-known/oauth-protected-resource"] {
        let document = Answer::of(rig.gateway.request(Method::GET, path))
            .await
            .ok();
        assert_eq!(
            (&document["resource"], &document["authorization_servers"]),
            (&json!(AUDIENCE), &json!([rig.attp.url]))
        );
    }
    rig.service.saw_nothing();
}

#[tokio::test]
async fn no_message_slips_past_its_tools_rule() {
    let rig = Rig::start(&format!("{RULES}[[rules]]\nmatch = '*'")).await;
    let (small, large) = (
        call("pay", json!({"amount": 1})),
        call("pay", json!({"amount": 99_999})),
    );
    let with = |changes| merged(large.clone(), changes);
    for (body, cause) in [
        (json!([small, large]), "batches"),
        (call("PAY", json!({"amount": 99_999})), "only in spelling"),
        (call("pay", json!("{\"amount\":99999}")), "another shape"),
        (with(json!({"method": "Tools/Call"})), "no rule"),
        (
            with(json!({"method": "ping", "Method": "tools/call"})),
            "may not have the member",
        ),
        (
            with(json!({"method": null, "result": {}})),
            "may not have the member",
        ),
        (
            with(json!({"params": ["pay", {"amount": 99_999}]})),
            "needs params.name",
        ),
        (
            with(json!({"params": {"name": "other", "Name": "pay"}})),
            "could be taken for",
        ),
        (
            with(
                json!({"params": {"name": "pay", "arguments": {"amount": 1}, "Arguments": {"amount": 9}}}),
            ),
            "could be taken for",
        ),
        (with(json!({"id": null})), "needs an id"),
    ] {
        let answer = rig.send(rig.gateway.post("/mcp", &body)).await;
        assert!(
            answer.json["error"]["message"]
                .as_str()
                .is_some_and(|message| message.contains(cause)),
            "{body}: {}",
            answer.text
        );
    }
    let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
    rig.send(
        rig.gateway
            .post("/mcp", &ping)
            .header("mcp-method", "tools/call"),
    )
    .await
    .refused(400, &["-32020"]);
    rig.send(
        rig.gateway
            .post("/mcp", &small)
            .header("mcp-name", "=?base64?b3RoZXI=?="),
    )
    .await
    .refused(400, &["-32020"]);
    rig.send(rig.gateway.post("/mcp?method=tools/call", &ping))
        .await
        .refused(400, &["query"]);
    rig.send(rig.gateway.post("/messages", &ping))
        .await
        .refused(404, &["only /mcp"]);
    rig.send(rig.gateway.request(Method::GET, "/mcp").json(&large))
        .await
        .refused(405, &[]);
    rig.service.saw_nothing();
}

#[tokio::test]
async fn the_reply_decides_whether_the_amount_comes_back() {
    let rig = Rig::start(&format!(
        "{RULES}{}refund_on_error = true",
        RULES
            .replace("protocol = 'mcp'", "")
            .replace("'pay'", "'safe'")
    ))
    .await;
    let (crashed, error) = (
        json!({"result": {"isError": true}}),
        |code: i32| json!({"error": {"code": code}}),
    );
    for (tool, status, reply, outcome) in [
        ("pay", "200", json!({"result": {}}), "success"),
        (
            "pay",
            "200",
            json!({"result": {"resultType": "input_required"}}),
            "failed",
        ),
        ("pay", "200", error(-32020), "pending"),
        ("pay", "400", error(-32020), "failed"),
        ("pay", "307", json!({}), "failed"),
        ("pay", "400", error(-32602), "pending"),
        ("pay", "200", error(-32602), "pending"),
        ("pay", "404", error(-32601), "pending"),
        ("safe", "200", error(-32602), "failed"),
        ("pay", "400", error(-32603), "pending"),
        ("pay", "200", crashed.clone(), "pending"),
        ("safe", "200", crashed, "failed"),
        ("safe", "500", error(-32602), "pending"),
    ] {
        let reply = merged(reply, json!({"jsonrpc": "2.0", "id": 7})).to_string();
        let request = rig.gateway.post("/mcp", call(tool, json!({"amount": 1})));
        let answer = rig
            .send(request.header("x-status", status).header("x-reply", &reply))
            .await;
        assert_eq!(
            (rig.attp.outcome_of(&answer).await, &answer.text),
            (json!(outcome), &reply)
        );
    }
}

#[tokio::test]
async fn an_mcps_envelope_is_verified_once_and_taken_off() {
    let rig = Rig::start(RULES).await;
    rig.attp.principal(json!({"id": "acme"})).await;
    let key = rig.attp.register("acme", "asp_1", 2).await;
    let sealed = |message: &Value, hash: &str, seconds: i64| {
        let (nonce, timestamp) = (
            unique(),
            format!("{:.3}", jiff::Timestamp::from_second(seconds).unwrap()),
        );
        let signed = format!(
            r#"{{"message_hash":"{hash}","nonce":"{nonce}","passport_id":"asp_1","timestamp":"{timestamp}"}}"#
        );
        let signature = key.sign(signed).replace('-', "+").replace('_', "/") + "==";
        merged(
            message.clone(),
            json!({"mcps": {"version": "1.0", "passport_id": "asp_1", "timestamp": timestamp, "nonce": nonce, "signature": signature}}),
        )
    };
    let code = async |body: &Value| {
        Answer::of(rig.gateway.post("/mcp", body)).await.json["error"]["code"].take()
    };
    let hash_of = |message: &Value| sha256_hex(serde_json_canonicalizer::to_vec(message).unwrap());
    let (list, pay) = (
        json!({"jsonrpc": "2.0", "method": "tools/list", "id": 1}),
        call("pay", json!({"amount": 100})),
    );
    // The first hash is the one that the Node SDK computes.
    for (message, hash) in [
        (
            &list,
            "cd40773a5eb07bdbdf483b4bfabb3f92a6cb2ae193e610c9beac1bd4abd9d0ff",
        ),
        (&pay, &hash_of(&pay)),
    ] {
        let body = sealed(message, hash, now());
        assert_eq!(
            (code(&body).await, code(&body).await),
            (Value::Null, json!(-33005))
        );
        let (head, arrived) = rig.service.only_arrival();
        assert_eq!(
            (
                header(&head.headers, "x-attp-agent-id"),
                &arrived.parse::<Value>().unwrap()
            ),
            ("asp_1", message)
        );
    }
    let large = call("pay", json!({"amount": 10_001}));
    assert_eq!(code(&sealed(&large, &hash_of(&pay), now())).await, -33004);
    assert_eq!(
        code(&sealed(&pay, &hash_of(&pay), now() - 400)).await,
        -33006
    );
    assert_eq!(code(&sealed(&large, &hash_of(&large), now())).await, -33009);
    let mut later = sealed(&pay, &hash_of(&pay), now());
    later["mcps"]["version"] = "2.0".into();
    assert_eq!(code(&later).await, -33015);
    rig.service.saw_nothing();
}
