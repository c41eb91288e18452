//! A client for the parts of the authority's HTTP API that a resource server uses.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use axum::body::Body;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, StatusCode, request};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tower::BoxError;

use super::transport::{HttpTransport, HttpVersions, SendProgress, TlsRoots};
use super::{Error, Refusal};
use crate::body::OVERLOADED;

const DISCOVERY_TTL: Duration = Duration::from_secs(60);
/// Shorter than the 60 seconds after which a proxy in front of the authority may close an idle
/// connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);

pub struct AuthorityClient {
    transport: HttpTransport,
    timeout: Duration,
    url: String,
    authorization: Option<HeaderValue>,
    discovery: RwLock<Option<(Instant, Arc<DiscoveryDocument>)>>,
}

/// The document at `/.well-known/attp-trust`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DiscoveryDocument {
    pub issuer: String,
    pub base_currency: String,
    /// The number of decimal places of each currency that the authority accepts.
    pub currency_decimals: BTreeMap<String, u8>,
}

#[derive(Deserialize)]
struct ProblemResponse {
    detail: String,
    code: String,
}

impl AuthorityClient {
    pub(super) fn new(
        url: String,
        credentials: Option<(String, String)>,
        roots: Option<&str>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let invalid_roots = |fault: &str| Err(Error(format!("the root certificates hold {fault}")));
        let roots = match roots.map(TlsRoots::from_pem) {
            None => TlsRoots::system_if(url.starts_with("https:")),
            Some(Some((roots, 0))) => roots,
            Some(Some(_)) => return invalid_roots("a damaged certificate"),
            Some(None) => return invalid_roots("no PEM certificate"),
        };
        let transport = HttpTransport::new(roots, HttpVersions::Negotiated, IDLE_TIMEOUT)
            .map_err(|error| Error(format!("cannot set up TLS: {}", error_chain(&error))))?;
        Ok(Self {
            transport,
            timeout,
            url,
            authorization: credentials.and_then(|(id, secret)| basic_auth(&id, &secret)),
            discovery: RwLock::default(),
        })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns the cached discovery document, refreshing it when stale. If the refresh fails, the
    /// stale copy is used.
    pub async fn discovery(&self) -> Result<Arc<DiscoveryDocument>, Refusal> {
        let cached = self
            .discovery
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let store = |document: &Arc<DiscoveryDocument>| {
            *self
                .discovery
                .write()
                .unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), document.clone()));
        };
        match &cached {
            Some((fetched_at, document)) if fetched_at.elapsed() < DISCOVERY_TTL => {
                return Ok(document.clone());
            }
            // Renew the stale copy's timestamp, so that only this request waits for the refresh.
            Some((_, document)) => store(document),
            None => {}
        }
        match self
            .get_public("/.well-known/attp-trust")
            .await
            .map(Arc::new)
        {
            Ok(document) => {
                store(&document);
                Ok(document)
            }
            Err(refusal) => cached.map(|(_, document)| document).ok_or(refusal),
        }
    }

    pub(super) async fn get_public<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        let request = Request::get(self.url_for(path));
        self.send(request, Body::empty(), &SendProgress::default())
            .await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        let request = self.authenticated(Request::get(self.url_for(path)))?;
        self.send(request, Body::empty(), &SendProgress::default())
            .await
    }

    /// Fetches this client's registration. `None` if the authority rejects the client id or secret.
    pub async fn fetch_registration<T: DeserializeOwned>(&self) -> Result<Option<T>, Refusal> {
        let request = self.authenticated(Request::get(self.url_for("/v1/client")))?;
        let (status, bytes) = self
            .round_trip(request, Body::empty(), &SendProgress::default())
            .await?;
        match status {
            StatusCode::UNAUTHORIZED => Ok(None),
            _ => parse_response(status, &bytes).map(Some),
        }
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Refusal> {
        self.post_tracked(path, body, &SendProgress::default())
            .await
    }

    /// Like [`post`](Self::post). When this future completes or is dropped, `progress` tells
    /// whether the request may have taken effect without a response that says so.
    pub(super) async fn post_tracked<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
        progress: &SendProgress,
    ) -> Result<T, Refusal> {
        let mut json = Vec::with_capacity(2_048);
        serde_json::to_writer(&mut json, body)
            .map_err(|error| misconfigured(&error_chain(&error)))?;
        let request = Request::post(self.url_for(path))
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        self.send(self.authenticated(request)?, json.into(), progress)
            .await
    }

    fn url_for(&self, path: &str) -> String {
        [&self.url, path].concat()
    }

    fn authenticated(&self, request: request::Builder) -> Result<request::Builder, Refusal> {
        let authorization = self
            .authorization
            .clone()
            .ok_or_else(|| misconfigured("this guard has no client id and secret"))?;
        Ok(request.header(AUTHORIZATION, authorization))
    }

    async fn send<T: DeserializeOwned>(
        &self,
        request: request::Builder,
        body: Body,
        progress: &SendProgress,
    ) -> Result<T, Refusal> {
        let (status, bytes) = self.round_trip(request, body, progress).await?;
        let result = parse_response(status, &bytes);
        let is_shed = || {
            serde_json::from_slice::<ProblemResponse>(&bytes).is_ok_and(|it| it.code == OVERLOADED)
        };
        // A proxy may answer 408 or 499 after it has forwarded the request.
        let is_refused = status.is_client_error() && !matches!(status.as_u16(), 408 | 499);
        if result.is_ok() || is_refused || is_shed() {
            progress.reset();
        }
        result
    }

    async fn round_trip(
        &self,
        request: request::Builder,
        body: Body,
        progress: &SendProgress,
    ) -> Result<(StatusCode, Bytes), Refusal> {
        let round_trip = async {
            let sent = self.transport.send(request.body(body)?, progress).await;
            let (head, body) = sent?.into_parts();
            Ok::<_, BoxError>((head.status, body.collect().await?.to_bytes()))
        };
        let result = tokio::time::timeout(self.timeout, round_trip).await;
        let result = result.map_err(|_| unavailable("no answer in time".into()))?;
        result.map_err(|error| unavailable(error_chain(&*error)))
    }
}

/// Formats an error with all its sources, because HTTP libraries put the real cause in a source.
pub fn error_chain(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

fn basic_auth(id: &str, secret: &str) -> Option<HeaderValue> {
    let encoded = STANDARD.encode(format!("{id}:{secret}"));
    let mut header = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    header.set_sensitive(true);
    Some(header)
}

fn parse_response<T: DeserializeOwned>(status: StatusCode, bytes: &[u8]) -> Result<T, Refusal> {
    if status == StatusCode::OK {
        return serde_json::from_slice(bytes).map_err(|_| {
            misconfigured("the authority's URL leads to something that is not an attp authority")
        });
    }
    match (
        status.as_u16(),
        serde_json::from_slice::<ProblemResponse>(bytes),
    ) {
        (500.., _) => Err(unavailable(format!("status {status}"))),
        (400 | 409 | 413 | 429, Ok(problem)) => {
            Err(Refusal::new(status, problem.code, problem.detail))
        }
        (401, _) => Err(misconfigured(
            "the authority does not accept this service's client id and secret",
        )),
        _ => Err(misconfigured(&format!(
            "the authority answered with status {status}"
        ))),
    }
}

fn unavailable(cause: String) -> Refusal {
    tracing::warn!(cause, "the authority did not answer");
    Refusal::unavailable()
}

/// A configuration error. It is not an outage, so the outage grace does not apply.
fn misconfigured(cause: &str) -> Refusal {
    tracing::error!(cause, "the guard is not set up rightly");
    Refusal::internal(cause)
}
