//! What is believed of the proxies in front of us.

use std::net::{IpAddr, SocketAddr};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::App;
use super::listener::Peer;
use crate::error::Error;
use crate::identity::{Chain, IdentityError, forwarded_certificate};

const FORWARDED_FOR: &str = "x-forwarded-for";

#[derive(Clone, Debug, Default)]
pub struct Proxies {
    pub trusted: Vec<IpNet>,
    /// There is no default: a proxy overwrites the one header that it knows, and passes on any
    /// other that a client makes up.
    pub certificate_header: Option<HeaderName>,
}

/// Where a request came from, seen through the trusted proxies.
pub struct CallerAddress(pub IpAddr);

impl Proxies {
    /// The certificate whose key the caller proved, to us or to a trusted proxy.
    pub fn client_certificate(&self, request: &Parts) -> Result<Option<Chain>, IdentityError> {
        let Some(peer) = request.extensions.get::<Peer>() else {
            return Ok(None);
        };
        // A proxy's own certificate must not become the identity of all who come through it.
        match (self.trusts(peer.address.ip()), &self.certificate_header) {
            (true, Some(name)) => forwarded_certificate(&request.headers, name),
            (true, None) => Ok(None),
            _ => Chain::new(
                peer.certificates
                    .iter()
                    .flat_map(|chain| chain.iter().cloned()),
            ),
        }
    }

    pub fn caller_address(&self, request: &Parts) -> Option<IpAddr> {
        let peer = request.extensions.get::<Peer>()?;
        Some(self.caller(peer.address.ip(), &request.headers))
    }

    /// Each proxy appends the address that it saw, so the list is good only from its end back to
    /// the first address that is not a trusted proxy's.
    fn caller(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let mut hops = lines
            .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
            .map(hop);
        let mut caller = peer;
        while self.trusts(caller)
            && let Some(Some(earlier)) = hops.next()
        {
            caller = earlier;
        }
        caller.to_canonical()
    }

    fn trusts(&self, address: IpAddr) -> bool {
        // A listener on [::] sees IPv4 peers as ::ffff:a.b.c.d.
        self.trusted
            .iter()
            .any(|network| network.contains(&address.to_canonical()))
    }
}

impl FromRequestParts<App> for CallerAddress {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Error> {
        let address = app.0.proxies.caller_address(parts);
        address
            .map(Self)
            .ok_or_else(|| Error::internal("the request has no peer"))
    }
}

/// Some proxies add the port.
fn hop(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?.trim();
    text.parse()
        .or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip()))
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caller_is_the_last_address_that_a_trusted_proxy_saw() {
        let proxies = Proxies {
            trusted: vec!["10.0.0.0/8".parse().unwrap()],
            certificate_header: None,
        };
        for (peer, lines, caller) in [
            ("192.0.2.1", &["192.0.2.2"][..], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            (
                "::ffff:10.0.0.1",
                &["192.0.2.9, 192.0.2.2, 10.0.0.2"],
                "192.0.2.2",
            ),
            (
                "10.0.0.1",
                &["192.0.2.9", "[2001:db8::1]:4711"],
                "2001:db8::1",
            ),
            ("10.0.0.1", &["192.0.2.9, unknown"], "10.0.0.1"),
        ] {
            let headers = lines.iter().map(|line| {
                (
                    HeaderName::from_static(FORWARDED_FOR),
                    line.parse().unwrap(),
                )
            });
            assert_eq!(
                proxies
                    .caller(peer.parse().unwrap(), &headers.collect())
                    .to_string(),
                caller
            );
        }
    }
}
