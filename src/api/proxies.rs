//! The caller's address and client certificate, as seen through any trusted proxies.

use std::net::IpAddr;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::App;
use crate::error::Error;
use crate::identity::{CertificateChain, IdentityError, forwarded_certificate};
use crate::server::{ClientCertificateSource, TrustedProxies};

/// Extracts the caller's IP address.
pub struct CallerAddress(pub IpAddr);

impl FromRequestParts<App> for CallerAddress {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Error> {
        let address = app.0.proxies.caller_address(parts);
        address
            .map(Self)
            .ok_or_else(|| Error::internal("the request has no peer"))
    }
}

/// The certificate whose key the caller proved, to us or to a trusted proxy.
pub fn client_certificate(
    proxies: &TrustedProxies,
    request: &Parts,
) -> Result<Option<CertificateChain>, IdentityError> {
    match proxies.certificate_source(request) {
        ClientCertificateSource::Handshake(chain) => CertificateChain::new(chain.iter().cloned()),
        ClientCertificateSource::Header(name) => forwarded_certificate(&request.headers, name),
    }
}
