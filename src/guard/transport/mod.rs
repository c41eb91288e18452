//! Carries requests to an authority or an upstream. It follows no redirect and uses no proxy,
//! either of which would be handed our secrets.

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
use pool::Pool;
pub use progress::Progress;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// So that a firewall does not forget an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub struct Transport {
    /// For HTTP/1 without TLS, the usual way to a neighbour.
    plain: Option<Pool>,
    others: Client<HttpsConnector<HttpConnector>, Body>,
    /// What `others` was built from.
    parts: (Builder, HttpsConnector<HttpConnector>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Http1,
    Http2,
    /// HTTP/2 where TLS offers it.
    Negotiated,
}

/// Whose word on a server's certificate counts.
pub enum Roots {
    /// They are slow to load and a small container has none, so only TLS asks for them.
    System,
    Only(RootCertStore),
}

impl Transport {
    /// A connection that has been idle for `keep` is not used again.
    pub fn new(roots: Roots, versions: Versions, keep: Duration) -> Result<Self, rustls::Error> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| Arc::new(aws_lc_rs::default_provider()));
        let tls = ClientConfig::builder_with_provider(provider);
        let tls = tls.with_safe_default_protocol_versions()?;
        let tls = match roots {
            Roots::System => tls.with_platform_verifier()?,
            Roots::Only(store) => tls.with_root_certificates(store),
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEP_ALIVE));
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let plain = (versions != Versions::Http2).then(|| Pool::new(tcp.clone(), keep));
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_no_client_auth())
            .https_or_http();
        let connector = match versions {
            Versions::Http1 => https.enable_http1().wrap_connector(tcp),
            Versions::Http2 => https.enable_http2().wrap_connector(tcp),
            Versions::Negotiated => https.enable_all_versions().wrap_connector(tcp),
        };
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .http2_only(versions == Versions::Http2)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(keep)
            .pool_max_idle_per_host(if keep.is_zero() { 0 } else { usize::MAX });
        Ok(Self {
            plain,
            others: builder.build(connector.clone()),
            parts: (builder, connector),
        })
    }

    /// One with the same settings and connections of its own.
    pub fn sibling(&self) -> Self {
        let (builder, connector) = &self.parts;
        Self {
            plain: None,
            others: builder.build(connector.clone()),
            parts: self.parts.clone(),
        }
    }

    /// Sends a request with an absolute URI. It moves to another connection only if no byte of it
    /// was written to the first.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        progress: &Progress,
    ) -> Result<Response<Incoming>, BoxError> {
        if let Some(pool) = &self.plain
            && request.uri().scheme() == Some(&Scheme::HTTP)
        {
            return pool.send(request, progress).await;
        }
        progress.follow(capture_connection(&mut request));
        let sent = self.others.request(request).await;
        match &sent {
            Err(error) if error.is_connect() => progress.reset(),
            _ => progress.mark_written(),
        }
        Ok(sent?)
    }
}

impl Roots {
    pub fn system_if(tls: bool) -> Self {
        match tls {
            true => Self::System,
            false => Self::Only(RootCertStore::empty()),
        }
    }

    /// With the number of certificates that are damaged. `None` if none is whole.
    pub fn from_pem(text: &str) -> Option<(Self, usize)> {
        let mut store = RootCertStore::empty();
        let found = pem::decode_all("CERTIFICATE", text).map(CertificateDer::from);
        let (whole, _) = store.add_parsable_certificates(found);
        let begun = text.matches("-----BEGIN CERTIFICATE-----").count();
        (whole > 0).then(|| (Self::Only(store), begun.saturating_sub(whole)))
    }
}
