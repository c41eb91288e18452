//! The connection to the service behind the gateway.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::BodyExt;

use super::json::folded;
use super::path::Path;
use crate::guard::Refusal;
use crate::guard::client::causes;
use crate::guard::transport::{HttpTransport, HttpVersions, SendProgress, TlsRoots};
use crate::text::printable;

pub const UPSTREAM_FAILED: &str = "ATTP-UPSTREAM-FAILED";
/// The least that RFC 9113 section 6.5.2 advises a server to allow. Past a server's limit a call
/// would wait for another to end, and a stream may never.
const STREAMS_PER_CONNECTION: usize = 100;

#[derive(Clone, Debug, Default)]
pub struct Upstream {
    /// Scheme, host and port.
    pub origin: String,
    pub path: Path,
    /// Sent with every call, before the caller's own.
    pub query: Option<String>,
    /// The gateway's own `Authorization` header.
    pub authorization: Option<HeaderValue>,
    /// For a protocol's one endpoint: the service has redirected it to its twin with or without a
    /// last slash. Calls go there from then on, or the redirect would come back for ever.
    pub prefers_twin: Option<Arc<AtomicBool>>,
}

pub struct Connector {
    transport: HttpTransport,
    /// For HTTP/2: a transport for each connection. Each open stream holds a clone of its own.
    lanes: Option<Mutex<Vec<Arc<HttpTransport>>>>,
}

impl Upstream {
    /// `path` below the upstream's own.
    pub fn below(&self, path: &Path) -> Self {
        Self {
            path: Path {
                segments: [self.path.trimmed(), &path.segments].concat(),
            },
            prefers_twin: None,
            ..self.clone()
        }
    }

    pub fn uri(&self, query: Option<&str>) -> Result<Uri, Refusal> {
        let mut uri = format!("{}{}", self.origin, self.path);
        if self
            .prefers_twin
            .as_ref()
            .is_some_and(|it| it.load(Ordering::Relaxed))
        {
            uri = uri
                .strip_suffix('/')
                .map_or_else(|| format!("{uri}/"), str::to_owned);
        }
        for (mark, query) in ['?', '&']
            .into_iter()
            .zip(self.query.as_deref().into_iter().chain(query))
        {
            uri.push(mark);
            uri.push_str(query);
        }
        uri.parse()
            .map_err(|_| Refusal::invalid("the path is too long to be forwarded"))
    }

    /// A caller may not replace a parameter that the owner has set.
    pub fn check_query(&self, query: Option<&str>) -> Result<(), Refusal> {
        let (Some(_), Some(query)) = (&self.query, query) else {
            return Ok(());
        };
        match parameter_names(query.as_bytes()).find(|name| self.sets(name)) {
            Some(name) => Err(Refusal::invalid(format!(
                "the query may not have `{}`, which the gateway sets",
                printable(&name, 100)
            ))),
            None => Ok(()),
        }
    }

    pub fn sets(&self, parameter: &str) -> bool {
        let stem = |name: &str| folded(name.split('[').next().unwrap_or_default());
        let own = self.query.as_deref().unwrap_or_default();
        parameter_names(own.as_bytes()).any(|name| stem(&name) == stem(parameter))
    }
}

impl Connector {
    /// `roots`, in PEM, stand in for the system's, which are loaded only if `tls` is needed. A
    /// connection that has been `idle` for so long is not used again.
    pub fn new(
        http2: bool,
        tls: bool,
        roots: Option<&str>,
        idle: Duration,
    ) -> Result<Self, String> {
        let (roots, damaged) = match roots {
            Some(text) => TlsRoots::from_pem(text).ok_or("holds no PEM certificate")?,
            None => (TlsRoots::system_if(tls), 0),
        };
        if damaged > 0 {
            tracing::warn!(
                damaged,
                "some of the upstream's CAs are damaged, and are left out"
            );
        }
        let versions = match http2 {
            true => HttpVersions::Http2,
            false => HttpVersions::Http1,
        };
        let transport = HttpTransport::new(roots, versions, idle).map_err(|error| {
            format!("is needed, since the system's CAs cannot be loaded: {error}")
        })?;
        Ok(Self {
            transport,
            lanes: http2.then(Mutex::default),
        })
    }

    /// After an error, `progress` says whether the request may have arrived.
    pub async fn send(
        &self,
        request: Request<Body>,
        progress: &SendProgress,
    ) -> Result<Response<Body>, Refusal> {
        let lane = self.lane();
        let transport = lane.as_deref().unwrap_or(&self.transport);
        let response = transport.send(request, progress).await.map_err(|cause| {
            tracing::warn!(cause = causes(&*cause), "the upstream did not answer");
            bad_gateway("the service behind the gateway broke off")
        })?;
        Ok(response.map(|body| match lane {
            None => Body::new(body),
            Some(lane) => Body::new(body.map_frame(move |frame| {
                let _in_use = &lane;
                frame
            })),
        }))
    }

    fn lane(&self) -> Option<Arc<HttpTransport>> {
        let mut lanes = self
            .lanes
            .as_ref()?
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let has_room =
            |lane: &&Arc<HttpTransport>| Arc::strong_count(lane) <= STREAMS_PER_CONNECTION;
        let found = lanes.iter().find(has_room).cloned();
        Some(found.unwrap_or_else(|| {
            lanes
                .push_mut(Arc::new(self.transport.with_new_pool()))
                .clone()
        }))
    }
}

pub fn bad_gateway(reason: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, UPSTREAM_FAILED, reason)
}

/// Of a query or a form. Some servers also split at a semicolon.
pub fn parameter_names(encoded: &[u8]) -> impl Iterator<Item = String> {
    let pairs = encoded
        .split(|byte| *byte == b';')
        .flat_map(form_urlencoded::parse);
    pairs.map(|(name, _)| name.into_owned())
}
