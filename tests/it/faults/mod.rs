//! Faults under load. One workload and its checker, in `workload.rs`, judge them all.

mod cluster;
mod crashes;
mod full_disk;
mod logins;
mod lost_replies;
mod payments;
mod replicas;
mod workload;

use serde_json::json;

use crate::support::*;
use workload::Workload;

const SYNC_ALWAYS: [&str; 2] = ["--appendfsync", "always"];
/// The keys of `[redis]` for the user that [`add_user`] makes.
const LOGIN: &str = "username = 'attp'\npassword = 'PASSWORD'";

/// Makes the user exactly as the manual says, in the line that begins with `start`.
fn add_user(server: &Redis, start: &str) {
    let manual = include_str!("../../../docs/redis.md");
    let line = manual.lines().find(|line| line.starts_with(start)).unwrap();
    let rules = line.split_whitespace().skip(1);
    server.command(
        &["ACL", "SETUSER"]
            .into_iter()
            .chain(rules)
            .collect::<Vec<_>>(),
    );
}

/// Sends a request until it is no longer answered 503.
async fn insist(mut send: impl AsyncFnMut() -> Answer) -> Answer {
    let mut last = None;
    eventually("an answer other than 503", async || {
        last.insert(send().await).status != 503
    })
    .await;
    last.unwrap()
}

/// The exit code of `attp check`, and all that it said.
fn check(attp: &Attp) -> (Option<i32>, String) {
    let output = attp.command(&["check"]);
    let said = [output.stdout, output.stderr].concat();
    (output.status.code(), String::from_utf8_lossy(&said).into())
}

async fn kill(attp: &Attp, agent: &str) -> Answer {
    let path = format!("/v1/agents/{agent}/kill");
    attp.post(As::OPS, &path, json!({})).await
}

async fn vote(attp: &Attp, operator: &str, path: &str) -> Answer {
    attp.post(As::Operator(operator), path, json!({})).await
}
