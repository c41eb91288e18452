//! CORS, for agents that run in a browser.
//!
//! An origin is allowed if `allowed_origins` lists it or the service's own CORS allows it. The
//! gateway answers preflights itself, since a service knows nothing of its credentials, and asks
//! the service with a preflight of its own that carries nothing of the caller's but the origin.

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
use super::call::Call;
use crate::crypto::{Sha256, sha256};
use crate::guard::Refusal;
use crate::guard::transport::SendProgress;
use crate::text::printable;

const ORIGIN_DENIED: &str = "ATTP-ORIGIN-DENIED";
const REMEMBER: Duration = Duration::from_secs(60);
const REMEMBERED: usize = 1_000;
const ASK_TIMEOUT: Duration = Duration::from_secs(5);
const EXPOSED: &str = "www-authenticate, retry-after, location, mcp-session-id, mcp-protocol-version, \
    x-attp-code, x-attp-execution, x-attp-decision-id, x-attp-action-id, x-attp-receipt";

pub struct Cors {
    /// Serialized origins, or `*`.
    listed: Vec<String>,
    /// What the service said lately of an origin, a method and a path.
    answers: Cache<Sha256, (Instant, Option<Access>)>,
}

#[derive(Clone, Copy, Default)]
struct Access {
    with_cookies: bool,
}

impl Cors {
    pub fn new(listed: Vec<String>) -> Self {
        Self {
            listed,
            answers: Cache::new(REMEMBERED),
        }
    }

    pub fn lists(&self, origin: &HeaderValue) -> bool {
        self.listed
            .iter()
            .any(|listed| listed == "*" || origin == listed)
    }
}

impl Call {
    pub fn origin(&self) -> Option<&HeaderValue> {
        self.head.headers.get(ORIGIN)
    }

    /// For a browser's preflight: the method of the request that is to follow.
    pub fn preflight_method(&self) -> Option<Method> {
        let method = self.head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        let is_preflight = self.head.method == Method::OPTIONS && self.origin().is_some();
        Method::from_bytes(method.as_bytes())
            .ok()
            .filter(|_| is_preflight)
    }
}

impl Gateway {
    pub(super) async fn preflight(&self, call: &Call) -> Result<Response, Refusal> {
        if self.access(call).await.is_none() {
            return Err(unwelcome(call));
        }
        let mut response = StatusCode::NO_CONTENT.into_response();
        let headers = response.headers_mut();
        for (asked, allowed) in [
            (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
            (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
        ] {
            let values = call.head.headers.get_all(asked).iter();
            headers.extend(values.map(|value| (allowed.clone(), value.clone())));
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, REMEMBER.as_secs().into());
        Ok(response)
    }

    /// MCP's defence against DNS rebinding. In forward auth there is no service to ask, so without
    /// `allowed_origins` the check is left to it.
    pub(super) async fn check_origin(&self, call: &Call) -> Result<(), Refusal> {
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
            || (self.forward_auth && self.cors.listed.is_empty())
            || self.access(call).await.is_some()
        {
            return Ok(());
        }
        Err(unwelcome(call))
    }

    /// Lets a page read the answer, and the gateway's headers on it. `is_own` is for one that the
    /// service had no part in.
    pub(super) async fn share(&self, call: &Call, response: &mut Response, is_own: bool) {
        let Some(origin) = call.origin() else { return };
        let headers = response.headers_mut();
        headers.append(VARY, HeaderValue::from_static("origin"));
        let is_listed = self.cors.lists(origin);
        let by_service = headers.get(ACCESS_CONTROL_ALLOW_ORIGIN);
        if !by_service.is_some_and(|allowed| allowed == origin || allowed == "*") {
            let access = match is_own || is_listed {
                true => self.access(call).await,
                false => None,
            };
            let Some(access) = access else { return };
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            if access.with_cookies {
                headers.insert(
                    ACCESS_CONTROL_ALLOW_CREDENTIALS,
                    HeaderValue::from_static("true"),
                );
            }
        }
        headers.append(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED),
        );
    }

    async fn access(&self, call: &Call) -> Option<Access> {
        let origin = call.origin()?;
        if self.cors.lists(origin) {
            return Some(Access::default());
        }
        let method = call.preflight_method().unwrap_or(call.head.method.clone());
        let target = self.protocol.cors_target(self, call, method).await;
        let (upstream, method) = target.filter(|_| !self.forward_auth)?;
        let uri = upstream.uri(None).ok()?;
        let key = sha256(format!("{origin:?} {method} {uri}"));
        let known = self.cors.answers.get(&key);
        if let Some((_, access)) = known.filter(|(at, _)| at.elapsed() < REMEMBER) {
            return access;
        }
        let request = Request::options(uri)
            .header(ORIGIN, origin)
            .header(ACCESS_CONTROL_REQUEST_METHOD, method.as_str());
        let (request, progress) = (request.body(Body::empty()).ok()?, SendProgress::default());
        let reply = timeout(ASK_TIMEOUT, self.connector.send(request, &progress)).await;
        // While the service is away, its last word stands, so that a page can read our 502.
        let Some(reply) = reply
            .ok()
            .and_then(Result::ok)
            .filter(|it| !it.status().is_server_error())
        else {
            return known.and_then(|(_, access)| access);
        };
        let said = |name| reply.headers().get(name);
        let is_named = said(ACCESS_CONTROL_ALLOW_ORIGIN) == Some(origin);
        let is_allowed = is_named || said(ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|it| it == "*");
        let access = (is_allowed && reply.status().is_success()).then(|| Access {
            with_cookies: is_named
                && said(ACCESS_CONTROL_ALLOW_CREDENTIALS).is_some_and(|it| it == "true"),
        });
        self.cors.answers.insert(key, (Instant::now(), access));
        access
    }
}

fn unwelcome(call: &Call) -> Refusal {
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
