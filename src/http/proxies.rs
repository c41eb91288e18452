//! What is believed of the proxies in front of us.

use std::net::IpAddr;

use axum::http::HeaderName;
use axum::http::request::Parts;
use ipnet::IpNet;

use super::listener::Peer;
use crate::identity::{Chain, IdentityError, forwarded_certificate};

const FORWARDED_FOR: &str = "x-forwarded-for";

#[derive(Clone, Debug, Default)]
pub struct Proxies {
    pub trusted: Vec<IpNet>,
    /// There is no default: a proxy overwrites the one header that it knows, and passes on any
    /// other that a client makes up.
    pub certificate_header: Option<HeaderName>,
}

impl Proxies {
    /// The certificate whose key the caller proved, to us or to a trusted proxy.
    pub(super) fn client_certificate(
        &self,
        request: &Parts,
    ) -> Result<Option<Chain>, IdentityError> {
        let Some(peer) = request.extensions.get::<Peer>() else {
            return Ok(None);
        };
        // A proxy's own certificate must not become the identity of all who come through it.
        match (self.trusts(peer.address.ip()), &self.certificate_header) {
            (true, Some(name)) => forwarded_certificate(&request.headers, name),
            (true, None) if request.headers.contains_key(FORWARDED_FOR) => Ok(None),
            _ => Chain::new(
                peer.certificates
                    .iter()
                    .flat_map(|chain| chain.iter().cloned()),
            ),
        }
    }

    fn trusts(&self, address: IpAddr) -> bool {
        // A listener on [::] sees IPv4 peers as ::ffff:a.b.c.d.
        self.trusted
            .iter()
            .any(|network| network.contains(&address.to_canonical()))
    }
}
