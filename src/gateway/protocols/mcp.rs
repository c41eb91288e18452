//! The adapter for MCP over streamable HTTP. It supports the stateless revision, the earlier ones,
//! and MCPS signature envelopes.

use axum::response::Response;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};

use super::{CallVerdict, ForwardPlan, PlannedCall, ProtocolEndpoint, RuleMatch, json_rpc};
use crate::crypto::{from_any_base64, sha256};
use crate::gateway::call::IncomingCall;
use crate::gateway::details::CallDescription;
use crate::gateway::json::{LosslessJson, fold_name};
use crate::gateway::rules::{GatewayRule, no_matching_rule};
use crate::gateway::tasks::TaskUpdate;
use crate::gateway::{Gateway, method_not_allowed};
use crate::guard::Refusal;
use crate::guard::credential::single_header;
use crate::guard::refusal::encode_header_text;
use crate::proof::{McpsProof, Proof};

const RESOURCE_METADATA_PATH: &str = "/.well-known/oauth-protected-resource";
const HEADER_MISMATCH: &str = "ATTP-HEADER-MISMATCH";
const MCPS_VERSION: &str = "ATTP-MCPS-VERSION";

/// Members of `params` that change when a client repeats or continues a call. They are left out of
/// the call's description, so that an approval still applies.
const VOLATILE_PARAMS: [&str; 4] = ["_meta", "inputResponses", "requestState", "task"];

/// Methods with no effects. Any running agent may call them, unless a rule names them.
const HOUSEKEEPING_METHODS: [&str; 9] = [
    "initialize",
    "server/discover",
    "ping",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "subscriptions/listen",
    "logging/setLevel",
];

pub async fn plan(
    gateway: &Gateway,
    endpoint: &ProtocolEndpoint,
    call: &mut IncomingCall,
) -> Result<PlannedCall, Refusal> {
    let path = call.path.to_string();
    if call.head.method == Method::GET
        && path
            .strip_prefix(RESOURCE_METADATA_PATH)
            .is_some_and(|rest| rest.is_empty() || rest == endpoint.path.to_string())
    {
        return Ok(PlannedCall::Respond(axum::Json(json!({
            "resource": gateway.guard.0.audience,
            "authorization_servers": [gateway.guard.0.client.discovery().await?.issuer],
            "bearer_methods_supported": ["header"],
        }))));
    }
    endpoint.check_target(call)?;
    let session = single_header(&call.head.headers, "mcp-session-id")?;
    let mut plan = ForwardPlan {
        upstream: endpoint.upstream.clone(),
        starts_task: true,
        reports_tasks: call.head.method == Method::GET,
        task_namespace: session
            .map(|id| format!("session {id}"))
            .unwrap_or_default(),
        ..ForwardPlan::default()
    };
    let rule_match = match call.head.method.clone() {
        Method::POST => match_message(gateway, call, &mut plan).await?,
        // In the earlier revisions, GET opens the event stream and DELETE ends a session.
        Method::GET | Method::DELETE if call.read_body().await?.is_empty() => None,
        _ => {
            return Err(method_not_allowed(
                "MCP takes POST, and GET and DELETE without a body",
            ));
        }
    };
    plan.rule_matches.extend(rule_match);
    Ok(plan.into())
}

/// Unlike plain JSON-RPC, MCP does not allow a null id, so an unknown id is omitted.
pub fn error_message(id: &LosslessJson, refusal: &Refusal) -> Value {
    match id {
        LosslessJson::Null => json!({"jsonrpc": "2.0", "error": error_object(refusal)}),
        id => json_rpc::error_message(id, error_object(refusal)),
    }
}

fn error_object(refusal: &Refusal) -> Value {
    let code = match refusal.code() {
        HEADER_MISMATCH => -32020,
        MCPS_VERSION => -33015,
        _ => json_rpc::error_code(refusal),
    };
    let mut data = refusal.members();
    if code < -33000 {
        data.insert(
            "mcpsCode".into(),
            format!("MCPS-{:03}", -33000 - code).into(),
        );
    }
    json!({"code": code, "message": refusal.to_string(), "data": data})
}

/// A denial never uses `insufficient_scope`, because clients would only repeat the OAuth flow.
pub fn refusal_response(
    gateway: &Gateway,
    endpoint: &ProtocolEndpoint,
    id: &LosslessJson,
    refusal: &Refusal,
) -> Response {
    let mut response = json_rpc::refusal_response(id, refusal, error_message(id, refusal));
    if refusal.code() == HEADER_MISMATCH {
        *response.status_mut() = refusal.status();
    } else if response.status() == StatusCode::UNAUTHORIZED {
        let path = endpoint.path.to_string();
        let metadata = format!(
            "{}{RESOURCE_METADATA_PATH}{}",
            gateway.guard.0.public_url,
            if path == "/" { "" } else { &path }
        );
        response.headers_mut().insert(
            WWW_AUTHENTICATE,
            encode_header_text(&refusal.challenge(Some(&metadata))),
        );
    }
    response
}

pub fn verdict(reply: &Value) -> CallVerdict {
    let Some(result) = reply.get("result") else {
        return json_rpc::error_verdict(reply, &[]);
    };
    match task_handle(result) {
        Some(task) => task_verdict(task).unwrap_or(CallVerdict::Unknown),
        // The client will repeat the call, and the repeat is decided and counted separately.
        None if result
            .get("resultType")
            .is_some_and(|it| it == "input_required") =>
        {
            CallVerdict::NotStarted
        }
        None => result_verdict(result),
    }
}

/// The verdict for a 4xx reply. The transport sends these two codes before any handler runs:
/// mismatched headers, and an unknown protocol version.
pub fn client_error_verdict(reply: &Value) -> CallVerdict {
    json_rpc::error_verdict(reply, &[-32020, -32022])
}

/// In a session, any verdict but success becomes `Unknown`. The reply may belong to another request
/// with the same id, so it must not cause a refund.
pub fn distrust_in_session(verdict: CallVerdict, in_session: bool) -> CallVerdict {
    match verdict {
        CallVerdict::Success => verdict,
        _ if in_session => CallVerdict::Unknown,
        _ => verdict,
    }
}

/// Reads task statuses from task handles, `tasks/*` results and task status notifications.
pub fn task_updates(message: &Value, plan: &ForwardPlan) -> Vec<TaskUpdate> {
    let result = message.get("result");
    if let (Some(id), Some(result)) = (&plan.requested_task, result) {
        let verdict = distrust_in_session(result_verdict(result), !plan.task_namespace.is_empty());
        let verdict = Some(verdict).filter(|verdict| *verdict != CallVerdict::Unknown);
        return vec![TaskUpdate {
            id: id.clone(),
            verdict,
        }];
    }
    let method = message.get("method").and_then(Value::as_str);
    let tasks = match (result, method) {
        (Some(result), _) if plan.reports_tasks => {
            match result.get("tasks").and_then(Value::as_array) {
                Some(listed) => listed.iter().collect(),
                None => vec![result],
            }
        }
        (Some(result), _) => task_handle(result).into_iter().collect(),
        (_, Some(method)) if method.starts_with("notifications/tasks") && plan.reports_tasks => {
            message.get("params").into_iter().collect()
        }
        _ => Vec::new(),
    };
    let update = |task: &Value| {
        Some(TaskUpdate {
            id: task.get("taskId")?.as_str()?.to_owned(),
            verdict: task_verdict(task),
        })
    };
    tasks.into_iter().filter_map(update).collect()
}

/// Finds the task handle. It is a member of the result in revision 2025-11-25, and the result
/// itself in the later tasks extension.
fn task_handle(result: &Value) -> Option<&Value> {
    let is_handle = result.get("resultType").is_some_and(|kind| kind == "task");
    let member = result
        .get("task")
        .filter(|task| task.get("taskId").is_some());
    member.or(is_handle.then_some(result))
}

/// `None` until the task has ended. A cancelled task may have done any part of its work.
fn task_verdict(task: &Value) -> Option<CallVerdict> {
    match task.get("status")?.as_str()? {
        "completed" => Some(
            task.get("result")
                .map_or(CallVerdict::Success, result_verdict),
        ),
        "failed" => Some(CallVerdict::Errored),
        "cancelled" => Some(CallVerdict::Unknown),
        _ => None,
    }
}

fn result_verdict(result: &Value) -> CallVerdict {
    match result.get("isError") {
        Some(Value::Bool(true)) => CallVerdict::Errored,
        _ => CallVerdict::Success,
    }
}

async fn match_message(
    gateway: &Gateway,
    call: &mut IncomingCall,
    plan: &mut ForwardPlan,
) -> Result<Option<RuleMatch>, Refusal> {
    let mut message = json_rpc::read_message(call, &["result", "error", "mcps"]).await?;
    if let Some(envelope) = message.remove("mcps") {
        let (signed, canonical) = call.canonicalise_body(&message)?;
        call.body_proof = Some(Proof::Mcps(envelope_proof(&envelope, &signed)?));
        message = canonical;
    }
    // A message with no method is the client's response to a request from the server.
    let Some(method) = message.text_member("method")? else {
        message
            .reject_unknown_members("a JSON-RPC response", &["jsonrpc", "id", "result", "error"])?;
        return check_headers(&call.head.headers, None, None).map(|()| None);
    };
    let params = message.member("params")?.unwrap_or(&LosslessJson::Null);
    let name = params.text_member(if method == "resources/read" {
        "uri"
    } else {
        "name"
    })?;
    check_headers(&call.head.headers, Some(method), name)?;
    if method.starts_with("tasks/") || method == "subscriptions/listen" {
        (plan.reports_tasks, plan.starts_task) = (true, false);
    }
    if method == "tasks/result" {
        plan.requested_task = params.text_member("taskId")?.map(str::to_owned);
    }
    let (rule, fields) = if method == "tools/call" {
        let tool = name.ok_or_else(|| Refusal::invalid("tools/call needs params.name"))?;
        let rule = gateway
            .rules
            .find_by_name(&[tool], None)?
            .ok_or_else(|| no_matching_rule(&format!("the tool {tool}")))?;
        (
            rule,
            params.member("arguments")?.unwrap_or(&LosslessJson::Null),
        )
    } else if HOUSEKEEPING_METHODS.contains(&method) || method.starts_with("notifications/") {
        // Wildcard rules are meant for tools, and must not turn the handshake into an action.
        match gateway
            .rules
            .0
            .iter()
            .find(|rule| !rule.pattern.has_wildcard() && rule.pattern.matches_name(method))
        {
            Some(rule) => (rule, params),
            None => return Ok(None),
        }
    } else {
        // Refuse variants such as `Tools/Call`. A wildcard would match one, and a lenient server
        // would then run a tool without the tool's own rule being checked.
        let rule = gateway
            .rules
            .find_by_name(&[method], None)?
            .filter(|_| fold_name(method) != "toolscall");
        (
            rule.ok_or_else(|| no_matching_rule(&format!("the method {method}")))?,
            params,
        )
    };
    if rule.action.is_some() && call.rpc_id == LosslessJson::Null {
        return Err(Refusal::invalid(
            "this call needs an id, since its outcome is read from the reply",
        ));
    }
    let rule_match = RuleMatch {
        in_session: !plan.task_namespace.is_empty(),
        ..RuleMatch::with_action_from(gateway, rule, fields).await?
    };
    Ok(Some(
        rule_match.with_description(|| describe_call(method, params, rule)),
    ))
}

fn describe_call(method: &str, params: &LosslessJson, rule: &GatewayRule) -> CallDescription {
    let (mut params, description) = (params.clone(), CallDescription::default());
    for name in VOLATILE_PARAMS {
        params.remove(name);
    }
    if method != "tools/call" {
        return description
            .with_text("method", method)
            .with_fields("params", params, rule);
    }
    let [tool, arguments] =
        ["name", "arguments"].map(|name| params.remove(name).unwrap_or_default());
    let description = description
        .with("tool", tool)
        .with_fields("arguments", arguments, rule);
    match params.members() {
        [] => description,
        _ => description.with("params", params),
    }
}

/// Checks that `Mcp-Method` and `Mcp-Name` agree with the body. The decision is based on the body,
/// but the upstream may route by these headers.
fn check_headers(
    headers: &HeaderMap,
    method: Option<&str>,
    name: Option<&str>,
) -> Result<(), Refusal> {
    for (header, in_body) in [("mcp-method", method), ("mcp-name", name)] {
        let Some(given) = single_header(headers, header)? else {
            continue;
        };
        let wrapped = given
            .strip_prefix("=?base64?")
            .and_then(|rest| rest.strip_suffix("?="));
        let given = wrapped
            .and_then(from_any_base64)
            .unwrap_or_else(|| given.into());
        // For methods that the gateway does not inspect, `Mcp-Name` mirrors another member, so it
        // is not compared.
        if in_body.map_or(header == "mcp-method", |in_body| {
            in_body.as_bytes() != given
        }) {
            return Err(Refusal::new(
                StatusCode::BAD_REQUEST,
                HEADER_MISMATCH,
                format!("the header {header} does not agree with the body"),
            ));
        }
    }
    Ok(())
}

fn envelope_proof(envelope: &LosslessJson, signed: &[u8]) -> Result<McpsProof, Refusal> {
    let member = |name: &str| {
        let text = envelope.text_member(name)?.map(str::to_owned);
        text.ok_or_else(|| {
            Refusal::identity(format!(
                "`mcps` must be an object with `{name}`; only the Node form of MCPS is taken"
            ))
        })
    };
    if member("version")? != "1.0" {
        return Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            MCPS_VERSION,
            "mcps.version must be \"1.0\"",
        ));
    }
    Ok(McpsProof {
        passport_id: member("passport_id")?,
        message_hash: hex::encode(sha256(signed)),
        nonce: member("nonce")?,
        timestamp: member("timestamp")?,
        signature: member("signature")?,
    })
}
