//! The authority's HTTP API, as far as a resource server needs it.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use http::StatusCode;
use reqwest::{Certificate, RequestBuilder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Error, Refusal};

const DISCOVERY_LIFETIME: Duration = Duration::from_secs(60);

pub struct Client {
    http: reqwest::Client,
    url: String,
    credentials: Option<(String, String)>,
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
        // Neither a proxy from the environment nor a redirect may be handed our secret.
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let builder = builder
            .timeout(timeout)
            .pool_idle_timeout(Duration::from_secs(50));
        let builder = match roots.map(|pem| Certificate::from_pem_bundle(pem.as_bytes())) {
            Some(Ok(roots)) if !roots.is_empty() => builder.tls_certs_only(roots),
            Some(_) => {
                return Err(Error(
                    "the root certificates hold no PEM certificate".into(),
                ));
            }
            // The system's roots are slow to load, and a small container has none.
            None if url.starts_with("http:") => builder.tls_certs_only([]),
            None => builder,
        };
        let http = builder
            .build()
            .map_err(|error| Error(format!("cannot set up TLS: {}", causes(&error))))?;
        Ok(Self {
            http,
            url,
            credentials,
            discovery: RwLock::default(),
        })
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
        send(self.http.get(format!("{}{path}", self.url))).await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        send(self.authenticated(self.http.get(format!("{}{path}", self.url)))?).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Refusal> {
        send(self.authenticated(self.http.post(format!("{}{path}", self.url)).json(body))?).await
    }

    fn authenticated(&self, request: RequestBuilder) -> Result<RequestBuilder, Refusal> {
        let (id, secret) = self
            .credentials
            .as_ref()
            .ok_or_else(|| misconfigured("this guard has no client id and secret"))?;
        Ok(request.basic_auth(id, Some(secret)))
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

async fn send<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Refusal> {
    let away = |cause: String| {
        tracing::warn!(cause, "the authority did not answer");
        Refusal::unavailable()
    };
    let response = request.send().await.map_err(|error| away(causes(&error)))?;
    let status = response.status();
    let bytes = response
        .bytes()
        .await
        .map_err(|error| away(causes(&error)))?;
    if status == StatusCode::OK {
        return serde_json::from_slice(&bytes).map_err(|_| {
            misconfigured("the authority's URL leads to something that is not an attp authority")
        });
    }
    match (status.as_u16(), serde_json::from_slice::<Problem>(&bytes)) {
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

/// Not an outage, so no grace applies to it.
fn misconfigured(cause: &str) -> Refusal {
    tracing::error!(cause, "the guard is not set up rightly");
    Refusal::internal(cause)
}
