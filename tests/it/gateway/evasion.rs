//! Requests that an upstream could read otherwise than the gateway did. None may arrive.

use super::rig::*;

const ANYTHING: &str = "[[rules]]\nmatch = '*'\n";
const JSON: &str = "content-type: application/json\r\n";
const SMALL: &str = r#"{"amount":1}"#;

#[tokio::test]
async fn an_amount_that_is_not_plainly_one_number_is_refused() {
    let rig = Rig::start(&format!("body_limit_bytes = 1000\n{PAY}")).await;
    for (body, cause) in [
        ("{}", "is missing"),
        (r#"{"amount":null}"#, "is missing"),
        (r#"[{"amount":1},{"amount":9}]"#, "several items"),
        (r#"{"amount":-5}"#, "negative"),
        (r#"{"amount":"ten"}"#, "not a plain decimal"),
        (r#"{"amount":1e9}"#, "not a plain decimal"),
        (r#"{"amount":0.5}"#, "whole number"),
        (r#"{"amount":18446744073709551617}"#, "above the limit"),
        (r#"{"amount":true}"#, "string or a number"),
        (r#"{"amount":[1,9]}"#, "string or a number"),
        (r#"{"amount":9,"amount":1}"#, "duplicate"),
        (r#"{"amount":1,"\u0061mount":9}"#, "duplicate"),
        (r#"{"amount":1,"Amount":9}"#, "could be taken for"),
        (
            r#"{"amount":1,"to":"Acme","TO":"Other"}"#,
            "could be taken for",
        ),
        (r#"{"amount":1,"TO":"Other"}"#, "could be taken for"),
        (
            r#"{"amount":1,"to":{"name":"Other"}}"#,
            "string or a number",
        ),
        (r#"{"amount":1,"amount\ud800":9}"#, "invalid JSON"),
        (r#"{"amount":1}{"amount":9}"#, "trailing"),
        (r#"{"amount":1/*,"amount":9*/}"#, "invalid JSON"),
        (r#"{"amount":1,"_method":"DELETE"}"#, "_method"),
        ("amount=1", "invalid JSON"),
        ("", "invalid JSON"),
    ] {
        rig.send(rig.gateway.post("/payments", body))
            .await
            .refused(400, &[cause]);
    }
    let padded = format!("{}{SMALL}", " ".repeat(2_000_000));
    rig.send(rig.gateway.post("/payments", padded))
        .await
        .refused(413, &["limit of 1000 bytes"]);
    rig.service.saw_nothing();
    assert_eq!(rig.spent().await, 0);
}

#[tokio::test]
async fn no_header_or_query_changes_what_was_decided() {
    let rig = Rig::start(&format!("{PAY}{ANYTHING}")).await;
    let json = |more: &str| format!("{JSON}{more}\r\n");
    let form = || "content-type: application/x-www-form-urlencoded\r\n".to_owned();
    let authorization = format!("authorization: Bearer {}\r\n", rig.token);
    for (line, headers, body, status) in [
        ("POST /payments", String::new(), SMALL, 415),
        (
            "POST /payments",
            form(),
            r#"{"amount":1,"x":"&amount=9&"}"#,
            415,
        ),
        (
            "POST /payments",
            "content-type: application/json; charset=utf-7\r\n".into(),
            SMALL,
            415,
        ),
        (
            "POST /payments",
            "content-type: application/json; x=application/x-www-form-urlencoded\r\n".into(),
            SMALL,
            415,
        ),
        (
            "POST /payments",
            "content-type: application/json, multipart/form-data\r\n".into(),
            SMALL,
            415,
        ),
        (
            "POST /payments",
            json("content-type: text/plain"),
            SMALL,
            400,
        ),
        ("POST /payments", json("content-encoding: gzip"), SMALL, 415),
        (
            "POST /payments",
            json("authorization: Bearer another"),
            SMALL,
            400,
        ),
        (
            "POST /payments",
            json("idempotency-key: 1\r\nidempotency-key: 2"),
            SMALL,
            400,
        ),
        ("POST /payments?amount=9", JSON.into(), SMALL, 400),
        ("POST /payments?x=1;%41mount=9", JSON.into(), SMALL, 400),
        ("POST /payments?to[name]=Other", JSON.into(), SMALL, 400),
        ("GET /payments?_method=POST", JSON.into(), SMALL, 400),
        ("POST /other?.method=DELETE", JSON.into(), SMALL, 400),
        ("POST /other", form(), "a=1&_method=DELETE", 400),
        (
            "GET /payments",
            json("x-http-method-override: POST"),
            SMALL,
            400,
        ),
        (
            "GET /payments",
            json("X_HTTP_METHOD_OVERRIDE: POST"),
            SMALL,
            400,
        ),
        ("GET /other", json("upgrade: websocket"), "", 400),
        ("post /payments", JSON.into(), SMALL, 405),
        ("TRACE /other", JSON.into(), "", 405),
    ] {
        assert_eq!(
            rig.gateway
                .raw(line, &format!("{authorization}{headers}"), body)
                .await,
            status,
            "{line} {headers}"
        );
    }
    rig.service.saw_nothing();

    assert_eq!(
        rig.gateway
            .raw(
                "POST /other",
                &format!("{authorization}upgrade: h2c\r\n{}", form()),
                "a=1"
            )
            .await,
        200
    );
    let (head, body) = rig.service.only_arrival();
    assert_eq!((head.headers.get("upgrade"), body.as_str()), (None, "a=1"));
}

#[tokio::test]
async fn a_path_is_forwarded_as_it_was_matched_or_not_at_all() {
    let rig = Rig::start(&format!("{PAY}{ANYTHING}")).await;
    let headers = format!("authorization: Bearer {}\r\n{JSON}", rig.token);
    let absolute = format!(
        "http://127.0.0.1:{}/payments",
        rig.attp.url.rsplit(':').next().unwrap()
    );
    let spellings = [
        "/x/../payments",
        "//payments",
        "/./payments",
        "/%70ayments",
        "/x/%2e%2E/payments",
        "/payments#x",
        &absolute,
    ];
    for path in spellings {
        assert_eq!(
            rig.gateway
                .raw(&format!("POST {path}"), &headers, SMALL)
                .await,
            200,
            "{path}"
        );
        assert_eq!(rig.service.only_arrival().0.uri, "/payments");
    }
    assert_eq!(rig.spent().await, spellings.len() as u64);
    for (path, status) in [
        ("/Payments", 403),
        ("/payments/", 403),
        ("/payments/.", 403),
        ("/payments.json", 403),
        ("/payments%20", 403),
        ("/payments;x", 400),
        ("/x/..;/payments", 400),
        ("/x/..%2fpayments", 400),
        ("/x\\..\\payments", 400),
        ("/%2570ayments", 400),
        ("/payments%00", 400),
        ("/../payments", 400),
    ] {
        assert_eq!(
            rig.gateway
                .raw(&format!("POST {path}"), &headers, SMALL)
                .await,
            status,
            "{path}"
        );
    }
    rig.service.saw_nothing();
}
