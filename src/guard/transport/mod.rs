//! The HTTP client that the guard uses to call an authority, and the gateway to call its upstream.
//!
//! It reports whether any byte of a request may have been written, which decides whether a
//! payment may have run. It follows no redirect and uses no proxy, because either would pass the
//! request's credentials to another host.

mod pool;
mod progress;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::uri::Scheme;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::{HttpConnector, capture_connection};
use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tower::BoxError;

use crate::crypto::pem;
use pool::Http1Pool;
pub use progress::SendProgress;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Keep-alive probes stop a firewall from dropping an idle connection.
const TCP_KEEP_ALIVE: Duration = Duration::from_secs(15);

pub struct HttpTransport {
    /// For HTTP/1 without TLS, which is usual for a server on the same host or network.
    plain_pool: Option<Http1Pool>,
    /// For TLS and HTTP/2, and for every request if there is no `plain_pool`.
    client: Client<HttpsConnector<HttpConnector>, Body>,
    /// What `client` was built from, kept for [`Self::with_new_pool`].
    client_parts: (Builder, HttpsConnector<HttpConnector>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum HttpVersions {
    Http1,
    Http2,
    /// HTTP/2 if the server selects it in the TLS handshake (ALPN), otherwise HTTP/1.
    Negotiated,
}

/// The certificate authorities that are trusted to sign a server's certificate.
pub enum TlsRoots {
    /// The operating system's roots.
    System,
    Only(RootCertStore),
}

impl HttpTransport {
    /// A connection that has been idle for `idle_timeout` is not reused. Zero disables reuse.
    pub fn new(
        roots: TlsRoots,
        versions: HttpVersions,
        idle_timeout: Duration,
    ) -> Result<Self, rustls::Error> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| Arc::new(aws_lc_rs::default_provider()));
        let tls = ClientConfig::builder_with_provider(provider);
        let tls = tls.with_safe_default_protocol_versions()?;
        let tls = match roots {
            TlsRoots::System => tls.with_platform_verifier()?,
            TlsRoots::Only(store) => tls.with_root_certificates(store),
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(TCP_KEEP_ALIVE));
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let plain_pool =
            (versions != HttpVersions::Http2).then(|| Http1Pool::new(tcp.clone(), idle_timeout));
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_no_client_auth())
            .https_or_http();
        let connector = match versions {
            HttpVersions::Http1 => https.enable_http1().wrap_connector(tcp),
            HttpVersions::Http2 => https.enable_http2().wrap_connector(tcp),
            HttpVersions::Negotiated => https.enable_all_versions().wrap_connector(tcp),
        };
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .http2_only(versions == HttpVersions::Http2)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(idle_timeout)
            .pool_max_idle_per_host(if idle_timeout.is_zero() {
                0
            } else {
                usize::MAX
            });
        Ok(Self {
            plain_pool,
            client: builder.build(connector.clone()),
            client_parts: (builder, connector),
        })
    }

    /// A transport with the same settings that shares no connection with this one.
    pub fn with_new_pool(&self) -> Self {
        let (builder, connector) = &self.client_parts;
        Self {
            plain_pool: None,
            client: builder.build(connector.clone()),
            client_parts: self.client_parts.clone(),
        }
    }

    /// Sends a request with an absolute URI. It is retried on another connection only if no byte
    /// of it was written to the first.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        progress: &SendProgress,
    ) -> Result<Response<Incoming>, BoxError> {
        if let Some(pool) = &self.plain_pool
            && request.uri().scheme() == Some(&Scheme::HTTP)
        {
            return pool.send(request, progress).await;
        }
        progress.track_connection(capture_connection(&mut request));
        let result = self.client.request(request).await;
        match &result {
            Err(error) if error.is_connect() => progress.reset(),
            _ => progress.mark_written(),
        }
        Ok(result?)
    }
}

impl TlsRoots {
    /// The system's roots if `tls` is set, otherwise none. They are slow to load and a minimal
    /// container has none, so a plain HTTP client must not depend on them.
    pub fn system_if(tls: bool) -> Self {
        match tls {
            true => Self::System,
            false => Self::Only(RootCertStore::empty()),
        }
    }

    /// The valid certificates in a PEM bundle, and the number that could not be parsed.
    /// `None` if there is no valid one.
    pub fn from_pem(text: &str) -> Option<(Self, usize)> {
        let mut store = RootCertStore::empty();
        let found = pem::decode_all("CERTIFICATE", text).map(CertificateDer::from);
        let (valid, _) = store.add_parsable_certificates(found);
        let total = text.matches("-----BEGIN CERTIFICATE-----").count();
        (valid > 0).then(|| (Self::Only(store), total.saturating_sub(valid)))
    }
}
