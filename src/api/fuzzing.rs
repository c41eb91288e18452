//! Fuzz checks for the parsers of request headers. See `crate::fuzzing`.

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::access::{self, RouteTable, RouteTarget};
use super::proxies::client_certificate;
use crate::authority::callers::principal_of_api_key;
use crate::crypto::{base64url, pem};
use crate::identity::CertificateChain;
use crate::server::{PeerInfo, RequestIdGenerator, TrustedProxies};

const TRUSTED_PROXY: [u8; 4] = [10, 0, 0, 1];
const UNTRUSTED_PEER: [u8; 4] = [192, 0, 2, 1];
const ENVOY_HEADER: &str = "x-forwarded-client-cert";

static ROUTE_TABLE: LazyLock<RouteTable> = LazyLock::new(RouteTable::new);

/// Checks the parsing of a request's route, credentials, cookies, request id and proxy headers.
pub fn headers(bytes: &[u8]) {
    let Some((parts, _)) = crate::fuzzing::parse_request(bytes) else {
        return;
    };
    let (route, path) = (
        ROUTE_TABLE.find(&parts.method, parts.uri.path()),
        parts.uri.path(),
    );
    if let RouteTarget::Api(_) = route.target {
        let (pattern, segments) = (route.label.split('/'), path.split('/'));
        assert_eq!(pattern.clone().count(), segments.clone().count());
        assert!(pattern.zip(segments).all(|(a, b)| a == b || a == "{id}"));
    }

    let id = RequestIdGenerator::new().id_for(&parts.headers);
    assert!(id.len() <= 200 && id.to_str().is_ok_and(|id| !id.contains(char::is_control)));
    if let Some(key) = access::bearer_token(&parts.headers)
        && let Some(principal) = principal_of_api_key(key)
    {
        assert!(key.starts_with(&format!("attp_{}.", base64url(principal.as_str()))));
    }
    if let Some(value) = crate::console::SESSION.find("", &parts.headers) {
        let mut lines = parts.headers.get_all("cookie").iter();
        let pair = format!("attp_session={value}");
        assert!(!value.is_empty() && !value.contains(';'));
        assert!(lines.any(|line| String::from_utf8_lossy(line.as_bytes()).contains(&pair)));
    }

    check_forwarded_headers(parts);
}

/// Checks that only what a trusted proxy appended to the forwarding headers is believed, whatever
/// the caller put in them.
fn check_forwarded_headers(mut parts: Parts) {
    let identify_caller = |parts: &mut Parts, peer: [u8; 4], header| {
        let proxies = TrustedProxies {
            networks: vec![IpNet::from(IpAddr::from(TRUSTED_PROXY))],
            certificate_header: Some(HeaderName::from_static(header)),
        };
        parts.extensions.insert(PeerInfo {
            address: SocketAddr::from((peer, 1)),
            certificates: None,
        });
        (
            proxies.caller_address(parts),
            client_certificate(&proxies, parts).ok(),
        )
    };
    for header in [ENVOY_HEADER, "client-cert", "x-ssl-client-cert"] {
        identify_caller(&mut parts, TRUSTED_PROXY, header);
        let expected = (Some(UNTRUSTED_PEER.into()), Some(None));
        assert_eq!(
            identify_caller(&mut parts, UNTRUSTED_PEER, header),
            expected
        );
    }

    let pem = pem::encode("CERTIFICATE", b"seen");
    let element = format!(
        "Hash=0;Cert=\"{}\"",
        utf8_percent_encode(&pem, NON_ALPHANUMERIC)
    );
    let mut append = |name, added: &str| {
        let sent = parts.headers.get(name).map(HeaderValue::as_bytes);
        let line = sent
            .into_iter()
            .chain([added.as_bytes()])
            .collect::<Vec<_>>();
        if let Ok(line) = HeaderValue::from_bytes(&line.join(&b',')) {
            parts.headers.insert(name, line);
        }
    };
    append("x-forwarded-for", "192.0.2.1");
    append(ENVOY_HEADER, &element);
    let (address, chain) = identify_caller(&mut parts, TRUSTED_PROXY, ENVOY_HEADER);
    assert_eq!(address, Some(UNTRUSTED_PEER.into()));
    assert!(chain.is_none() || chain == CertificateChain::new([b"seen".to_vec().into()]).ok());
}
