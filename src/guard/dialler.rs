//! Opens connections, with TLS where the URL asks for it. It never uses a proxy, which would be
//! handed our secrets.

use std::sync::Arc;
use std::time::Duration;

use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

use crate::crypto::pem;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// So that a firewall does not forget an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub type Dialler = HttpsConnector<HttpConnector>;

#[derive(Debug)]
pub enum Unfit {
    NoCertificate,
    NoSystemRoots(rustls::Error),
}

/// `roots`, in PEM, stand in for the system's. Those are slow to load and a small container has
/// none, so they are loaded only if `tls` is needed.
pub fn new(tls: bool, roots: Option<&str>, http2: bool) -> Result<Dialler, Unfit> {
    let provider = rustls::crypto::CryptoProvider::get_default().cloned();
    let provider =
        provider.unwrap_or_else(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(Unfit::NoSystemRoots)?;
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(
        pem::decode_all("CERTIFICATE", roots.unwrap_or_default()).map(CertificateDer::from),
    );
    let builder = match roots {
        Some(_) if store.is_empty() => return Err(Unfit::NoCertificate),
        None if tls => builder
            .with_platform_verifier()
            .map_err(Unfit::NoSystemRoots)?,
        _ => builder.with_root_certificates(store),
    };
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEP_ALIVE));
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let https = HttpsConnectorBuilder::new()
        .with_tls_config(builder.with_no_client_auth())
        .https_or_http();
    Ok(match http2 {
        true => https.enable_http2().wrap_connector(tcp),
        false => https.enable_http1().wrap_connector(tcp),
    })
}
