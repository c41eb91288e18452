//! Every log line that a request causes has that request's id.

use std::fs::read_to_string;
use std::path::Path;

use reqwest::Method;
use serde_json::{Value, json};

use crate::gateway::rig::{Gateway, READ, Rig, header, port_of};
use crate::support::*;

const ID: &str = "x-request-id";

/// The `request_id` of each line with this message. No line may have two.
fn ids_logged_with(log: &str, message: &str) -> Vec<Value> {
    let parse = |line: &str| {
        assert!(line.matches("\"request_id\"").count() <= 1, "{line}");
        serde_json::from_str::<Value>(line).unwrap()
    };
    let lines = log.lines().map(parse).filter(|it| it["message"] == message);
    lines.map(|line| line["request_id"].clone()).collect()
}

fn gateway_log(rig: &Rig) -> String {
    let name = format!("gateway-{}.log", rig.gateway.port);
    read_to_string(rig.attp.path(&name)).unwrap()
}

/// Runs `attp` beside the authority's config, with only warnings and errors in `log`.
fn start_at_level_warn(attp: &Attp, arguments: &[&str], port: u16, log: &Path) -> Daemon {
    let mut command = attp_command(&attp.path(""));
    command
        .args(arguments)
        .env("ATTP_LISTEN", format!("127.0.0.1:{port}"))
        .env("ATTP_LOG", "warn")
        .env("SHOP_SECRET", secret_of("shop"));
    Daemon::start(&mut command, log).once_listening(port)
}

#[tokio::test]
async fn the_api_and_the_console_log_under_the_id_that_they_answer_with() {
    let attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    let killed = attp.post(As::OPS, "/v1/agents/a/kill", json!({})).await;
    let login = [("token", "wrong")];
    let refused = attp.post_form(As::Nobody, "/console/login", &login).await;
    let unauthenticated = attp.get(As::Nobody, "/v1/agents").await;
    for (answer, message) in [
        (killed, "kill_agent"),
        (refused, "a login to the console failed"),
        (unauthenticated, "request refused"),
    ] {
        let id = header(&answer.headers, ID);
        assert_eq!(ids_logged_with(&attp.log(), message), [id], "{message}");
    }
    assert_eq!(ids_logged_with(&attp.log(), "listening"), [Value::Null]);
}

#[tokio::test]
async fn the_authority_logs_the_id_at_level_warn() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.crash();
    let log = attp.path("warn.log");
    let _authority = start_at_level_warn(&attp, &["serve"], port_of(&attp), &log);
    let vote = attp.request(As::OPS, Method::POST, "/v1/freeze");
    assert_eq!(Answer::of(vote.header(ID, "vote-1")).await.status, 202);
    let log = read_to_string(log).unwrap();
    assert_eq!(ids_logged_with(&log, "freeze"), ["vote-1"]);
    assert!(ids_logged_with(&log, "listening").is_empty());
}

#[tokio::test]
async fn the_gateway_logs_each_refusal_under_the_callers_id_or_a_new_one() {
    let rig = Rig::start(READ).await;
    let anonymous = || rig.gateway.request(Method::GET, "/data");
    for request in [anonymous().header(ID, "call-1"), anonymous(), anonymous()] {
        assert_eq!(Answer::of(request).await.status, 401);
    }
    let ids = ids_logged_with(&gateway_log(&rig), "call refused");
    let [given, first, second] = ids.try_into().unwrap();
    assert_eq!(given, "call-1");
    assert_eq!(first.as_str().unwrap().len(), 16);
    assert_ne!(first, second);
}

#[tokio::test]
async fn the_gateway_logs_the_end_of_each_stream_under_its_own_id() {
    let rig = Rig::start(READ).await;
    let mut streams = Vec::new();
    for id in ["stream-1", "stream-2"] {
        let request = rig.gateway.request(Method::GET, "/data/events");
        let request = request.header("accept", "text/event-stream").header(ID, id);
        streams.push(request.bearer_auth(&rig.token).send().await.unwrap());
    }
    rig.attp.operate("a", "kill").await;
    for stream in streams {
        stream.text().await.unwrap();
    }
    let mut ids = ids_logged_with(&gateway_log(&rig), "stream ended");
    ids.sort_by_key(Value::to_string);
    assert_eq!(ids, ["stream-1", "stream-2"]);
}

#[tokio::test]
async fn the_gateway_logs_the_id_at_level_warn() {
    let attp = Attp::start(Store::Embedded).await;
    let upstream = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (port, upstream_address) = (free_port(), upstream.local_addr().unwrap());
    // It closes every connection without answering.
    tokio::spawn(async move { while upstream.accept().await.is_ok() {} });
    let config = format!(
        "listen = '127.0.0.1:{port}'\nauthority = '{}'\nauthority_timeout_seconds = 60
        client_id = 'shop'\nclient_secret_env = 'SHOP_SECRET'\naudience = '{AUDIENCE}'
        upstream = 'http://{upstream_address}'\n{READ}",
        attp.url
    );
    std::fs::write(attp.path("gateway.toml"), config).unwrap();
    let log = attp.path("warn.log");
    let gateway = Gateway::at(port, start_at_level_warn(&attp, &["gateway"], port, &log));

    let request = gateway.request(Method::GET, "/data").header(ID, "call-1");
    let answer = Answer::of(request.bearer_auth(attp.token("a", 2).await)).await;
    assert_eq!(answer.status, 502);
    let log = read_to_string(log).unwrap();
    let ids = ids_logged_with(&log, "the upstream did not answer");
    assert_eq!(ids, ["call-1"]);
}
