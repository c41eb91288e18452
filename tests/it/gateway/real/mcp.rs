//! The official MCP SDKs as servers: errors after a payment, tasks, and calls with two legs.

use super::*;

/// One agent's calls to one of the endpoints of mcp_shop.js.
struct Caller {
    gateway: Gateway,
    token: String,
    session: Option<String>,
}

impl Caller {
    async fn connect(attp: &Attp, shop: &Gateway, endpoint: &str) -> Self {
        let rules = format!(
            "{}{}refund_on_error = true\n[[rules]]\nmatch = 'tasks/*'",
            payment_rule("pay"),
            payment_rule("pay_or_refund")
        );
        let upstream = format!("upstream = '{}/{endpoint}'", shop.url);
        let mut caller = Self {
            gateway: Gateway::start(
                attp,
                &format!("protocol = 'mcp'\npath = '/mcp'\n{upstream}\n{rules}"),
            ),
            token: attp.token(endpoint, 2).await,
            session: None,
        };
        let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
        let answer = caller.call("initialize", hello).await;
        let session = answer.headers.get("mcp-session-id");
        caller.session = session.map(|id| id.to_str().unwrap().into());
        assert_eq!(caller.session.is_some(), endpoint == "sessions");
        caller
    }

    /// The answer's `json` is the reply, also if that came as an event.
    async fn call(&self, method: &str, params: Value) -> Answer {
        let message = json!({"jsonrpc": "2.0", "id": unique(), "method": method, "params": params});
        let mut request = self.gateway.post("/mcp", message).bearer_auth(&self.token);
        if let Some(session) = &self.session {
            request = request.header("mcp-session-id", session);
        }
        let mut answer =
            Answer::of(request.header("accept", "application/json, text/event-stream")).await;
        let mut events = answer
            .text
            .lines()
            .filter_map(|line| line.strip_prefix("data: "));
        if let Some(event) = events.next_back() {
            answer.json = event.parse().unwrap();
        }
        answer
    }

    async fn pay(&self, tool: &str, end: &Value) -> Answer {
        let params = json!({"name": tool, "arguments": {"amount": 100, "end": end}});
        self.call("tools/call", params).await
    }
}

/// Ways for a tool to end after it has paid, each with the code that the SDK answers.
fn bad_ends() -> Vec<(Value, i32)> {
    let codes = [
        -32700, -32600, -32601, -32602, -32603, -32000, -32002, -32020, -32021, -32022, -32042, 402,
    ];
    let thrown = codes.map(|code| (json!(code), code));
    [&[(json!("ill-formed"), -32602)], &thrown[..]].concat()
}

#[tokio::test]
#[ignore = "needs the npm peers"]
async fn a_tool_that_paid_stays_counted_whatever_error_follows() {
    let attp = Attp::start(Store::Embedded).await;
    let shop = node_server(&attp, "mcp_shop.js");
    let (mut wrong, mut spent) = (Vec::new(), Vec::new());
    for endpoint in ["json", "events", "sessions"] {
        let caller = Caller::connect(&attp, &shop, endpoint).await;
        for (end, code) in bad_ends() {
            let answer = caller.pay("pay", &end).await;
            assert_eq!(answer.json["error"]["code"], code, "{}", answer.text);
            assert_eq!(books(&shop).await, json!([100]));
            let outcome = attp.outcome_of(&answer).await;
            let execution = answer.headers.get(EXECUTION);
            if outcome != "pending" || execution.is_none_or(|it| it != "may-have-run") {
                wrong.push(format!("{end} at /{endpoint}: {outcome}, {execution:?}"));
            }
        }
        spent.push(attp.spent(&caller.token).await);
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!(spent, [100 * bad_ends().len() as u64; 3]);
}

#[tokio::test]
#[ignore = "needs the npm peers"]
async fn an_error_gives_the_amount_back_where_the_rule_vouches_for_the_tool() {
    let attp = Attp::start(Store::Embedded).await;
    let shop = node_server(&attp, "mcp_shop.js");
    for endpoint in ["json", "events"] {
        let caller = Caller::connect(&attp, &shop, endpoint).await;
        for (end, _) in bad_ends() {
            let answer = caller.pay("pay_or_refund", &end).await;
            assert_eq!(
                attp.outcome_of(&answer).await,
                "failed",
                "{endpoint}: {end}"
            );
        }
        caller.pay("pay_or_refund", &Value::Null).await;
        assert_eq!(attp.spent(&caller.token).await, 100);
    }
}

#[tokio::test]
#[ignore = "needs the npm peers"]
async fn a_task_is_pending_until_the_gateway_relays_its_end() {
    let attp = Attp::start(Store::Embedded).await;
    let shop = node_server(&attp, "mcp_shop.js");
    for endpoint in ["json", "events", "sessions"] {
        let caller = Caller::connect(&attp, &shop, endpoint).await;
        let mut settled = Vec::new();
        for (end, method, expected) in [
            ("failed", "tasks/get", "pending"),
            ("failed", "tasks/result", "pending"),
            ("cancelled", "tasks/get", "pending"),
            ("completed", "tasks/get", "success"),
            ("completed", "tasks/result", "success"),
        ] {
            let params = json!({"name": "pay", "arguments": {"amount": 100}, "task": {}});
            let handle = caller.call("tools/call", params).await;
            let task = &handle.json["result"]["task"];
            assert_eq!(task["status"], "working", "{}", handle.text);
            assert_eq!(handle.headers.get("x-attp-receipt"), None);
            let (id, named) = (
                task["taskId"].as_str().unwrap(),
                json!({"taskId": task["taskId"]}),
            );
            let working = caller.call("tasks/get", named.clone()).await;
            assert_eq!(
                working.json["result"]["status"], "working",
                "{}",
                working.text
            );

            match end {
                "cancelled" => caller.call("tasks/cancel", named.clone()).await.ok(),
                _ => Answer::of(shop.post(&format!("/tasks/{id}/{end}"), ""))
                    .await
                    .ok(),
            };
            assert_eq!(attp.outcome_of(&handle).await, "pending", "{endpoint}");
            let seen = caller.call(method, named).await;
            match method {
                "tasks/get" => assert_eq!(seen.json["result"]["status"], end),
                _ => assert_eq!(seen.json["result"]["isError"], end == "failed"),
            }
            let what = format!("{expected} after {method} shows {end} at /{endpoint}");
            eventually(&what, async || attp.outcome_of(&handle).await == expected).await;
            settled.push((handle, expected, what));
        }
        // By now a wrong report about one of the first would have come too.
        for (handle, expected, what) in settled {
            assert_eq!(attp.outcome_of(&handle).await, expected, "{what}");
        }
        assert_eq!(
            (books(&shop).await, attp.spent(&caller.token).await),
            (json!(vec![100; 5]), 500)
        );
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn an_approved_payment_whose_tool_asks_for_input_is_paid_on_its_second_leg() {
    let attp = Attp::start(Store::Embedded).await;
    let mut peer = Peer::start(&attp, "starlette_peer.py");
    let upstream = format!("upstream = 'http://127.0.0.1:{}/mcp/'", peer.port);
    let config = format!(
        "protocol = 'mcp'\npath = '/mcp'\n{upstream}\n{}",
        payment_rule("pay*")
    );
    let gateway = Gateway::start(&attp, &config);
    for key in [None, Some("order-1")] {
        let token = attp.token(&unique(), 3).await;
        let mut call = |tool: &str, amount: u64, key: Option<&str>| {
            let headers = merged(bearer(&token), json!({"idempotency-key": key}));
            peer.ask(
                "use",
                json!({"url": format!("{}/mcp", gateway.url), "headers": headers, "mode": "auto", "tool": tool, "amount": amount}),
            )
        };
        // The fifth of a rising run is held.
        for cents in [100, 500, 1_000, 5_000] {
            assert_eq!(call("pay", cents, None)["result"], "paid");
        }
        let held = call("pay_if_sure", 10_000, key)["result"].take();
        assert_eq!(held["code"], "ATTP-REVIEW-REQUIRED", "{held}");
        attp.rule(&held, "approve").await.ok();

        assert_eq!(
            call("pay_if_sure", 10_000, key),
            json!({"result": "paid", "legs": [[200, "not-run"], [200, "ran"]]}),
            "{key:?}"
        );
        assert_eq!(
            peer.ask("books", json!({})),
            json!([100, 500, 1_000, 5_000, 10_000])
        );
        // The hold may have cost the agent its level.
        let day = match attp.live(&token, "trust_level").await {
            3 => 10 * DAY,
            _ => DAY,
        };
        assert_eq!(attp.live(&token, "day_remaining").await, day - 16_600);
    }
}
