//! Tests of the headers in which proxies forward a client certificate.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName};

use super::certificates::chain;
use super::pki::*;
use super::support::assert_refused;
use crate::identity::*;

const ENVOY: &str = "x-forwarded-client-cert";

/// The first header is the configured one.
fn read(headers: &[(&'static str, &str)]) -> Result<Option<CertificateChain>, IdentityError> {
    let pairs = headers
        .iter()
        .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
    forwarded_certificate(
        &pairs.collect::<HeaderMap>(),
        &HeaderName::from_static(headers[0].0),
    )
}

/// URL-encodes PEM. Some proxies leave `+` unescaped, so it must not be decoded as a space.
fn url_encoded_pem(certificates: &[&Certified]) -> String {
    let pem: String = certificates.iter().map(|one| one.pem()).collect();
    pem.replace(' ', "%20")
        .replace('\n', "%0A")
        .replace('=', "%3D")
}

#[test]
fn every_format_gives_the_leaf_and_its_intermediates() {
    let upper = Certified::root("root").issue(ca("upper"));
    let lower = upper.issue(ca("lower"));
    let leaf = lower.issue(svid("spiffe://example.org/a"));
    let all = [&leaf, &lower, &upper];
    let plain = all.map(|one| STANDARD.encode(one.der()));
    let [first, second, third] = plain.clone().map(|text| format!(":{text}:"));
    let (cert, whole) = (url_encoded_pem(&[&leaf]), url_encoded_pem(&all));
    let earlier = format!("Cert=\"{}\"", url_encoded_pem(&[&upper]));
    let subject = r#"Subject="CN=a\,b,O=\"x;Cert=y\",OU=z\\""#;
    let envoy = format!(
        "By=spiffe://example.org/attp;Hash=ab;Cert=\"{cert}\";chain=\"{whole}\";{subject};URI="
    );
    for headers in [
        &[
            ("client-cert", &*first),
            ("client-cert-chain", &format!("{second}, {third}")),
        ][..],
        &[
            ("client-cert", &first),
            ("client-cert-chain", &second),
            ("client-cert-chain", &third),
        ],
        &[(ENVOY, &envoy)],
        &[(ENVOY, &format!("{earlier},{envoy}"))],
        &[(ENVOY, &earlier), (ENVOY, &envoy)],
        &[(ENVOY, &format!("Chain={whole}"))],
        &[("x-ssl-client-cert", &whole), ("client-cert", &third)],
        &[("x-forwarded-tls-client-cert", &plain.join(","))],
    ] {
        assert_eq!(read(headers).unwrap(), Some(chain(&all)), "{headers:?}");
    }
}

#[test]
fn no_certificate_is_not_an_error_and_a_doubtful_one_is() {
    assert_eq!(read(&[("x-ssl-client-cert", "")]).unwrap(), None);
    let cert = url_encoded_pem(&[&Certified::root("root")]);
    for (headers, cause) in [
        (
            &[("x-ssl-client-cert", &*cert), ("x-ssl-client-cert", &cert)][..],
            "more than once",
        ),
        (
            &[("x-ssl-client-cert", cert.split_at(200).0)],
            "neither URL-encoded PEM",
        ),
        (&[("client-cert", ":AA")], "RFC 9440"),
        (
            &[("x-ssl-client-cert", &format!("AAAA{}", ",AQID".repeat(10)))],
            "limit of 10",
        ),
        (
            &[(
                ENVOY,
                &format!("Cert={cert},Hash=ab;URI=spiffe://example.org/a"),
            )],
            "neither Cert nor Chain",
        ),
        (
            &[(
                ENVOY,
                &format!("Cert={cert};Subject=\",Hash=ab;Cert=\"{cert}\""),
            )],
            "key=value",
        ),
        (&[(ENVOY, &format!("Cert={cert};Cert={cert}"))], "twice"),
    ] {
        assert_refused(read(headers), cause);
    }
}
