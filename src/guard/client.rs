//! The authority's HTTP API, as far as a resource server needs it.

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

const DISCOVERY_LIFETIME: Duration = Duration::from_secs(60);
/// Below the minute after which a proxy before the authority may close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);

pub struct Client {
    transport: HttpTransport,
    timeout: Duration,
    url: String,
    authorization: Option<HeaderValue>,
    discovery: RwLock<Option<(Instant, Arc<Discovery>)>>,
}

/// `/.well-known/attp-trust`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Discovery {
    pub issuer: String,
    pub base_currency: String,
    /// The digits of the minor unit of each currency that the authority takes.
    pub currency_decimals: BTreeMap<String, u8>,
}

#[derive(Deserialize)]
struct Problem {
    detail: String,
    code: String,
}

impl Client {
    pub(super) fn new(
        url: String,
        credentials: Option<(String, String)>,
        roots: Option<&str>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let unfit = |fault: &str| Err(Error(format!("the root certificates hold {fault}")));
        let roots = match roots.map(TlsRoots::from_pem) {
            None => TlsRoots::system_if(url.starts_with("https:")),
            Some(Some((roots, 0))) => roots,
            Some(Some(_)) => return unfit("a damaged certificate"),
            Some(None) => return unfit("no PEM certificate"),
        };
        let transport = HttpTransport::new(roots, HttpVersions::Negotiated, IDLE_TIMEOUT)
            .map_err(|error| Error(format!("cannot set up TLS: {}", causes(&error))))?;
        Ok(Self {
            transport,
            timeout,
            url,
            authorization: credentials.and_then(|(id, secret)| basic(&id, &secret)),
            discovery: RwLock::default(),
        })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The last copy serves for as long as no newer one can be had.
    pub async fn discovery(&self) -> Result<Arc<Discovery>, Refusal> {
        let known = self
            .discovery
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let keep = |document: &Arc<Discovery>| {
            *self
                .discovery
                .write()
                .unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), document.clone()));
        };
        match &known {
            Some((at, document)) if at.elapsed() < DISCOVERY_LIFETIME => {
                return Ok(document.clone());
            }
            // So that only this request waits for the new one.
            Some((_, document)) => keep(document),
            None => {}
        }
        match self
            .get_public("/.well-known/attp-trust")
            .await
            .map(Arc::new)
        {
            Ok(document) => {
                keep(&document);
                Ok(document)
            }
            Err(refusal) => known.map(|(_, document)| document).ok_or(refusal),
        }
    }

    pub(super) async fn get_public<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        let request = Request::get(self.at(path));
        self.send(request, Body::empty(), &SendProgress::default())
            .await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        let request = self.authenticated(Request::get(self.at(path)))?;
        self.send(request, Body::empty(), &SendProgress::default())
            .await
    }

    /// What the authority knows of this client. `None` if it answers that the id or secret is wrong.
    pub async fn own_entry<T: DeserializeOwned>(&self) -> Result<Option<T>, Refusal> {
        let request = self.authenticated(Request::get(self.at("/v1/client")))?;
        let (status, bytes) = self
            .exchange(request, Body::empty(), &SendProgress::default())
            .await?;
        match status {
            StatusCode::UNAUTHORIZED => Ok(None),
            _ => read(status, &bytes).map(Some),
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

    /// Afterwards, or if this future is dropped, `progress` says whether the request may have had an
    /// effect that no answer told of.
    pub(super) async fn post_tracked<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
        progress: &SendProgress,
    ) -> Result<T, Refusal> {
        let mut json = Vec::with_capacity(2_048);
        serde_json::to_writer(&mut json, body).map_err(|error| misconfigured(&causes(&error)))?;
        let request = Request::post(self.at(path))
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        self.send(self.authenticated(request)?, json.into(), progress)
            .await
    }

    fn at(&self, path: &str) -> String {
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
        let (status, bytes) = self.exchange(request, body, progress).await?;
        let answer = read(status, &bytes);
        let is_shed =
            || serde_json::from_slice::<Problem>(&bytes).is_ok_and(|it| it.code == OVERLOADED);
        // A proxy's 408 or 499 may come after it has passed the request on.
        let is_refused = status.is_client_error() && !matches!(status.as_u16(), 408 | 499);
        if answer.is_ok() || is_refused || is_shed() {
            progress.reset();
        }
        answer
    }

    async fn exchange(
        &self,
        request: request::Builder,
        body: Body,
        progress: &SendProgress,
    ) -> Result<(StatusCode, Bytes), Refusal> {
        let exchange = async {
            let sent = self.transport.send(request.body(body)?, progress).await;
            let (head, body) = sent?.into_parts();
            Ok::<_, BoxError>((head.status, body.collect().await?.to_bytes()))
        };
        let answer = tokio::time::timeout(self.timeout, exchange).await;
        let answer = answer.map_err(|_| away("no answer in time".into()))?;
        answer.map_err(|error| away(causes(&*error)))
    }
}

/// An error with what lies beneath it, which is where HTTP libraries name the cause.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

fn basic(id: &str, secret: &str) -> Option<HeaderValue> {
    let encoded = STANDARD.encode(format!("{id}:{secret}"));
    let mut header = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    header.set_sensitive(true);
    Some(header)
}

fn read<T: DeserializeOwned>(status: StatusCode, bytes: &[u8]) -> Result<T, Refusal> {
    if status == StatusCode::OK {
        return serde_json::from_slice(bytes).map_err(|_| {
            misconfigured("the authority's URL leads to something that is not an attp authority")
        });
    }
    match (status.as_u16(), serde_json::from_slice::<Problem>(bytes)) {
        (500.., _) => Err(away(format!("status {status}"))),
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

fn away(cause: String) -> Refusal {
    tracing::warn!(cause, "the authority did not answer");
    Refusal::unavailable()
}

/// Not an outage, so no grace applies to it.
fn misconfigured(cause: &str) -> Refusal {
    tracing::error!(cause, "the guard is not set up rightly");
    Refusal::internal(cause)
}
