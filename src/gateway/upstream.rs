//! The address of the upstream, the service behind the gateway, and the HTTP client that calls it.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::BodyExt;

use super::json::fold_name;
use super::path::UrlPath;
use crate::guard::Refusal;
use crate::guard::client::error_chain;
use crate::guard::transport::{HttpTransport, HttpVersions, SendProgress, TlsRoots};
use crate::text::printable;

pub const UPSTREAM_FAILED: &str = "ATTP-UPSTREAM-FAILED";
/// The lowest stream limit that RFC 9113 section 6.5.2 recommends for servers. Above a server's
/// limit, a call would wait for another to end, and a streaming call may never end.
const STREAMS_PER_CONNECTION: usize = 100;

#[derive(Clone, Debug, Default)]
pub struct Upstream {
    /// Scheme, host and port.
    pub origin: String,
    pub path: UrlPath,
    /// A query string that is sent with every call, before the caller's parameters.
    pub query: Option<String>,
    /// The gateway's own `Authorization` header.
    pub authorization: Option<HeaderValue>,
    /// For protocols with a single endpoint. True once the upstream has redirected `path` to the
    /// same path with the trailing slash added or removed. Later calls use that form, because the
    /// caller would otherwise be redirected in a loop.
    pub toggle_trailing_slash: Option<Arc<AtomicBool>>,
}

pub struct UpstreamClient {
    transport: HttpTransport,
    /// For HTTP/2: one transport per connection. Each open stream holds a clone of the `Arc`, so
    /// the reference count gives the number of streams.
    http2_connections: Option<Mutex<Vec<Arc<HttpTransport>>>>,
}

impl Upstream {
    /// This upstream, with `path` appended to its base path.
    pub fn join_path(&self, path: &UrlPath) -> Self {
        Self {
            path: UrlPath {
                segments: [self.path.trimmed(), &path.segments].concat(),
            },
            toggle_trailing_slash: None,
            ..self.clone()
        }
    }

    pub fn uri(&self, query: Option<&str>) -> Result<Uri, Refusal> {
        let mut uri = format!("{}{}", self.origin, self.path);
        if self
            .toggle_trailing_slash
            .as_ref()
            .is_some_and(|it| it.load(Ordering::Relaxed))
        {
            uri = uri
                .strip_suffix('/')
                .map_or_else(|| format!("{uri}/"), str::to_owned);
        }
        for (separator, query) in ['?', '&']
            .into_iter()
            .zip(self.query.as_deref().into_iter().chain(query))
        {
            uri.push(separator);
            uri.push_str(query);
        }
        uri.parse()
            .map_err(|_| Refusal::invalid("the path is too long to be forwarded"))
    }

    /// Refuses a query that would override a parameter of the configured upstream URL.
    pub fn check_query(&self, query: Option<&str>) -> Result<(), Refusal> {
        let (Some(_), Some(query)) = (&self.query, query) else {
            return Ok(());
        };
        match parameter_names(query.as_bytes()).find(|name| self.sets_parameter(name)) {
            Some(name) => Err(Refusal::invalid(format!(
                "the query may not have `{}`, which the gateway sets",
                printable(&name, 100)
            ))),
            None => Ok(()),
        }
    }

    pub fn sets_parameter(&self, parameter: &str) -> bool {
        let stem = |name: &str| fold_name(name.split('[').next().unwrap_or_default());
        let own = self.query.as_deref().unwrap_or_default();
        parameter_names(own.as_bytes()).any(|name| stem(&name) == stem(parameter))
    }
}

impl UpstreamClient {
    /// `roots` are PEM certificates that replace the system's CAs. The system's are loaded only if
    /// `tls` is true. A connection that has been unused for `idle` is not reused.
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
            http2_connections: http2.then(Mutex::default),
        })
    }

    /// After an error, `progress` says whether the request may have arrived.
    pub async fn send(
        &self,
        request: Request<Body>,
        progress: &SendProgress,
    ) -> Result<Response<Body>, Refusal> {
        let connection = self.http2_connection();
        let transport = connection.as_deref().unwrap_or(&self.transport);
        let response = transport.send(request, progress).await.map_err(|cause| {
            tracing::warn!(cause = error_chain(&*cause), "the upstream did not answer");
            bad_gateway("the service behind the gateway broke off")
        })?;
        Ok(response.map(|body| match connection {
            None => Body::new(body),
            Some(connection) => Body::new(body.map_frame(move |frame| {
                let _in_use = &connection;
                frame
            })),
        }))
    }

    /// For HTTP/2: a connection with room for another stream, which is added if there is none.
    fn http2_connection(&self) -> Option<Arc<HttpTransport>> {
        let mut http2_connections = self
            .http2_connections
            .as_ref()?
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let has_room = |connection: &&Arc<HttpTransport>| {
            Arc::strong_count(connection) <= STREAMS_PER_CONNECTION
        };
        let found = http2_connections.iter().find(has_room).cloned();
        Some(found.unwrap_or_else(|| {
            http2_connections
                .push_mut(Arc::new(self.transport.with_new_pool()))
                .clone()
        }))
    }
}

pub fn bad_gateway(reason: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, UPSTREAM_FAILED, reason)
}

/// The decoded pairs of a query or form. Also splits at semicolons, as some servers do.
pub fn parameters(encoded: &[u8]) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    encoded
        .split(|byte| *byte == b';')
        .flat_map(form_urlencoded::parse)
}

pub fn parameter_names(encoded: &[u8]) -> impl Iterator<Item = String> {
    parameters(encoded).map(|(name, _)| name.into_owned())
}
