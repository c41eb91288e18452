//! MCP over streamable HTTP, in the stateless revision and the earlier ones, with MCPS envelopes.

use axum::response::Response;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};

use super::{Endpoint, Need, Plan, Step, Verdict, json_rpc};
use crate::crypto::{from_any_base64, sha256};
use crate::gateway::call::Call;
use crate::gateway::details::Description;
use crate::gateway::json::{Json, folded};
use crate::gateway::rules::{Rule, no_rule};
use crate::gateway::tasks::TaskUpdate;
use crate::gateway::{Gateway, not_allowed};
use crate::guard::Refusal;
use crate::guard::credential::single;
use crate::guard::refusal::header_text;
use crate::proof::{Mcps, Proof};

const METADATA: &str = "/.well-known/oauth-protected-resource";
const HEADER_MISMATCH: &str = "ATTP-HEADER-MISMATCH";
const MCPS_VERSION: &str = "ATTP-MCPS-VERSION";

/// Members of `params` that differ when a client sends one call again, or goes on with it.
const NOT_BOUND: [&str; 4] = ["_meta", "inputResponses", "requestState", "task"];

/// They do no work, so any running agent may call them unless a rule names them.
const HOUSEKEEPING: [&str; 9] = [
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
    endpoint: &Endpoint,
    call: &mut Call,
) -> Result<Step, Refusal> {
    let path = call.path.to_string();
    if call.head.method == Method::GET
        && path
            .strip_prefix(METADATA)
            .is_some_and(|rest| rest.is_empty() || rest == endpoint.path.to_string())
    {
        return Ok(Step::Answer(axum::Json(json!({
            "resource": gateway.guard.0.audience,
            "authorization_servers": [gateway.guard.0.client.discovery().await?.issuer],
            "bearer_methods_supported": ["header"],
        }))));
    }
    endpoint.check(call)?;
    let session = single(&call.head.headers, "mcp-session-id")?;
    let mut plan = Plan {
        upstream: endpoint.upstream.clone(),
        starts_task: true,
        follows_tasks: call.head.method == Method::GET,
        task_owner: session
            .map(|id| format!("session {id}"))
            .unwrap_or_default(),
        ..Plan::default()
    };
    let need = match call.head.method.clone() {
        Method::POST => need_of(gateway, call, &mut plan).await?,
        // The event stream and the end of a session, in the earlier revisions.
        Method::GET | Method::DELETE if call.bytes().await?.is_empty() => None,
        _ => {
            return Err(not_allowed(
                "MCP takes POST, and GET and DELETE without a body",
            ));
        }
    };
    plan.needs.extend(need);
    Ok(plan.into())
}

/// Unlike plain JSON-RPC, MCP has no null id: one that is not known is left out.
pub fn failure(id: &Json, refusal: &Refusal) -> Value {
    match id {
        Json::Null => json!({"jsonrpc": "2.0", "error": error(refusal)}),
        id => json_rpc::failure(id, error(refusal)),
    }
}

fn error(refusal: &Refusal) -> Value {
    let code = match refusal.code() {
        HEADER_MISMATCH => -32020,
        MCPS_VERSION => -33015,
        _ => json_rpc::code(refusal),
    };
    let mut data = refusal.facts();
    if code < -33000 {
        data.insert(
            "mcpsCode".into(),
            format!("MCPS-{:03}", -33000 - code).into(),
        );
    }
    json!({"code": code, "message": refusal.to_string(), "data": data})
}

/// A denial never says `insufficient_scope`, on which clients would only authorise again.
pub fn refuse(gateway: &Gateway, endpoint: &Endpoint, id: &Json, refusal: &Refusal) -> Response {
    let mut response = json_rpc::refuse(id, refusal, failure(id, refusal));
    if refusal.code() == HEADER_MISMATCH {
        *response.status_mut() = refusal.status();
    } else if response.status() == StatusCode::UNAUTHORIZED {
        let path = endpoint.path.to_string();
        let metadata = format!(
            "{}{METADATA}{}",
            gateway.guard.0.public_url,
            if path == "/" { "" } else { &path }
        );
        response.headers_mut().insert(
            WWW_AUTHENTICATE,
            header_text(&refusal.challenge(Some(&metadata))),
        );
    }
    response
}

pub fn verdict(reply: &Value) -> Verdict {
    let Some(result) = reply.get("result") else {
        return json_rpc::error_verdict(reply, &[]);
    };
    match task_handle(result) {
        Some(task) => end_of(task).unwrap_or(Verdict::Unknown),
        // The client will send the call again, and that is decided and counted anew.
        None if result
            .get("resultType")
            .is_some_and(|it| it == "input_required") =>
        {
            Verdict::NotStarted
        }
        None => result_verdict(result),
    }
}

/// With a 4xx, these two come from the transport: mismatched headers, and an unknown version.
pub fn client_error_verdict(reply: &Value) -> Verdict {
    json_rpc::error_verdict(reply, &[-32020, -32022])
}

/// In a session, a reply that would give money back may answer another request with the same id.
pub fn if_surely_its_own(verdict: Verdict, in_session: bool) -> Verdict {
    match verdict {
        Verdict::Success => verdict,
        _ if in_session => Verdict::Unknown,
        _ => verdict,
    }
}

/// From a task's handle, the answers of `tasks/*`, and notifications of a task's status.
pub fn task_updates(message: &Value, plan: &Plan) -> Vec<TaskUpdate> {
    let result = message.get("result");
    if let (Some(id), Some(result)) = (&plan.asked_task, result) {
        let verdict = if_surely_its_own(result_verdict(result), !plan.task_owner.is_empty());
        let end = Some(verdict).filter(|verdict| *verdict != Verdict::Unknown);
        return vec![TaskUpdate {
            id: id.clone(),
            end,
        }];
    }
    let method = message.get("method").and_then(Value::as_str);
    let tasks = match (result, method) {
        (Some(result), _) if plan.follows_tasks => {
            match result.get("tasks").and_then(Value::as_array) {
                Some(listed) => listed.iter().collect(),
                None => vec![result],
            }
        }
        (Some(result), _) => task_handle(result).into_iter().collect(),
        (_, Some(method)) if method.starts_with("notifications/tasks") && plan.follows_tasks => {
            message.get("params").into_iter().collect()
        }
        _ => Vec::new(),
    };
    let update = |task: &Value| {
        Some(TaskUpdate {
            id: task.get("taskId")?.as_str()?.to_owned(),
            end: end_of(task),
        })
    };
    tasks.into_iter().filter_map(update).collect()
}

/// In revision 2025-11-25 it is a member of the result, and in the later extension the result itself.
fn task_handle(result: &Value) -> Option<&Value> {
    let is_handle = result.get("resultType").is_some_and(|kind| kind == "task");
    let member = result
        .get("task")
        .filter(|task| task.get("taskId").is_some());
    member.or(is_handle.then_some(result))
}

/// A cancelled task may have done any part of its work.
fn end_of(task: &Value) -> Option<Verdict> {
    match task.get("status")?.as_str()? {
        "completed" => Some(task.get("result").map_or(Verdict::Success, result_verdict)),
        "failed" => Some(Verdict::Errored),
        "cancelled" => Some(Verdict::Unknown),
        _ => None,
    }
}

fn result_verdict(result: &Value) -> Verdict {
    match result.get("isError") {
        Some(Value::Bool(true)) => Verdict::Errored,
        _ => Verdict::Success,
    }
}

async fn need_of(
    gateway: &Gateway,
    call: &mut Call,
    plan: &mut Plan,
) -> Result<Option<Need>, Refusal> {
    let mut message = json_rpc::read(call, &["result", "error", "mcps"]).await?;
    if let Some(envelope) = message.remove("mcps") {
        let (signed, reread) = call.forward_canonical(&message)?;
        call.proof = Some(Proof::Mcps(envelope_proof(&envelope, &signed)?));
        message = reread;
    }
    // With no method it answers a request of the server's.
    let Some(method) = message.text_member("method")? else {
        message.only("a JSON-RPC response", &["jsonrpc", "id", "result", "error"])?;
        return check_headers(&call.head.headers, None, None).map(|()| None);
    };
    let params = message.member("params")?.unwrap_or(&Json::Null);
    let name = params.text_member(if method == "resources/read" {
        "uri"
    } else {
        "name"
    })?;
    check_headers(&call.head.headers, Some(method), name)?;
    if method.starts_with("tasks/") || method == "subscriptions/listen" {
        (plan.follows_tasks, plan.starts_task) = (true, false);
    }
    if method == "tasks/result" {
        plan.asked_task = params.text_member("taskId")?.map(str::to_owned);
    }
    let (rule, fields) = if method == "tools/call" {
        let tool = name.ok_or_else(|| Refusal::invalid("tools/call needs params.name"))?;
        let rule = gateway
            .rules
            .named(&[tool], None)?
            .ok_or_else(|| no_rule(&format!("the tool {tool}")))?;
        (rule, params.member("arguments")?.unwrap_or(&Json::Null))
    } else if HOUSEKEEPING.contains(&method) || method.starts_with("notifications/") {
        // A wildcard is meant for tools, and must not make an action of the handshake.
        match gateway
            .rules
            .0
            .iter()
            .find(|rule| !rule.pattern.has_wildcard() && rule.pattern.fits_name(method))
        {
            Some(rule) => (rule, params),
            None => return Ok(None),
        }
    } else {
        // Under a wildcard, `Tools/Call` would take a lax server past the tools' own rules.
        let rule = gateway
            .rules
            .named(&[method], None)?
            .filter(|_| folded(method) != "toolscall");
        (
            rule.ok_or_else(|| no_rule(&format!("the method {method}")))?,
            params,
        )
    };
    if rule.action.is_some() && call.rpc_id == Json::Null {
        return Err(Refusal::invalid(
            "this call needs an id, since its outcome is read from the reply",
        ));
    }
    let need = Need {
        in_session: !plan.task_owner.is_empty(),
        ..Need::of(gateway, rule, fields).await?
    };
    Ok(Some(need.bound_to(|| describe(method, params, rule))))
}

fn describe(method: &str, params: &Json, rule: &Rule) -> Description {
    let (mut params, description) = (params.clone(), Description::default());
    for name in NOT_BOUND {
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

/// The decision is made on the body, and whatever is behind us may route by these.
fn check_headers(
    headers: &HeaderMap,
    method: Option<&str>,
    name: Option<&str>,
) -> Result<(), Refusal> {
    for (header, in_body) in [("mcp-method", method), ("mcp-name", name)] {
        let Some(given) = single(headers, header)? else {
            continue;
        };
        let wrapped = given
            .strip_prefix("=?base64?")
            .and_then(|rest| rest.strip_suffix("?="));
        let given = wrapped
            .and_then(from_any_base64)
            .unwrap_or_else(|| given.into());
        // Methods that we do not look into take their Mcp-Name from other members.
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

fn envelope_proof(envelope: &Json, signed: &[u8]) -> Result<Mcps, Refusal> {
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
    Ok(Mcps {
        passport_id: member("passport_id")?,
        message_hash: hex::encode(sha256(signed)),
        nonce: member("nonce")?,
        timestamp: member("timestamp")?,
        signature: member("signature")?,
    })
}
