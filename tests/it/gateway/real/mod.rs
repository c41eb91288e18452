//! Software that others wrote, playing its own part before and behind the gateway.

mod a2a;
mod browser;
mod clients;
mod express;
mod grpc;
mod gunicorn;
mod mcp;
mod proxies;
mod starlette;
mod stripe;

use std::process::Command;

use reqwest::Method;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const EXECUTION: &str = "x-attp-execution";

fn node(script: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(source("tests/peers").join(script));
    node
}

/// A server of tests/peers, to be called directly.
fn node_server(attp: &Attp, script: &str) -> Gateway {
    let port = free_port();
    let log = attp.path("node.log");
    Gateway::at(
        port,
        Daemon::start(node(script).arg(port.to_string()), &log),
    )
}

/// What a client prints. It runs on another thread, since a `Service` needs this one.
async fn printed(mut client: Command) -> String {
    let output = tokio::task::spawn_blocking(move || client.output());
    let output = output.await.unwrap().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{complaint}");
    String::from_utf8(output.stdout).unwrap()
}

async fn node_client(script: &str, job: Value) -> Value {
    let mut client = node(script);
    client.arg(job.to_string());
    printed(client).await.parse().unwrap()
}

/// The service's own record of what it has paid.
async fn books(service: &Gateway) -> Value {
    Answer::of(service.request(Method::GET, "/books"))
        .await
        .ok()
}

fn payment_rule(matching: &str) -> String {
    format!("[[rules]]\nmatch = '{matching}'\naction = 'payment_initiate'\nmagnitude = '/amount'\n")
}

fn bearer(token: &str) -> Value {
    json!({"authorization": format!("Bearer {token}")})
}

async fn outcome(attp: &Attp, decision: &str) -> Value {
    attp.state_of(&json!({"decisionId": decision})).await["status"].take()
}
