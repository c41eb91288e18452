//! Trusted reverse proxies: whose forwarding headers count, and what they say about the caller.

use std::net::{IpAddr, SocketAddr};

use http::request::Parts;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;

use super::connection::PeerInfo;

const FORWARDED_FOR: &str = "x-forwarded-for";

#[derive(Clone, Debug, Default)]
pub struct TrustedProxies {
    pub networks: Vec<IpNet>,
    /// The header in which the proxies forward a client certificate. There is no default: a proxy
    /// overwrites only the header that it is configured for, so a client could forge any other.
    pub certificate_header: Option<HeaderName>,
}

/// Where to find the certificate whose key the caller proved, to us or to a trusted proxy.
pub enum ClientCertificateSource<'a> {
    /// The chain from our own TLS handshake, leaf first. Empty if there is no certificate to use.
    Handshake(&'a [CertificateDer<'static>]),
    /// This header, if it is present. The request came from a trusted proxy.
    Header(&'a HeaderName),
}

impl TrustedProxies {
    pub fn certificate_source<'a>(&'a self, request: &'a Parts) -> ClientCertificateSource<'a> {
        use ClientCertificateSource::{Handshake, Header};
        let Some(peer) = request.extensions.get::<PeerInfo>() else {
            return Handshake(&[]);
        };
        match (self.trusts(peer.address.ip()), &self.certificate_header) {
            (true, Some(name)) => Header(name),
            // A proxy's own certificate must not become the identity of every caller behind it.
            (true, None) => Handshake(&[]),
            (false, _) => Handshake(peer.certificates.as_deref().unwrap_or_default()),
        }
    }

    /// The caller's IP address, from `X-Forwarded-For` if the peer is a trusted proxy.
    pub fn caller_address(&self, request: &Parts) -> Option<IpAddr> {
        let peer = request.extensions.get::<PeerInfo>()?;
        Some(self.first_untrusted_hop(peer.address.ip(), &request.headers))
    }

    /// Walks `X-Forwarded-For` from right to left. Each proxy appends the address of its own peer,
    /// so anything left of the first untrusted address could have been forged.
    fn first_untrusted_hop(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let mut hops = lines
            .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
            .map(parse_hop);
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
        self.networks
            .iter()
            .any(|network| network.contains(&address.to_canonical()))
    }
}

/// Parses one entry of `X-Forwarded-For`. Some proxies add a port to the address.
fn parse_hop(text: &[u8]) -> Option<IpAddr> {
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
        let proxies = TrustedProxies {
            networks: vec!["10.0.0.0/8".parse().unwrap()],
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
                    .first_untrusted_hop(peer.parse().unwrap(), &headers.collect())
                    .to_string(),
                caller
            );
        }
    }
}
