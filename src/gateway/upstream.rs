//! The connection to the service behind the gateway.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

use super::path::Path;
use crate::crypto::pem;
use crate::guard::Refusal;
use crate::guard::client::causes;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 5 s after which Node and uvicorn close an idle connection. A call that is sent on a
/// closing one cannot be tried again, since it may have arrived.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, Default)]
pub struct Upstream {
    /// Scheme, host and port.
    pub origin: String,
    pub path: Path,
    /// The gateway's own `Authorization` header.
    pub authorization: Option<HeaderValue>,
}

pub struct Connector(Client<HttpsConnector<HttpConnector>, Body>);

pub struct Failure {
    pub refusal: Refusal,
    /// False only if it is certain that nothing was sent.
    pub may_have_arrived: bool,
}

impl Upstream {
    /// `path` below the upstream's own.
    pub fn below(&self, path: &Path) -> Self {
        Self {
            path: Path {
                segments: [self.path.trimmed(), &path.segments].concat(),
            },
            ..self.clone()
        }
    }

    pub fn uri(&self, query: Option<&str>) -> Result<Uri, Refusal> {
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        let uri = format!("{}{}{query}", self.origin, self.path).parse();
        uri.map_err(|_| Refusal::invalid("the path is too long to be forwarded"))
    }
}

impl Connector {
    /// `roots`, in PEM, stand in for the system's, which are loaded only if `tls` is needed.
    pub fn new(http2: bool, tls: bool, roots: Option<&str>) -> Result<Self, String> {
        let builder = ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ));
        let builder = builder
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(
            pem::decode_all("CERTIFICATE", roots.unwrap_or_default()).map(CertificateDer::from),
        );
        let builder = match roots {
            Some(_) if store.is_empty() => return Err("holds no PEM certificate".into()),
            None if tls => builder.with_platform_verifier().map_err(|error| {
                format!("is needed, since the system's CAs cannot be loaded: {error}")
            })?,
            _ => builder.with_root_certificates(store),
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(builder.with_no_client_auth())
            .https_or_http();
        let connector = if http2 {
            https.enable_http2().wrap_connector(tcp)
        } else {
            https.enable_http1().wrap_connector(tcp)
        };
        let mut client = Client::builder(TokioExecutor::new());
        client
            .http2_only(http2)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT);
        Ok(Self(client.build(connector)))
    }

    pub async fn send(&self, request: Request<Body>) -> Result<Response<Body>, Failure> {
        let response = self.0.request(request).await.map_err(|error| {
            tracing::warn!(cause = causes(&error), "the upstream did not answer");
            let may_have_arrived = !error.is_connect();
            let reason = match may_have_arrived {
                true => {
                    "the service behind the gateway broke off; the call may have been carried out"
                }
                false => {
                    "the service behind the gateway cannot be reached; the call was not carried out"
                }
            };
            Failure {
                refusal: bad_gateway(reason),
                may_have_arrived,
            }
        })?;
        Ok(response.map(Body::new))
    }
}

pub fn bad_gateway(reason: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, "ATTP-UPSTREAM-FAILED", reason)
}
