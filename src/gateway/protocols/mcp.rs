//! MCP over streamable HTTP, in the stateless revision and the earlier ones, with MCPS envelopes.

use axum::response::Response;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};

use super::{Endpoint, Need, Step, Verdict, json_rpc};
use crate::crypto::{from_any_base64, sha256};
use crate::gateway::call::Call;
use crate::gateway::json::{Json, folded};
use crate::gateway::rules::no_rule;
use crate::gateway::{Gateway, not_allowed};
use crate::guard::Refusal;
use crate::guard::credential::single;
use crate::guard::refusal::header_text;
use crate::proof::{Mcps, Proof};

const METADATA: &str = "/.well-known/oauth-protected-resource";
const HEADER_MISMATCH: &str = "ATTP-HEADER-MISMATCH";
const MCPS_VERSION: &str = "ATTP-MCPS-VERSION";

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
    let need = match call.head.method.clone() {
        Method::POST => need_of(gateway, call).await?,
        // The event stream and the end of a session, in the earlier revisions.
        Method::GET | Method::DELETE if call.bytes().await?.is_empty() => None,
        _ => {
            return Err(not_allowed(
                "MCP takes POST, and GET and DELETE without a body",
            ));
        }
    };
    Ok(Step::forward(
        endpoint.upstream.clone(),
        need.into_iter().collect(),
    ))
}

pub fn error(refusal: &Refusal) -> Value {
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
    let mut response = json_rpc::refuse(id, refusal, error(refusal));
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
    match reply.get("result") {
        // The client will send the call again, and that is decided and counted anew.
        Some(result)
            if result
                .get("resultType")
                .is_some_and(|kind| kind == "input_required") =>
        {
            Verdict::Refused
        }
        Some(result)
            if result
                .get("isError")
                .is_some_and(|is_error| is_error == true) =>
        {
            Verdict::Errored
        }
        Some(_) => Verdict::Success,
        None => json_rpc::error_verdict(reply, &[-32020, -32021, -32022]),
    }
}

async fn need_of(gateway: &Gateway, call: &mut Call) -> Result<Option<Need>, Refusal> {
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
    Ok(Some(Need {
        in_session: call.head.headers.contains_key("mcp-session-id"),
        ..Need::of(gateway, rule, fields).await?
    }))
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
