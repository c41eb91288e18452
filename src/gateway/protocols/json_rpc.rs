//! JSON-RPC 2.0, as MCP and A2A share it.

use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::Verdict;
use crate::gateway::call::Call;
use crate::gateway::json::Json;
use crate::guard::Refusal;
use crate::guard::refusal::{
    IDENTITY_INVALID, KILL_SWITCH_ACTIVE, NONCE_REPLAY, TIMESTAMP_EXPIRED, UNAVAILABLE,
};

/// Reads one message with no other members than JSON-RPC's and `more`, and notes its id.
pub async fn read(call: &mut Call, more: &[&str]) -> Result<Json, Refusal> {
    let message = call.json().await?;
    if matches!(message, Json::List(_)) {
        return Err(Refusal::invalid(
            "JSON-RPC batches are not forwarded; send one message in each request",
        ));
    }
    if let Some(id @ (Json::Text(_) | Json::Number(_))) = message.member("id")? {
        call.rpc_id = id.clone();
    }
    message.only(
        "a JSON-RPC message",
        &[&["jsonrpc", "id", "method", "params"], more].concat(),
    )?;
    Ok(message)
}

/// The MCPS range, which neither MCP nor A2A claims, except where JSON-RPC has a code of its own.
pub fn code(refusal: &Refusal) -> i32 {
    match (refusal.code(), refusal.status().as_u16()) {
        (IDENTITY_INVALID, _) => -33004,
        (KILL_SWITCH_ACTIVE, _) => -33003,
        (NONCE_REPLAY, _) | (_, 409) => -33005,
        (TIMESTAMP_EXPIRED, _) => -33006,
        (UNAVAILABLE, _) if !refusal.may_have_run() => -33007,
        (_, 401) => -33001,
        (_, 429) => -33010,
        (_, 202 | 403) => -33009,
        (_, 500..) => -32603,
        _ => -32600,
    }
}

pub fn failure(id: &Json, error: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.to_value(), "error": error})
}

/// SDKs show the caller an error that comes with status 200, and take another status for a fault
/// of the transport. But they must see a 401 to get a new token.
pub fn refuse(id: &Json, refusal: &Refusal, failure: Value) -> Response {
    let mut response = refusal.respond("application/json", &failure);
    if *id != Json::Null && refusal.status() != StatusCode::UNAUTHORIZED {
        *response.status_mut() = StatusCode::OK;
    }
    response
}

/// False for an error from the transport, which has no id, or the one that the Python SDK makes up.
pub fn answers(reply: &Value, request_id: &Value) -> bool {
    let id = reply.get("id").unwrap_or(&Value::Null);
    id == request_id || !(id.is_null() || id == "server-error")
}

/// For a reply with an `error`. Only those of `refusals` come before any work.
/// SDKs pass on whatever code a handler throws, and report an ill-formed result as "invalid params".
pub fn error_verdict(reply: &Value, refusals: &[i64]) -> Verdict {
    match reply.pointer("/error/code").and_then(Value::as_i64) {
        Some(code) if refusals.contains(&code) => Verdict::Refused,
        Some(_) => Verdict::Errored,
        None => Verdict::Unknown,
    }
}
