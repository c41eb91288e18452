//! Carries requests to an authority or an upstream. It follows no redirect and uses no proxy,
//! either of which would be handed our secrets.

mod pool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::uri::Scheme;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tower::BoxError;

use crate::crypto::pem;
use pool::Pool;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// So that a firewall does not forget an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub struct Transport {
    /// For HTTP/1 without TLS, the usual way to a neighbour.
    plain: Option<Pool>,
    others: Client<HttpsConnector<HttpConnector>, Body>,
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

#[derive(Debug)]
pub struct Failure {
    pub cause: BoxError,
    /// False only if it is certain that nothing was sent.
    pub may_have_arrived: bool,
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
        let others = Client::builder(TokioExecutor::new())
            .http2_only(versions == Versions::Http2)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(keep)
            .build(connector);
        Ok(Self { plain, others })
    }

    /// Sends a request with an absolute URI, at most once.
    pub async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, Failure> {
        if let Some(pool) = &self.plain
            && request.uri().scheme() == Some(&Scheme::HTTP)
        {
            return pool.send(request).await;
        }
        self.others.request(request).await.map_err(|error| Failure {
            may_have_arrived: !error.is_connect(),
            cause: error.into(),
        })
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
