//! Answers the question that nginx, Envoy or Traefik asks before it forwards a request itself.
//!
//! Each proxy has a route of its own. A proxy overwrites the headers that it knows and passes on
//! any other, so guessing the proxy from the headers would let the caller describe its own request.

use std::sync::Arc;

use axum::extract::{OriginalUri, Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, StatusCode};

use super::admit::TRUST_LEVEL;
use super::call::{Call, dashed};
use super::forward::CREDENTIALS;
use super::protocols::Step;
use super::{Gateway, not_found};
use crate::guard::Refusal;
use crate::guard::credential::{AGENT_ID, Offered, single};
use crate::guard::refusal::{DECISION_ID, header_text};

const VERIFIED: [&str; 3] = [AGENT_ID, TRUST_LEVEL, DECISION_ID];

pub async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut call = Call::new(request, gateway.guard.0.body_limit);
    let refusal = match decide(&gateway, &mut call).await {
        Ok(response) => return response,
        Err(refusal) => refusal,
    };
    call.log(&refusal);
    // nginx allows on any 2xx, a held call's 202 included, and makes a 500 of all but 401 and 403.
    let status = match refusal.status() {
        status if status == StatusCode::UNAUTHORIZED || status.is_server_error() => status,
        _ => StatusCode::FORBIDDEN,
    };
    let mut response =
        gateway
            .protocol
            .refuse(&gateway, &call.rpc_id, &refusal.clone().with_status(status));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert("x-attp-reason", header_text(refusal.reason()));
    response
}

async fn decide(gateway: &Gateway, call: &mut Call) -> Result<Response, Refusal> {
    let is_envoy = restore_request(call)?;
    call.check()?;
    // The proxy forwards the path as it came, so it has to be the one that was matched.
    if call
        .head
        .uri
        .path()
        .split('/')
        .skip(1)
        .map(decoded)
        .ne(call.path.segments.iter().cloned())
    {
        return Err(Refusal::invalid(
            "the path has dot segments or doubled slashes; send it without them",
        ));
    }
    if call
        .head
        .headers
        .get_all("x-envoy-auth-partial-body")
        .iter()
        .any(|partial| partial != "false")
    {
        return Err(Refusal::invalid("the proxy sent only a part of the body"));
    }
    let unseen =
        call.bytes().await?.is_empty() && !matches!(call.head.method, Method::GET | Method::HEAD);
    if unseen && Offered::of(&call.head.headers).is_some_and(Offered::covers_body) {
        return Err(Refusal::identity(
            "the proxy sent no body, so a signature over it cannot be checked; use a token",
        ));
    }
    let plan = match gateway.plan(call).await {
        Ok(Step::Forward(plan)) => plan,
        Ok(Step::Answer(_)) => return Err(not_found("the proxy must serve this document itself")),
        Err(refusal) if unseen && matches!(refusal.status().as_u16(), 400 | 415) => {
            return Err(Refusal::invalid(format!(
                "{}; the proxy sent no body, and nginx never does",
                refusal.reason()
            )));
        }
        Err(refusal) => return Err(refusal),
    };
    if call.rewritten {
        return Err(Refusal::identity(
            "a signature inside the body cannot be used through this proxy; use a token",
        ));
    }
    // The outcome is never seen here, so the amounts stay spent unless the upstream reports it.
    let mut headers = gateway.admit(call, &plan).await?.headers();
    for name in VERIFIED {
        // An empty one still replaces one that the caller made up.
        headers.entry(name).or_insert(HeaderValue::from_static(""));
    }
    if is_envoy {
        let claimed = call
            .head
            .headers
            .keys()
            .filter(|name| dashed(name).starts_with("x-attp-"));
        let unwanted = claimed
            .map(|name| name.as_str())
            .filter(|name| !VERIFIED.contains(name))
            .chain(CREDENTIALS);
        headers.insert(
            "x-envoy-auth-headers-to-remove",
            header_text(&unwanted.collect::<Vec<_>>().join(",")),
        );
    }
    Ok(headers.into_response())
}

/// Makes the call the request that the proxy is asking about. True if the proxy is Envoy.
pub(super) fn restore_request(call: &mut Call) -> Result<bool, Refusal> {
    let head = &mut call.head;
    let asked = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    let described = |method: &str, target: &str| {
        let header = |name: &str| {
            single(&head.headers, name)?
                .ok_or_else(|| Refusal::internal(format!("the proxy must set the header {name}")))
        };
        Ok::<_, Refusal>((header(method)?, header(target)?))
    };
    let envoy = asked
        .strip_prefix("/forward-auth/envoy")
        .filter(|target| target.starts_with('/'));
    let (method, target) = match (envoy, head.uri.path()) {
        (Some(target), _) => (head.method.as_str(), target),
        (None, "/forward-auth/nginx") => described("x-original-method", "x-original-uri")?,
        (None, "/forward-auth/traefik") => described("x-forwarded-method", "x-forwarded-uri")?,
        _ => {
            return Err(not_found(
                "the routes are /forward-auth/nginx, /forward-auth/traefik and /forward-auth/envoy/<path>",
            ));
        }
    };
    let is_envoy = envoy.is_some();
    let uri = Some(target)
        .filter(|target| target.starts_with('/') && !target.contains('#'))
        .and_then(|target| target.parse().ok());
    let (Ok(method), Some(uri)) = (method.parse(), uri) else {
        return Err(Refusal::invalid(
            "the request's method or path is malformed",
        ));
    };
    (head.method, head.uri) = (method, uri);
    head.extensions.remove::<OriginalUri>();
    Ok(is_envoy)
}

pub(super) fn decoded(segment: &str) -> String {
    percent_encoding::percent_decode_str(segment)
        .decode_utf8_lossy()
        .into_owned()
}
