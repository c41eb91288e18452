//! The connection to the service behind the gateway.

use std::time::Duration;

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode, Uri};

use super::path::Path;
use crate::guard::Refusal;
use crate::guard::client::causes;
use crate::guard::transport::{self, Roots, Transport, Versions};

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

pub struct Connector(Transport);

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
        let (roots, damaged) = match roots {
            Some(text) => Roots::from_pem(text).ok_or("holds no PEM certificate")?,
            None => (Roots::system_if(tls), 0),
        };
        if damaged > 0 {
            tracing::warn!(
                damaged,
                "some of the upstream's CAs are damaged, and are left out"
            );
        }
        let versions = match http2 {
            true => Versions::Http2,
            false => Versions::Http1,
        };
        Transport::new(roots, versions, IDLE_TIMEOUT)
            .map(Self)
            .map_err(|error| format!("is needed, since the system's CAs cannot be loaded: {error}"))
    }

    pub async fn send(&self, request: Request<Body>) -> Result<Response<Body>, Failure> {
        let response = self.0.send(request).await.map_err(|failure| {
            let transport::Failure {
                cause,
                may_have_arrived,
            } = failure;
            tracing::warn!(cause = causes(&*cause), "the upstream did not answer");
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
