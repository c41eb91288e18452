//! See `crate::fuzzing`.

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::access::{self, Table, Target};
use super::proxies::client_certificate;
use crate::authority::callers::principal_of_api_key;
use crate::crypto::{base64url, pem};
use crate::identity::CertificateChain;
use crate::server::{PeerInfo, RequestIdGenerator, TrustedProxies};

const PROXY: [u8; 4] = [10, 0, 0, 1];
const STRANGER: [u8; 4] = [192, 0, 2, 1];
const ENVOY: &str = "x-forwarded-client-cert";

static TABLE: LazyLock<Table> = LazyLock::new(Table::new);

/// A request to the authority: its route, credentials, cookies, id, and what proxies add.
pub fn headers(bytes: &[u8]) {
    let Some((head, _)) = crate::fuzzing::request(bytes) else {
        return;
    };
    let (route, path) = (TABLE.find(&head.method, head.uri.path()), head.uri.path());
    if let Target::Api(_) = route.target {
        let (wanted, given) = (route.label.split('/'), path.split('/'));
        assert_eq!(wanted.clone().count(), given.clone().count());
        assert!(wanted.zip(given).all(|(a, b)| a == b || a == "{id}"));
    }

    let id = RequestIdGenerator::new().id_for(&head.headers);
    assert!(id.len() <= 200 && id.to_str().is_ok_and(|id| !id.contains(char::is_control)));
    if let Some(key) = access::bearer(&head.headers)
        && let Some(principal) = principal_of_api_key(key)
    {
        assert!(key.starts_with(&format!("attp_{}.", base64url(principal.as_str()))));
    }
    if let Some(value) = crate::console::SESSION.find("", &head.headers) {
        let mut lines = head.headers.get_all("cookie").iter();
        let pair = format!("attp_session={value}");
        assert!(!value.is_empty() && !value.contains(';'));
        assert!(lines.any(|line| String::from_utf8_lossy(line.as_bytes()).contains(&pair)));
    }

    forwarded(head);
}

/// Whatever a client writes in these headers, only what a trusted proxy has added counts.
fn forwarded(mut head: Parts) {
    let read = |head: &mut Parts, from: [u8; 4], header| {
        let proxies = TrustedProxies {
            networks: vec![IpNet::from(IpAddr::from(PROXY))],
            certificate_header: Some(HeaderName::from_static(header)),
        };
        head.extensions.insert(PeerInfo {
            address: SocketAddr::from((from, 1)),
            certificates: None,
        });
        (
            proxies.caller_address(head),
            client_certificate(&proxies, head).ok(),
        )
    };
    for header in [ENVOY, "client-cert", "x-ssl-client-cert"] {
        read(&mut head, PROXY, header);
        let expected = (Some(STRANGER.into()), Some(None));
        assert_eq!(read(&mut head, STRANGER, header), expected);
    }

    let pem = pem::encode("CERTIFICATE", b"seen");
    let element = format!(
        "Hash=0;Cert=\"{}\"",
        utf8_percent_encode(&pem, NON_ALPHANUMERIC)
    );
    let mut append = |name, added: &str| {
        let own = head.headers.get(name).map(HeaderValue::as_bytes);
        let line = own
            .into_iter()
            .chain([added.as_bytes()])
            .collect::<Vec<_>>();
        if let Ok(line) = HeaderValue::from_bytes(&line.join(&b',')) {
            head.headers.insert(name, line);
        }
    };
    append("x-forwarded-for", "192.0.2.1");
    append(ENVOY, &element);
    let (address, chain) = read(&mut head, PROXY, ENVOY);
    assert_eq!(address, Some(STRANGER.into()));
    assert!(chain.is_none() || chain == CertificateChain::new([b"seen".to_vec().into()]).ok());
}
