//! CORS, for agents that run in a browser.
//!
//! An origin is allowed if it is in `allowed_origins`, or if the upstream's own CORS policy allows
//! it. The gateway answers preflights itself, because the upstream does not know the gateway's
//! credential headers. It learns the upstream's policy by sending a preflight of its own, in which
//! the only header copied from the caller is `Origin`.

use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderValue, Method, Request, StatusCode};
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout};

use super::Gateway;
use super::call::IncomingCall;
use crate::crypto::{Sha256, sha256};
use crate::guard::Refusal;
use crate::guard::transport::SendProgress;
use crate::text::printable;

const ORIGIN_DENIED: &str = "ATTP-ORIGIN-DENIED";
const PREFLIGHT_TTL: Duration = Duration::from_secs(60);
const PREFLIGHT_CACHE_SIZE: usize = 1_000;
const PREFLIGHT_TIMEOUT: Duration = Duration::from_secs(5);
const EXPOSED_HEADERS: &str = "www-authenticate, retry-after, location, mcp-session-id, mcp-protocol-version, \
    x-attp-code, x-attp-execution, x-attp-decision-id, x-attp-action-id, x-attp-receipt";

pub struct CorsPolicy {
    /// Serialized origins, or `*`.
    allowed_origins: Vec<String>,
    /// The upstream's recent preflight results, keyed by a hash of origin, method and URL.
    preflight_cache: Cache<Sha256, (Instant, Option<CorsGrant>)>,
}

/// Permission for an origin to make a cross-origin call.
#[derive(Clone, Copy, Default)]
struct CorsGrant {
    allows_credentials: bool,
}

impl CorsPolicy {
    pub fn new(allowed_origins: Vec<String>) -> Self {
        Self {
            allowed_origins,
            preflight_cache: Cache::new(PREFLIGHT_CACHE_SIZE),
        }
    }

    pub fn is_allowlisted(&self, origin: &HeaderValue) -> bool {
        self.allowed_origins
            .iter()
            .any(|allowed| allowed == "*" || origin == allowed)
    }
}

impl IncomingCall {
    pub fn origin(&self) -> Option<&HeaderValue> {
        self.head.headers.get(ORIGIN)
    }

    /// If this call is a CORS preflight, the method that it asks about.
    pub fn preflight_method(&self) -> Option<Method> {
        let method = self.head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        let is_preflight = self.head.method == Method::OPTIONS && self.origin().is_some();
        Method::from_bytes(method.as_bytes())
            .ok()
            .filter(|_| is_preflight)
    }
}

impl Gateway {
    pub(super) async fn answer_preflight(&self, call: &IncomingCall) -> Result<Response, Refusal> {
        if self.cors_grant(call).await.is_none() {
            return Err(origin_denied(call));
        }
        let mut response = StatusCode::NO_CONTENT.into_response();
        let headers = response.headers_mut();
        for (requested, allowed) in [
            (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
            (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
        ] {
            let values = call.head.headers.get_all(requested).iter();
            headers.extend(values.map(|value| (allowed.clone(), value.clone())));
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_TTL.as_secs().into());
        Ok(response)
    }

    /// Validates `Origin`, as MCP requires against DNS rebinding. In forward-auth mode the gateway
    /// cannot ask the upstream, so without `allowed_origins` it leaves the check to the upstream.
    pub(super) async fn check_origin(&self, call: &IncomingCall) -> Result<(), Refusal> {
        let Some(origin) = call.origin() else {
            return Ok(());
        };
        let shared = &self.guard.0;
        let own = [&shared.public_url, &shared.audience].map(|url| url::Url::parse(url).ok());
        let mut own = own
            .iter()
            .flatten()
            .map(url::Url::origin)
            .filter(url::Origin::is_tuple);
        if own.any(|own| *origin == own.ascii_serialization())
            || (self.forward_auth && self.cors.allowed_origins.is_empty())
            || self.cors_grant(call).await.is_some()
        {
            return Ok(());
        }
        Err(origin_denied(call))
    }

    /// Lets the calling page read the response and the gateway's headers on it. `is_from_gateway`
    /// is true if the response did not come from the upstream.
    pub(super) async fn add_cors_headers(
        &self,
        call: &IncomingCall,
        response: &mut Response,
        is_from_gateway: bool,
    ) {
        let Some(origin) = call.origin() else { return };
        let headers = response.headers_mut();
        headers.append(VARY, HeaderValue::from_static("origin"));
        let is_listed = self.cors.is_allowlisted(origin);
        let upstream_allowed = headers.get(ACCESS_CONTROL_ALLOW_ORIGIN);
        if !upstream_allowed.is_some_and(|allowed| allowed == origin || allowed == "*") {
            let grant = match is_from_gateway || is_listed {
                true => self.cors_grant(call).await,
                false => None,
            };
            let Some(grant) = grant else { return };
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            if grant.allows_credentials {
                headers.insert(
                    ACCESS_CONTROL_ALLOW_CREDENTIALS,
                    HeaderValue::from_static("true"),
                );
            }
        }
        headers.append(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED_HEADERS),
        );
    }

    /// `None` if neither `allowed_origins` nor the upstream allows the call's origin.
    async fn cors_grant(&self, call: &IncomingCall) -> Option<CorsGrant> {
        let origin = call.origin()?;
        if self.cors.is_allowlisted(origin) {
            return Some(CorsGrant::default());
        }
        let method = call.preflight_method().unwrap_or(call.head.method.clone());
        let target = self.protocol.cors_target(self, call, method).await;
        let (upstream, method) = target.filter(|_| !self.forward_auth)?;
        let uri = upstream.uri(None).ok()?;
        let key = sha256(format!("{origin:?} {method} {uri}"));
        let cached = self.cors.preflight_cache.get(&key);
        if let Some((_, grant)) = cached.filter(|(at, _)| at.elapsed() < PREFLIGHT_TTL) {
            return grant;
        }
        let request = Request::options(uri)
            .header(ORIGIN, origin)
            .header(ACCESS_CONTROL_REQUEST_METHOD, method.as_str());
        let (request, progress) = (request.body(Body::empty()).ok()?, SendProgress::default());
        let reply = timeout(
            PREFLIGHT_TIMEOUT,
            self.upstream_client.send(request, &progress),
        )
        .await;
        // While the upstream is down, use the expired result, so that a page can read our 502.
        let Some(reply) = reply
            .ok()
            .and_then(Result::ok)
            .filter(|it| !it.status().is_server_error())
        else {
            return cached.and_then(|(_, grant)| grant);
        };
        let reply_header = |name| reply.headers().get(name);
        let is_named = reply_header(ACCESS_CONTROL_ALLOW_ORIGIN) == Some(origin);
        let is_allowed =
            is_named || reply_header(ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|it| it == "*");
        let grant = (is_allowed && reply.status().is_success()).then(|| CorsGrant {
            allows_credentials: is_named
                && reply_header(ACCESS_CONTROL_ALLOW_CREDENTIALS).is_some_and(|it| it == "true"),
        });
        self.cors
            .preflight_cache
            .insert(key, (Instant::now(), grant));
        grant
    }
}

fn origin_denied(call: &IncomingCall) -> Refusal {
    let origin = call
        .origin()
        .map(|it| String::from_utf8_lossy(it.as_bytes()));
    let origin = printable(&origin.unwrap_or_default(), 200);
    Refusal::denied(
        ORIGIN_DENIED,
        format!(
            "neither the gateway's allowed_origins nor the service allows this call from the origin {origin}"
        ),
    )
}
