//! The authority under too much, too large and too slow input, and what it tells on-call.

mod monitoring;
mod schemathesis;
mod shedding;
mod slow_clients;
#[cfg(target_os = "linux")]
mod under_a_cap;

use serde_json::{Value, json};

use crate::support::*;

async fn with_limits(store: Store, keys: &str) -> Attp {
    let tables = format!("[http]\n{keys}");
    Setup::new(store).tables(&tables).start().await
}

fn reading(token: &str) -> Value {
    json!({"token": token, "actionId": unique(), "action": "data_read"})
}

#[track_caller]
fn assert_shed(answer: &Answer, cause: &str) {
    answer.refused(503, &["ATTP-OVERLOADED", cause]);
    assert_eq!(answer.headers["retry-after"], "1");
}

/// The path that a script of ours prints, once it has fetched a tool.
fn fetched(script: &str) -> String {
    let script = format!("{}/scripts/{script}", env!("CARGO_MANIFEST_DIR"));
    let output = std::process::Command::new(script).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}
