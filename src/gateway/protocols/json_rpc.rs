//! The JSON-RPC 2.0 handling that MCP and A2A share.

use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::CallVerdict;
use crate::gateway::call::IncomingCall;
use crate::gateway::json::LosslessJson;
use crate::guard::Refusal;
use crate::guard::refusal::{
    IDENTITY_INVALID, KILL_SWITCH_ACTIVE, NONCE_REPLAY, TIMESTAMP_EXPIRED, UNAVAILABLE,
};

/// Reads one message and stores its id in `call`. Only JSON-RPC's request members and
/// `extra_members` are allowed.
pub async fn read_message(
    call: &mut IncomingCall,
    extra_members: &[&str],
) -> Result<LosslessJson, Refusal> {
    let message = call.read_json().await?;
    if matches!(message, LosslessJson::List(_)) {
        return Err(Refusal::invalid(
            "JSON-RPC batches are not forwarded; send one message in each request",
        ));
    }
    if let Some(id @ (LosslessJson::Text(_) | LosslessJson::Number(_))) = message.member("id")? {
        call.rpc_id = id.clone();
    }
    message.reject_unknown_members(
        "a JSON-RPC message",
        &[&["jsonrpc", "id", "method", "params"], extra_members].concat(),
    )?;
    Ok(message)
}

/// Maps a refusal to a standard JSON-RPC error code if one applies, and otherwise to the MCPS
/// range, which neither MCP nor A2A uses.
pub fn error_code(refusal: &Refusal) -> i32 {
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

pub fn error_message(id: &LosslessJson, error: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.to_value(), "error": error})
}

/// Sends the error with status 200 if the request has an id: SDKs pass such an error to the caller,
/// and treat other statuses as transport failures. A 401 is kept, so that they get a new token.
pub fn refusal_response(id: &LosslessJson, refusal: &Refusal, message: Value) -> Response {
    let mut response = refusal.protocol_response("application/json", &message);
    if *id != LosslessJson::Null && refusal.status() != StatusCode::UNAUTHORIZED {
        *response.status_mut() = StatusCode::OK;
    }
    response
}

/// Whether `reply` is a response to a request. False for a transport error, whose id is missing, or
/// is the Python SDK's placeholder `server-error`.
pub fn is_response_to(reply: &Value, request_id: &Value) -> bool {
    let id = reply.get("id").unwrap_or(&Value::Null);
    id == request_id || !(id.is_null() || id == "server-error")
}

/// The verdict for a reply with an `error`. Only the codes in `refusals` prove that no work was
/// done: SDKs pass on any code that a handler throws, and report a malformed result as "invalid
/// params".
pub fn error_verdict(reply: &Value, refusals: &[i64]) -> CallVerdict {
    match reply.pointer("/error/code").and_then(Value::as_i64) {
        Some(code) if refusals.contains(&code) => CallVerdict::Refused,
        Some(_) => CallVerdict::Errored,
        None => CallVerdict::Unknown,
    }
}
