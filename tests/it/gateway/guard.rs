//! `attp::guard` inside a service, as its users would write one.

use std::convert::Infallible;
use std::process::Command;

use attp::guard::{Action, Agent, Builder, Guard, Refusal, RequestSigner};
use axum::Router;
use axum::body::Body;
use axum::http::{Request, Response};
use axum::routing::{get, post};
use serde_json::json;
use tonic::codegen::http::uri::PathAndQuery;
use tonic_prost::ProstCodec;
use tower::{ServiceExt, service_fn};

use super::rig::*;
use crate::support::*;

fn builder(attp: &Attp) -> Builder {
    Guard::builder(&attp.url, AUDIENCE).timeout(std::time::Duration::from_secs(60))
}

fn guard(attp: &Attp) -> Guard {
    builder(attp)
        .client("shop", secret_of("shop"))
        .build()
        .unwrap()
}

async fn call(
    app: &Router,
    request: axum::http::request::Builder,
    body: &'static str,
) -> (u16, String) {
    let response = app
        .clone()
        .oneshot(request.body(Body::from(body)).unwrap())
        .await
        .unwrap();
    let status = response.status().as_u16();
    let bytes = axum::body::to_bytes(response.into_body(), usize::MAX)
        .await
        .unwrap();
    (status, String::from_utf8(bytes.into()).unwrap())
}

async fn get_with(app: &Router, path: &str, token: &str) -> (u16, String) {
    call(
        app,
        Request::get(path).header("authorization", format!("Bearer {token}")),
        "",
    )
    .await
}

async fn who(agent: Agent) -> String {
    format!(
        "{} L{} {}",
        agent.id(),
        agent.level(),
        agent.has_scope("data_read")
    )
}

#[tokio::test]
async fn stacked_layers_prove_a_signer_once_and_allow_it_one_action() {
    let attp = Attp::start(Store::Embedded).await;
    attp.principal(json!({"id": "acme"})).await;
    let signer = RequestSigner::new(
        "zoë 100%",
        &attp.register("acme", "zoë 100%", 2).await.private_pem(),
    )
    .unwrap();
    let pay_twice = async |agent: Agent, body: String| {
        let action = Action::new("payment_initiate").amount(body.parse().unwrap());
        agent
            .authorize(action.clone())
            .await?
            .failed()
            .await
            .unwrap();
        let second = agent.authorize(action).await;
        Ok::<_, Refusal>(
            second.map_or_else(|refusal| refusal.reason().into(), |_| "both".to_owned()),
        )
    };
    let guard = guard(&attp);
    let inner = Router::new()
        .route(
            "/pay",
            post(pay_twice).layer(guard.layer().min_level(2).scope("payment_initiate")),
        )
        .route("/vip", get(who).layer(guard.layer().min_level(3)))
        .route("/admin", get(who).layer(guard.layer().scope("admin")));
    let app = Router::new()
        .nest("/v1", inner.layer(guard.layer()))
        .route("/unguarded", get(who));

    let headers = signer.sign("POST", "/v1/pay", b"100").unwrap();
    let signed = || {
        headers
            .iter()
            .fold(Request::post("/v1/pay"), |request, (name, value)| {
                request.header(name, value)
            })
    };
    assert_eq!(call(&app, signed(), "900").await.0, 401);
    assert!(
        call(&app, signed(), "100")
            .await
            .1
            .starts_with("a signature stands for one action")
    );
    assert!(
        call(&app, signed(), "100")
            .await
            .1
            .contains("ATTP-NONCE-REPLAY")
    );

    let token = attp.token("a", 2).await;
    let paying = Request::post("/v1/pay").header("authorization", format!("Bearer {token}"));
    assert_eq!(
        call(&app, paying.header("idempotency-key", "k"), "100").await,
        (200, "both".into())
    );
    assert_eq!(attp.spent(&token).await, 100);
    for (path, status, code) in [
        ("/v1/vip", 403, "TRUST-INSUFFICIENT"),
        ("/v1/admin", 403, "SCOPE-DENIED"),
        ("/unguarded", 500, "not behind"),
    ] {
        let answer = get_with(&app, path, &token).await;
        assert!(answer.0 == status && answer.1.contains(code), "{answer:?}");
    }
}

#[tokio::test]
async fn a_key_is_free_after_a_failure_and_a_later_refusal_invites_no_second_payment() {
    let setup = Setup::new(Store::Embedded).tables("[policy.l2]\ncalls_per_minute = 3");
    let attp = setup.start().await;
    let pay = async |agent: Agent, how: String| {
        let action = Action::new("payment_initiate")
            .amount(100)
            .details(json!({"iban": "A"}));
        let permit = agent.authorize(action).await?;
        match how.as_str() {
            "fail" => permit.failed().await.unwrap(),
            "twice" => {
                let refusal = agent.authorize(Action::new("data_read")).await.unwrap_err();
                assert!(refusal.may_have_run() && refusal.retry_after().is_none());
                return Err(refusal);
            }
            _ => drop(permit),
        }
        Ok::<_, Refusal>(())
    };
    let app = Router::new()
        .route("/", post(pay))
        .layer(guard(&attp).layer());
    let token = attp.token("a", 2).await;
    for (key, how, status, words) in [
        ("1", "fail", 200, ""),
        ("1", "unsure", 200, ""),
        ("1", "fail", 409, "may have been carried out"),
        (
            "2",
            "twice",
            502,
            "an earlier payment of this request may have been carried out",
        ),
        ("3", "fail", 429, "retryAfterSeconds"),
    ] {
        let request = Request::post("/").header("authorization", format!("Bearer {token}"));
        let answer = call(&app, request.header("idempotency-key", key), how).await;
        assert!(answer.0 == status && answer.1.contains(words), "{answer:?}");
    }
    assert_eq!(attp.spent(&token).await, 200);
}

#[tokio::test]
async fn an_offline_layer_needs_no_authority_and_sees_no_kill() {
    let mut attp = Attp::start(Store::Embedded).await;
    let app = |guard: Guard| Router::new().route("/", get(who)).layer(guard.layer());
    let (offline, live) = (
        app(builder(&attp).offline().build().unwrap()),
        app(guard(&attp)),
    );
    let (token, subject) = (attp.token("a", 2).await, attp.issuer.token("a", 2));
    let elsewhere = attp
        .exchange_with(As::Nobody, &subject, &[("audience", OTHER_AUDIENCE)])
        .await
        .access_token();
    let request = attp
        .request(As::Nobody, reqwest::Method::POST, "/oauth/token")
        .form(&exchange_form(&subject));
    let bound = Answer::of(request.header(
        "DPoP",
        DpopKey::generate().proof(&format!("{}/oauth/token", attp.url), json!({})),
    ))
    .await
    .access_token();
    let brief = attp
        .exchange(&attp.issuer.token_with("a", 2, json!({"exp": now() + 4})))
        .await
        .access_token();
    let parts: Vec<_> = token.split('.').collect();
    let raised = base64url(merged(claims(&token), json!({"attp": {"trust_level": 4}})).to_string());
    eventually("the token expires", async || !attp.is_active(&brief).await).await;
    for (bad, cause) in [
        (elsewhere, "audience"),
        (bound, "bound to a key"),
        (brief, "expired"),
        (subject, "not signed"),
        ([parts[0], &raised, parts[2]].join("."), "not signed"),
    ] {
        let answer = get_with(&offline, "/", &bad).await;
        assert!(answer.0 == 401 && answer.1.contains(cause), "{answer:?}");
    }
    attp.operate("a", "kill").await;
    assert_eq!(get_with(&live, "/", &token).await.0, 403);
    attp.crash();
    assert_eq!(get_with(&live, "/", &token).await.0, 503);
    assert_eq!(
        get_with(&offline, "/", &token).await,
        (200, "a L2 true".into())
    );
}

#[tokio::test]
async fn a_wrong_secret_fails_closed_and_says_so() {
    let attp = Attp::start(Store::Embedded).await;
    assert!(
        builder(&attp)
            .build()
            .unwrap_err()
            .to_string()
            .contains("client id and secret")
    );
    let guard = builder(&attp)
        .client("shop", "wrong-secret")
        .build()
        .unwrap();
    assert!(!format!("{:?}", guard.layer()).contains("wrong-secret"));
    let app = Router::new().route("/", get(who)).layer(guard.layer());
    let (status, text) = get_with(&app, "/", &attp.token("a", 2).await).await;
    assert!(
        status == 500 && text.contains("does not accept this service's client id"),
        "{text}"
    );
}

#[tokio::test]
async fn a_tonic_server_gets_the_agent_and_its_client_a_status() {
    let attp = Attp::start(Store::Embedded).await;
    let method = service_fn(async |request: tonic::Request<String>| {
        let agent = request.extensions().get::<Agent>().unwrap();
        Ok(tonic::Response::new(format!(
            "{} {}",
            request.get_ref(),
            agent.id()
        )))
    });
    let service = service_fn(move |request: Request<Body>| async move {
        Ok::<Response<_>, Infallible>(
            tonic::server::Grpc::new(ProstCodec::<String, String>::default())
                .unary(method, request)
                .await,
        )
    });
    let incoming = tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(
        tonic::transport::Server::builder()
            .layer(guard(&attp).layer())
            .serve_with_incoming(service, incoming),
    );

    let mut client = tonic::client::Grpc::new(
        tonic::transport::Channel::from_shared(url)
            .unwrap()
            .connect()
            .await
            .unwrap(),
    );
    let token = attp.token("a", 2).await;
    let mut greet = async || {
        let mut request = tonic::Request::new("hello".to_owned());
        request
            .metadata_mut()
            .insert("authorization", format!("Bearer {token}").parse().unwrap());
        client.ready().await.unwrap();
        client
            .unary(
                request,
                PathAndQuery::from_static("/shop.Shop/Greet"),
                ProstCodec::<String, String>::default(),
            )
            .await
    };
    assert_eq!(greet().await.unwrap().into_inner(), "hello a");
    attp.operate("a", "kill").await;
    let status = greet().await.unwrap_err();
    assert_eq!(status.code(), tonic::Code::PermissionDenied);
    assert!(status.message().starts_with("ATTP-KILL-SWITCH-ACTIVE: "));
}

#[tokio::test]
#[ignore = "needs cargo build --examples"]
async fn the_example_takes_a_payment_and_refuses_an_overspend() {
    let (attp, port) = (Attp::start(Store::Embedded).await, free_port());
    let mut example = Command::new(
        std::path::Path::new(env!("CARGO_BIN_EXE_attp")).with_file_name("examples/resource_server"),
    );
    example
        .env("AUTHORITY", &attp.url)
        .env("SHOP_SECRET", secret_of("shop"))
        .env("LISTEN", format!("127.0.0.1:{port}"));
    let (shop, token) = (
        Gateway::at(port, Daemon::start(&mut example, &attp.path("example.log"))),
        attp.token("a", 2).await,
    );
    let paid = Answer::of(shop.payment(1250).bearer_auth(&token))
        .await
        .ok();
    assert_eq!(
        (&paid["paidBy"], &paid["receipt"]["envelope"]["magnitude"]),
        (&json!("a"), &json!(1250))
    );
    Answer::of(shop.payment(10_001).bearer_auth(&token))
        .await
        .refused(403, &["ATTP-ACTION-LIMIT"]);
    Answer::of(shop.payment(1)).await.refused(401, &[]);
}
