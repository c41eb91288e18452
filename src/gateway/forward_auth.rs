//! Answers the question that nginx, Envoy, Traefik or Caddy asks before it forwards a request.
//!
//! Each proxy has a route of its own. A proxy overwrites the headers that it knows and passes on
//! any other, so guessing the proxy from the headers would let the caller describe its own request.

use std::sync::Arc;

use axum::extract::{OriginalUri, Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::admit::{Admitted, TRUST_LEVEL};
use super::call::{Call, RelayedBody, dashed};
use super::headers::{CREDENTIALS, PATH_OVERRIDES};
use super::protocols::{Protocol, Step};
use super::{Gateway, not_found};
use crate::body;
use crate::guard::Refusal;
use crate::guard::credential::{AGENT_ID, Offered, single};
use crate::guard::refusal::{DECISION_ID, header_text};

const VERIFIED: [&str; 3] = [AGENT_ID, TRUST_LEVEL, DECISION_ID];

pub async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut call = Call::new(request, gateway.guard.0.body_limit);
    let decided = decide(&gateway, &mut call).await;
    // A proxy that is still sending would see a reset instead of the answer.
    body::drain(call.take_body().0).await;
    let refusal = match decided {
        Ok((response, admitted)) => {
            // The outcome is never seen here, so the amounts stay spent unless the service reports it.
            if let Some(admitted) = admitted {
                admitted.actions.progress().mark_written();
            }
            return response;
        }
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
            .refuse(&gateway, &call, &refusal.clone().with_status(status));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert("x-attp-reason", header_text(refusal.reason()));
    gateway.share(&call, &mut response, true).await;
    response
}

async fn decide(
    gateway: &Gateway,
    call: &mut Call,
) -> Result<(Response, Option<Admitted>), Refusal> {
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
    check_forwarded_headers(call, is_envoy)?;
    gateway.protocol.check_origin(gateway, call).await?;
    // The service answers the preflight. In these protocols an OPTIONS request does no work.
    if let Protocol::Mcp(endpoint) | Protocol::Graphql(endpoint) = &gateway.protocol
        && call.preflight_method().is_some()
    {
        endpoint.check(call)?;
        return Ok((allowed(call, HeaderMap::new(), is_envoy), None));
    }
    let mut partial = call
        .head
        .headers
        .get_all("x-envoy-auth-partial-body")
        .iter();
    if partial.any(|partial| partial != "false") {
        call.relayed_body = RelayedBody::Partial;
    } else if !matches!(call.head.method, Method::GET | Method::HEAD)
        && call
            .bytes_unless_streaming()
            .await?
            .is_some_and(|body| body.is_empty())
    {
        call.relayed_body = RelayedBody::Unseen;
    }
    let unseen = call.relayed_body == RelayedBody::Unseen;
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
    let admitted = gateway.admit(call, &plan).await?;
    Ok((allowed(call, admitted.headers(), is_envoy), Some(admitted)))
}

/// What the gateway would drop, a proxy passes on. Only Envoy can be told not to.
fn check_forwarded_headers(call: &Call, is_envoy: bool) -> Result<(), Refusal> {
    if call
        .upgrades()
        .any(|it| it != "h2c" && !it.starts_with("tls/"))
    {
        return Err(Refusal::invalid(
            "the connection may not be upgraded, since nothing that follows would be decided",
        ));
    }
    let is_misleading = |(name, value): &(&HeaderName, &HeaderValue)| {
        let target = value.to_str().map(without_origin);
        PATH_OVERRIDES.contains(&&*dashed(name)) && target.ok() != Some(target_of(&call.head.uri))
    };
    match call.head.headers.iter().find(is_misleading) {
        Some((name, _)) if !is_envoy => Err(Refusal::invalid(format!(
            "the header {name} names another path than the request's"
        ))),
        _ => Ok(()),
    }
}

fn allowed(call: &Call, mut headers: HeaderMap, is_envoy: bool) -> Response {
    for name in VERIFIED {
        // An empty one still replaces one that the caller made up.
        headers.entry(name).or_insert(HeaderValue::from_static(""));
    }
    if is_envoy {
        let claimed = call.head.headers.keys().filter(|name| {
            dashed(name).starts_with("x-attp-") || PATH_OVERRIDES.contains(&&*dashed(name))
        });
        let unwanted = claimed
            .map(|name| name.as_str())
            .filter(|name| !VERIFIED.contains(name))
            .chain(CREDENTIALS);
        headers.insert(
            "x-envoy-auth-headers-to-remove",
            header_text(&unwanted.collect::<Vec<_>>().join(",")),
        );
    }
    headers.into_response()
}

/// Makes the call the request that the proxy is asking about. True if the proxy is Envoy.
pub(super) fn restore_request(call: &mut Call) -> Result<bool, Refusal> {
    let head = &mut call.head;
    let asked = target_of(&head.uri);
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
        // ingress-nginx sends only the whole URL. A caller's own header passes through beside the
        // proxy's, so they must agree.
        (None, "/forward-auth/nginx") if head.headers.contains_key("x-original-url") => {
            let (method, url) = described("x-original-method", "x-original-url")?;
            let target = without_origin(url);
            if single(&head.headers, "x-original-uri")?.is_some_and(|uri| uri != target) {
                return Err(Refusal::invalid(
                    "X-Original-URL and X-Original-URI name different paths",
                ));
            }
            (method, target)
        }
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

fn target_of(uri: &Uri) -> &str {
    uri.path_and_query().map_or("", |target| target.as_str())
}

/// The path and query of a URL, exactly as they are written. nginx takes no host with a slash.
pub(super) fn without_origin(url: &str) -> &str {
    let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"));
    rest.and_then(|rest| rest.get(rest.find('/')?..))
        .unwrap_or(url)
}

pub(super) fn decoded(segment: &str) -> String {
    percent_encoding::percent_decode_str(segment)
        .decode_utf8_lossy()
        .into_owned()
}
