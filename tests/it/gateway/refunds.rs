//! An amount comes back only when the reply shows that its own action was not carried out.

use serde_json::json;

use super::rig::*;
use crate::support::*;

const RULE: &str = "[[rules]]\nmatch = 'pay'\naction = 'payment_initiate'\nmagnitude = '/amount'";

#[tokio::test]
async fn an_mcp_error_in_a_session_may_be_another_requests() {
    let rig = Rig::start(&format!("protocol = 'mcp'\n{RULE}\nrefund_on_error = true")).await;
    let params = json!({"name": "pay", "arguments": {"amount": 100}});
    let call = json!({"jsonrpc": "2.0", "id": 6, "method": "tools/call", "params": params});
    for (status, code, outcome) in [
        ("200", -32601, "pending"),
        ("200", -1, "pending"),
        ("404", -32600, "failed"),
    ] {
        let reply = json!({"jsonrpc": "2.0", "id": 6, "error": {"code": code}}).to_string();
        let request = rig
            .gateway
            .post("/mcp", &call)
            .header("mcp-session-id", "s");
        let answer = rig
            .send(request.header("x-status", status).header("x-reply", reply))
            .await;
        assert_eq!(rig.attp.outcome_of(&answer).await, outcome);
    }
}

#[tokio::test]
async fn a_graphql_batch_that_fails_as_a_whole_keeps_its_spend() {
    let rig = Rig::start(&format!("protocol = 'graphql'\n{RULE}")).await;
    let pay = json!({"query": "mutation { pay(amount: 100) }"});
    let refused = json!({"errors": [{"message": "no"}]});
    for (status, reply, spent) in [
        ("200", json!([refused, refused]), 0),
        ("200", refused.clone(), 200),
        ("400", json!({}), 400),
    ] {
        let request = rig.gateway.post("/graphql", json!([pay, pay]));
        rig.send(
            request
                .header("x-status", status)
                .header("x-reply", reply.to_string()),
        )
        .await;
        assert_eq!((rig.service.arrived().len(), rig.spent().await), (1, spent));
    }
}

#[tokio::test]
async fn a_kill_ends_the_wait_for_a_reply_and_refunds_nothing() {
    let rig = Rig::start(PAY).await;
    let kill = async {
        while rig.service.arrived().is_empty() {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        rig.attp
            .post(As::OPS, "/v1/agents/a/kill", json!({}))
            .await
            .ok();
    };
    let (ended, ()) = tokio::join!(
        rig.send(rig.gateway.payment(100).header("x-status", "never")),
        kill
    );
    ended.refused(
        502,
        &["ATTP-KILL-SWITCH-ACTIVE", "may have been carried out"],
    );
    assert!(!ended.headers.contains_key("retry-after"));
    assert_eq!(rig.attp.outcome_of(&ended).await, "pending");
}
