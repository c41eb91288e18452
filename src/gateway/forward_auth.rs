//! Forward-auth mode: answers the authorization request that nginx, Envoy, Traefik or Caddy sends
//! before it forwards a request.
//!
//! Each proxy has its own route. A proxy overwrites the headers that it knows and passes on all
//! others, so detecting the proxy from headers would let a caller forge the method and path.

use std::sync::Arc;

use axum::extract::{OriginalUri, Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::authorize::{AuthorizedCall, TRUST_LEVEL};
use super::call::{IncomingCall, RelayedBody, normalise_header_name};
use super::headers::{CREDENTIALS, PATH_OVERRIDES};
use super::protocols::{PlannedCall, ProtocolAdapter};
use super::{Gateway, not_found};
use crate::body;
use crate::guard::Refusal;
use crate::guard::credential::{AGENT_ID, CredentialKind, single_header};
use crate::guard::refusal::{DECISION_ID, encode_header_text};

const IDENTITY_HEADERS: [&str; 3] = [AGENT_ID, TRUST_LEVEL, DECISION_ID];

pub async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut call = IncomingCall::new(request, gateway.guard.0.body_limit);
    let decided = authorize_original_request(&gateway, &mut call).await;
    // Drain the body, or a proxy that is still sending would get a reset instead of the response.
    body::drain(call.take_body().0).await;
    let refusal = match decided {
        Ok((response, authorized)) => {
            // The gateway never sees the reply in this mode. Mark the call as sent, so that its
            // amounts stay spent unless the upstream reports the outcome itself.
            if let Some(authorized) = authorized {
                authorized.actions.progress().mark_written();
            }
            return response;
        }
        Err(refusal) => refusal,
    };
    call.log_refusal(&refusal);
    // nginx treats any 2xx as "allow", including the 202 of a call held for approval, and turns
    // every other status except 401 and 403 into a 500.
    let status = match refusal.status() {
        status if status == StatusCode::UNAUTHORIZED || status.is_server_error() => status,
        _ => StatusCode::FORBIDDEN,
    };
    let mut response =
        gateway
            .protocol
            .refusal_response(&gateway, &call, &refusal.clone().with_status(status));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert("x-attp-reason", encode_header_text(refusal.reason()));
    gateway.add_cors_headers(&call, &mut response, true).await;
    response
}

async fn authorize_original_request(
    gateway: &Gateway,
    call: &mut IncomingCall,
) -> Result<(Response, Option<AuthorizedCall>), Refusal> {
    let is_envoy = restore_original_request(call)?;
    call.validate()?;
    // The proxy forwards the path unchanged, so it must equal the normalised path that rules match.
    if call
        .head
        .uri
        .path()
        .split('/')
        .skip(1)
        .map(decode_segment)
        .ne(call.path.segments.iter().cloned())
    {
        return Err(Refusal::invalid(
            "the path has dot segments or doubled slashes; send it without them",
        ));
    }
    check_forwarded_headers(call, is_envoy)?;
    gateway.protocol.check_origin(gateway, call).await?;
    // Let the upstream answer the CORS preflight. In these protocols `OPTIONS` has no effects.
    if let ProtocolAdapter::Mcp(endpoint) | ProtocolAdapter::Graphql(endpoint) = &gateway.protocol
        && call.preflight_method().is_some()
    {
        endpoint.check_target(call)?;
        return Ok((allow_response(call, HeaderMap::new(), is_envoy), None));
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
            .try_read_body()
            .await?
            .is_some_and(|body| body.is_empty())
    {
        call.relayed_body = RelayedBody::Omitted;
    }
    let body_omitted = call.relayed_body == RelayedBody::Omitted;
    if body_omitted
        && CredentialKind::detect(&call.head.headers).is_some_and(CredentialKind::covers_body)
    {
        return Err(Refusal::identity(
            "the proxy sent no body, so a signature over it cannot be checked; use a token",
        ));
    }
    let plan = match gateway.plan_call(call).await {
        Ok(PlannedCall::Forward(plan)) => plan,
        Ok(PlannedCall::Respond(_)) => {
            return Err(not_found("the proxy must serve this document itself"));
        }
        Err(refusal) if body_omitted && matches!(refusal.status().as_u16(), 400 | 415) => {
            return Err(Refusal::invalid(format!(
                "{}; the proxy sent no body, and nginx never does",
                refusal.reason()
            )));
        }
        Err(refusal) => return Err(refusal),
    };
    if call.body_rewritten {
        return Err(Refusal::identity(
            "a signature inside the body cannot be used through this proxy; use a token",
        ));
    }
    let authorized = gateway.authorize_call(call, &plan).await?;
    Ok((
        allow_response(call, authorized.identity_headers(), is_envoy),
        Some(authorized),
    ))
}

/// Refuses dangerous headers that the gateway would strip but a proxy passes on. Only Envoy can be
/// told to remove a header.
fn check_forwarded_headers(call: &IncomingCall, is_envoy: bool) -> Result<(), Refusal> {
    if call
        .upgrade_protocols()
        .any(|it| it != "h2c" && !it.starts_with("tls/"))
    {
        return Err(Refusal::invalid(
            "the connection may not be upgraded, since nothing that follows would be decided",
        ));
    }
    let is_misleading = |(name, value): &(&HeaderName, &HeaderValue)| {
        let target = value.to_str().map(strip_origin);
        PATH_OVERRIDES.contains(&&*normalise_header_name(name))
            && target.ok() != Some(request_target(&call.head.uri))
    };
    match call.head.headers.iter().find(is_misleading) {
        Some((name, _)) if !is_envoy => Err(Refusal::invalid(format!(
            "the header {name} names another path than the request's"
        ))),
        _ => Ok(()),
    }
}

fn allow_response(call: &IncomingCall, mut headers: HeaderMap, is_envoy: bool) -> Response {
    for name in IDENTITY_HEADERS {
        // An empty value still overwrites a header that the caller forged.
        headers.entry(name).or_insert(HeaderValue::from_static(""));
    }
    if is_envoy {
        let claimed = call.head.headers.keys().filter(|name| {
            normalise_header_name(name).starts_with("x-attp-")
                || PATH_OVERRIDES.contains(&&*normalise_header_name(name))
        });
        let unwanted = claimed
            .map(|name| name.as_str())
            .filter(|name| !IDENTITY_HEADERS.contains(name))
            .chain(CREDENTIALS);
        headers.insert(
            "x-envoy-auth-headers-to-remove",
            encode_header_text(&unwanted.collect::<Vec<_>>().join(",")),
        );
    }
    headers.into_response()
}

/// Replaces the call's method and URI with those of the original request that the proxy is asking
/// about. Returns true if the proxy is Envoy.
pub(super) fn restore_original_request(call: &mut IncomingCall) -> Result<bool, Refusal> {
    let head = &mut call.head;
    let auth_target = request_target(&head.uri);
    let method_and_target = |method: &str, target: &str| {
        let header = |name: &str| {
            single_header(&head.headers, name)?
                .ok_or_else(|| Refusal::internal(format!("the proxy must set the header {name}")))
        };
        Ok::<_, Refusal>((header(method)?, header(target)?))
    };
    let envoy = auth_target
        .strip_prefix("/forward-auth/envoy")
        .filter(|target| target.starts_with('/'));
    let (method, target) = match (envoy, head.uri.path()) {
        (Some(target), _) => (head.method.as_str(), target),
        // ingress-nginx sets only `X-Original-URL`. A proxy that sets one of the two headers passes
        // the other on from the caller, so if both are present they must agree.
        (None, "/forward-auth/nginx") if head.headers.contains_key("x-original-url") => {
            let (method, url) = method_and_target("x-original-method", "x-original-url")?;
            let target = strip_origin(url);
            if single_header(&head.headers, "x-original-uri")?.is_some_and(|uri| uri != target) {
                return Err(Refusal::invalid(
                    "X-Original-URL and X-Original-URI name different paths",
                ));
            }
            (method, target)
        }
        (None, "/forward-auth/nginx") => method_and_target("x-original-method", "x-original-uri")?,
        (None, "/forward-auth/traefik") => {
            method_and_target("x-forwarded-method", "x-forwarded-uri")?
        }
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

fn request_target(uri: &Uri) -> &str {
    uri.path_and_query().map_or("", |target| target.as_str())
}

/// The path and query of a URL, exactly as written. The first slash after the scheme starts the
/// path, because nginx refuses a host that contains one.
pub(super) fn strip_origin(url: &str) -> &str {
    let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"));
    rest.and_then(|rest| rest.get(rest.find('/')?..))
        .unwrap_or(url)
}

pub(super) fn decode_segment(segment: &str) -> String {
    percent_encoding::percent_decode_str(segment)
        .decode_utf8_lossy()
        .into_owned()
}
