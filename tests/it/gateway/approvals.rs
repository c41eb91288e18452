//! A ruling covers the exact call, and the approver sees that call.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::rig::*;
use crate::actions::Reviewer;
use crate::console::Browser;
use crate::support::*;

/// Every action is held.
async fn start(config: &str) -> (Rig, Reviewer) {
    let reviewer = Reviewer::start().await;
    let setup = Setup::new(Store::Embedded).tables(&reviewer.gate());
    (Rig::with(setup, config).await, reviewer)
}

impl Rig {
    /// Sends a call that must be held, and gives its review.
    async fn hold(&self, request: RequestBuilder) -> Value {
        let held = self.send(request).await;
        assert_eq!(
            header(&held.headers, "x-attp-code"),
            "ATTP-REVIEW-REQUIRED",
            "{}",
            held.text
        );
        self.service.saw_nothing();
        let id = header(&held.headers, "x-attp-decision-id");
        let review = self
            .attp
            .get(As::OPS, &format!("/v1/reviews/{id}"))
            .await
            .ok();
        assert_eq!(review["status"], "held");
        review
    }

    async fn approve(&self, request: RequestBuilder) -> Value {
        let review = self.hold(request).await;
        self.attp.rule(&review, "approve").await.ok();
        review
    }

    async fn passes(&self, request: RequestBuilder) {
        let answer = self.send(request).await;
        assert_eq!(self.service.arrived().len(), 1, "{}", answer.text);
    }
}

#[tokio::test]
async fn an_approval_fits_one_method_path_query_and_body_and_pays_once_at_any_gateway() {
    let rules = ["POST /payments", "POST /payouts", "PUT /payments"];
    let rules = rules
        .map(|rule| PAY.replace("POST /payments", rule))
        .concat();
    let (rig, reviewer) = start(&rules).await;
    let body = |iban| json!({"amount": 100, "to": "Acme", "iban": iban});
    let review = rig
        .approve(rig.gateway.post("/payments", body("<b>A</b>")))
        .await;
    let details = &review["details"];
    assert_eq!(
        (&details["method"], &details["path"], &details["body"]),
        (&json!("POST"), &json!("/payments"), &body("<b>A</b>"))
    );
    assert_eq!(reviewer.last_input()["details"], *details);

    let id = review["decisionId"].as_str().unwrap();
    crate::operate::says(
        &rig.attp,
        &format!("review show {id}"),
        &["\"iban\": \"<b>A</b>\"", "/payments"],
    );
    let mut browser = Browser::of_operator(&rig.attp).await;
    let page = format!("/console/confirm/reject?id={id}");
    browser
        .shows(&page, &["&lt;b&gt;A&lt;/b&gt;", "/payments"])
        .await;
    assert!(
        !json!(rig.attp.audit("corp").await)
            .to_string()
            .contains("iban")
    );

    let put = rig.gateway.request(Method::PUT, "/payments");
    for other in [
        rig.gateway.post("/payouts", body("<b>A</b>")),
        rig.gateway.post("/payments", body("B")),
        rig.gateway.post("/payments?account=2", body("<b>A</b>")),
        put.json(&body("<b>A</b>")),
    ] {
        let same_key = other
            .try_clone()
            .unwrap()
            .header("idempotency-key", review["actionId"].as_str().unwrap());
        rig.send(same_key).await.refused(409, &["other content"]);
        rig.hold(other).await;
    }

    let second = Gateway::before(&rig.attp, rig.service.port, PAY);
    let respelt = || {
        second.post(
            "/payments",
            r#"{ "to":"Acme", "iban":"<b>A</b>", "amount":100 }"#,
        )
    };
    // A try that did not run leaves the approval.
    rig.passes(respelt().header("x-status", "402")).await;
    rig.passes(respelt().header("x-status", "307")).await;
    rig.passes(respelt()).await;
    rig.hold(respelt()).await;
    assert_eq!(rig.spent().await, 100);
}

#[tokio::test]
async fn an_approval_fits_one_call_of_a_tool_a_field_or_an_upload() {
    let (rig, _reviewer) =
        start("protocol = 'mcp'\n[[rules]]\nmatch = '*'\naction = 'data_read'\ncontent = '/note'")
            .await;
    let call = |id: u8, tool, table, more| {
        let params = json!({"name": tool, "arguments": {"table": table, "note": "private"}, "_meta": {"progressToken": id}});
        let call = json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": merged(params, more)});
        rig.gateway.post("/mcp", call)
    };
    let review = rig.approve(call(1, "export", "prices", json!({}))).await;
    assert_eq!(
        (
            &review["details"]["tool"],
            &review["details"]["arguments"]["table"]
        ),
        (&json!("export"), &json!("prices"))
    );
    assert!(!review.to_string().contains("private"));
    rig.hold(call(2, "export", "salaries", json!({}))).await;
    rig.hold(call(3, "drop", "prices", json!({}))).await;
    let asks = r#"{"id":4,"result":{"resultType":"input_required","requestState":"s"}}"#;
    rig.passes(call(4, "export", "prices", json!({})).header("x-reply", asks))
        .await;
    let second_leg = json!({"requestState": "s", "inputResponses": {"ok": {"action": "accept"}}});
    rig.passes(call(5, "export", "prices", second_leg)).await;

    let rules = "protocol = 'graphql'\n[[rules]]\nmatch = 'bank.export'\naction = 'data_read'";
    let graphql = Gateway::before(&rig.attp, rig.service.port, rules);
    let query = |text: &str| graphql.post("/graphql", json!({"query": text}));
    let approved = r#"{ bank(id: 1) { export(table: "prices") { url } } }"#;
    rig.approve(query(approved)).await;
    for (old, new) in [
        ("id: 1", "id: 2"),
        ("prices", "salaries"),
        ("url", "rows"),
        ("} } }", "} b: export(table: \"x\") { url } } }"),
    ] {
        rig.hold(query(&approved.replace(old, new))).await;
    }
    rig.passes(query(approved)).await;
    let rules = "protocol = 'graphql'\n[[rules]]\nmatch = 'mail'\naction = 'data_mail'
        [[rules]]\nmatch = 'mail.send'\naction = 'data_send'\ncontent = '/text'";
    let mail = Gateway::before(&rig.attp, rig.service.port, rules);
    let send = json!({"query": r#"mutation { mail { send(to: "bo", text: "private") } }"#});
    let shown = rig.hold(mail.post("/graphql", send)).await["details"].to_string();
    assert!(
        shown.contains("bo") && !shown.contains("private"),
        "{shown}"
    );

    let rest = Gateway::before(
        &rig.attp,
        rig.service.port,
        &format!("body_limit_bytes = 500\n{READ}"),
    );
    let upload = |boundary: &str, text: &str| {
        let kind = format!("multipart/form-data; boundary={boundary}");
        let body = format!(
            "--{boundary}\r\ncontent-disposition: form-data; name=f\r\n\r\n{text}\r\n--{boundary}--"
        );
        rest.request(Method::PUT, "/data/f")
            .header("content-type", kind)
            .body(body)
    };
    rig.approve(upload("one", "prices--one")).await;
    rig.hold(upload("one", "salaries")).await;
    rig.hold(upload("two", "prices--two")).await;
    rig.passes(upload("two", "prices--one")).await;
    let too_large = rig.send(upload("one", &"x".repeat(600))).await;
    too_large.refused(403, &["ATTP-REVIEW-REQUIRED", "too large"]);
}

#[tokio::test]
async fn a_rejected_payment_stays_rejected_however_it_is_sent_again() {
    let mut rig = Rig::start(PAY).await;
    rig.token = rig.attp.token("prober", 3).await;
    for cents in [100, 500, 1_000, 5_000] {
        rig.passes(rig.gateway.payment(cents)).await;
    }
    let review = rig.hold(rig.gateway.payment(10_000)).await;
    rig.hold(rig.gateway.payment(10_000).header("idempotency-key", "new"))
        .await;
    rig.attp.rule(&review, "reject").await.ok();
    let respelt = json!({"amount": 10_000, "to": " ACME.", "memo": "again"});
    for request in [
        rig.gateway.payment(10_000),
        rig.gateway.payment(10_000),
        rig.gateway
            .payment(10_000)
            .header("idempotency-key", "newer"),
        rig.gateway.post("/payments", respelt),
    ] {
        rig.send(request)
            .await
            .refused(403, &["ATTP-REVIEW-REQUIRED", "rejected"]);
    }
    rig.passes(rig.gateway.payment(900)).await;
}
