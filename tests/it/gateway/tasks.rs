//! A reply that is only a task's handle leaves its action pending until the task's end is seen.

use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const PAYS: &str = "action = 'payment_initiate'\nmagnitude = '/amount'\nrefund_on_error = true\n[[rules]]\nmatch = '*'\naction = 'data_read'";

async fn call(rig: &Rig, token: &str, method: &str, params: Value, result: Value) -> Answer {
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let reply = json!({"jsonrpc": "2.0", "id": 1, "result": result}).to_string();
    let request = rig.gateway.post("/rpc", request).header("x-reply", reply);
    Answer::of(request.bearer_auth(token)).await
}

#[tokio::test]
async fn an_mcp_task_is_settled_by_its_end_as_its_own_agent_sees_it() {
    let rig = Rig::start(&format!(
        "protocol = 'mcp'\npath = '/rpc'\n[[rules]]\nmatch = 'pay'\n{PAYS}"
    ))
    .await;
    let stranger = rig.attp.token("b", 2).await;
    for (n, (method, end, outcome)) in [
        ("tasks/get", json!({"status": "completed"}), "success"),
        (
            "tasks/get",
            json!({"status": "completed", "result": {"isError": true}}),
            "failed",
        ),
        ("tasks/get", json!({"status": "failed"}), "failed"),
        ("tasks/get", json!({"status": "input_required"}), "pending"),
        ("tasks/cancel", json!({"status": "cancelled"}), "pending"),
        ("tasks/result", json!({"content": []}), "success"),
    ]
    .into_iter()
    .enumerate()
    {
        let task = json!({"taskId": format!("t{n}")});
        let working = merged(task.clone(), json!({"status": "working"}));
        let handle = match n % 2 {
            0 => json!({"task": working}),
            _ => merged(working, json!({"resultType": "task"})),
        };
        let params = json!({"name": "pay", "arguments": {"amount": 5}});
        let paid = call(&rig, &rig.token, "tools/call", params, handle).await;
        assert!(!paid.headers.contains_key("x-attp-receipt"));
        let end = merged(task.clone(), end);
        call(&rig, &stranger, method, task.clone(), end.clone())
            .await
            .ok();
        assert_eq!(rig.attp.outcome_of(&paid).await, "pending");
        call(&rig, &rig.token, method, task, end.clone()).await.ok();
        assert_eq!(rig.attp.outcome_of(&paid).await, outcome, "{end}");
    }
}

#[tokio::test]
async fn an_a2a_task_is_settled_by_its_end_and_a_cancelled_one_stays_spent() {
    let rig = Rig::start(&format!(
        "protocol = 'a2a'\npath = '/rpc'\n[[rules]]\nmatch = 'Send*'\n{PAYS}"
    ))
    .await;
    for (first, last, outcome) in [
        ("WORKING", "COMPLETED", "success"),
        ("INPUT_REQUIRED", "REJECTED", "failed"),
        ("SUBMITTED", "CANCELED", "pending"),
        ("CANCELED", "CANCELED", "pending"),
    ] {
        let task = |state| json!({"id": first, "status": {"state": format!("TASK_STATE_{state}")}});
        let params = json!({"amount": 5, "message": {"parts": []}});
        let sent = call(
            &rig,
            &rig.token,
            "SendMessage",
            params,
            json!({"task": task(first)}),
        )
        .await;
        assert_eq!(header(&sent.headers, "x-attp-execution"), "may-have-run");
        assert_eq!(rig.attp.outcome_of(&sent).await, "pending");
        let asked = call(
            &rig,
            &rig.token,
            "GetTask",
            json!({"id": first}),
            task(last),
        )
        .await;
        assert_eq!(header(&asked.headers, "x-attp-execution"), "ran");
        assert_eq!(rig.attp.outcome_of(&sent).await, outcome, "{last}");
    }
}

#[tokio::test]
async fn an_a2a_refusal_after_the_work_began_gives_nothing_back() {
    let pays = PAYS.replace("refund_on_error = true", "");
    let rig = Rig::start(&format!(
        "protocol = 'a2a'\npath = '/rpc'\n[[rules]]\nmatch = 'Send*'\n{pays}"
    ))
    .await;
    let params = json!({"amount": 5, "message": {"parts": []}});
    let task = |state| json!({"task": {"id": "t", "status": {"state": state}}});
    let first = call(
        &rig,
        &rig.token,
        "SendMessage",
        params.clone(),
        task("input-required"),
    )
    .await;
    let second = call(
        &rig,
        &rig.token,
        "SendMessage",
        params.clone(),
        task("rejected"),
    )
    .await;
    assert_eq!(rig.attp.outcome_of(&first).await, "pending");
    assert_eq!(rig.attp.outcome_of(&second).await, "failed");

    let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": -32004}});
    let working = json!({"jsonrpc": "2.0", "id": 1, "result": task("working")});
    for (events, outcome) in [
        (json!([error]), "failed"),
        (json!([working, error]), "pending"),
    ] {
        let request =
            json!({"jsonrpc": "2.0", "id": 1, "method": "SendStreamingMessage", "params": params});
        let answer = rig
            .send(
                rig.gateway
                    .post("/rpc", request)
                    .header("x-events", events.to_string()),
            )
            .await;
        assert_eq!(rig.attp.outcome_of(&answer).await, outcome);
    }
}

#[tokio::test]
async fn a_payments_event_stream_outlasts_its_caller_and_the_authority() {
    let mut rig = Rig::start(&format!(
        "protocol = 'mcp'\n[[rules]]\nmatch = 'pay'\n{PAYS}"
    ))
    .await;
    let open = async |rig: &Rig, amount: u64, is_error: bool| {
        let params = json!({"name": "pay", "arguments": {"amount": amount}});
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
        let events = json!([{"jsonrpc": "2.0", "id": 1, "result": {"isError": is_error}}]);
        let request = rig
            .gateway
            .post("/mcp", request)
            .header("x-events", events.to_string());
        request
            .header("x-event-delay", "2500")
            .bearer_auth(&rig.token)
            .send()
            .await
            .unwrap()
    };
    drop(open(&rig, 700, true).await);
    let stream = open(&rig, 5, false).await;
    rig.attp.crash();
    let events = stream.text().await.unwrap();
    assert!(
        events.contains("isError") && !events.contains("ATTP-"),
        "{events}"
    );
    rig.attp.crash_and_restart().await;
    eventually("only the paid one is counted", async || {
        rig.spent().await == 5
    })
    .await;
}
