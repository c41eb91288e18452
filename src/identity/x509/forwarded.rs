//! Reads client certificates from the headers of a proxy that terminates TLS.

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;

use super::CertificateChain;
use crate::crypto::{from_any_base64, pem};
use crate::identity::{IdentityError, refuse};

const ENVOY_HEADER: &str = "x-forwarded-client-cert";
const RFC_9440_CHAIN_HEADER: &str = "client-cert-chain";

type DerCertificates = Vec<Vec<u8>>;

/// Reads the chain from the header `name`, which the proxy must overwrite. The caller must have
/// checked that the request came from that proxy.
pub fn forwarded_certificate(
    headers: &HeaderMap,
    name: &HeaderName,
) -> Result<Option<CertificateChain>, IdentityError> {
    let certificates =
        header_values(headers, name.as_str()).and_then(|lines| match lines.as_slice() {
            [] => Ok(Vec::new()),
            // Each proxy appends an element, so the last is the nearest proxy's.
            [.., last] if name == ENVOY_HEADER && !last.starts_with("-----") => parse_envoy(last),
            [only] if only.starts_with(':') => parse_rfc_9440(only, headers),
            [only] => parse_pem_or_der(only),
            _ => Err("appears more than once; have the proxy overwrite it"),
        });
    match certificates {
        Ok(certificates) => CertificateChain::new(certificates.into_iter().map(Into::into)),
        Err(why) => refuse(format!("the {name} header {why}")),
    }
}

/// The header's values. Proxies write an empty value, `-`, `(null)` or `::` for a client that sent
/// no certificate, and those count as no value.
fn header_values<'a>(headers: &'a HeaderMap, name: &str) -> Result<Vec<&'a str>, &'static str> {
    let lines = headers
        .get_all(name)
        .iter()
        .map(|line| std::str::from_utf8(line.as_bytes()));
    let lines: Vec<_> = lines.collect::<Result<_, _>>().map_err(|_| "is not text")?;
    Ok(match lines.as_slice() {
        ["" | "-" | "(null)" | "::"] => Vec::new(),
        _ => lines,
    })
}

fn parse_rfc_9440(leaf: &str, headers: &HeaderMap) -> Result<DerCertificates, &'static str> {
    let chain = header_values(headers, RFC_9440_CHAIN_HEADER)?;
    let items = std::iter::once(leaf).chain(chain.iter().flat_map(|line| line.split(',')));
    items
        .map(|item| from_any_base64(item.trim().strip_prefix(':')?.strip_suffix(':')?))
        .collect::<Option<_>>()
        .ok_or("or its chain is not base64 between colons (RFC 9440)")
}

/// Parses URL-encoded PEM, as nginx writes it, or comma-separated base64 DER.
fn parse_pem_or_der(value: &str) -> Result<DerCertificates, &'static str> {
    let text = percent_decode_str(value).decode_utf8_lossy();
    let blocks = text.matches("-----BEGIN ").count();
    let certificates = if blocks > 0 {
        let decoded: DerCertificates = pem::decode_all("CERTIFICATE", &text).collect();
        // Every block must decode: if the first were skipped, the second would become the leaf.
        (decoded.len() == blocks).then_some(decoded)
    } else {
        text.split(',').map(from_any_base64).collect()
    };
    certificates.ok_or("holds neither URL-encoded PEM nor base64 DER")
}

fn parse_envoy(value: &str) -> Result<DerCertificates, &'static str> {
    let pairs = last_envoy_element(value).ok_or("is not in Envoy's key=value form")?;
    let mut certificates = Vec::new();
    for wanted in ["Cert", "Chain"] {
        let mut values = pairs
            .iter()
            .filter(|(key, _)| key.eq_ignore_ascii_case(wanted));
        match (values.next(), values.next()) {
            (None, _) => {}
            (Some((_, value)), None) => certificates.extend(parse_pem_or_der(value)?),
            _ => return Err("has Cert or Chain twice in one element"),
        }
    }
    if certificates.is_empty() {
        return Err("has neither Cert nor Chain; turn on chain in set_current_client_cert_details");
    }
    Ok(certificates)
}

/// The key-value pairs of the last element of an Envoy header. Quotes are parsed strictly: the
/// client controls the earlier elements, and an unclosed quote there must not swallow the element
/// that the proxy added.
fn last_envoy_element(mut rest: &str) -> Option<Vec<(&str, &str)>> {
    let mut pairs = Vec::new();
    loop {
        let (key, after) = rest.split_once('=')?;
        let key = key.trim();
        if !key.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return None;
        }
        let (value, after) = match after.strip_prefix('"') {
            Some(inside) => {
                let mut escaping = false;
                inside.split_once(|c| {
                    let closes = c == '"' && !escaping;
                    escaping = c == '\\' && !escaping;
                    closes
                })?
            }
            None => after.split_at_checked(after.find([';', ',', '"']).unwrap_or(after.len()))?,
        };
        pairs.push((key, value));
        match after.split_at_checked(1) {
            None if after.is_empty() => return Some(pairs),
            Some((";", next)) => rest = next,
            Some((",", next)) => (rest, pairs) = (next, Vec::new()),
            _ => return None,
        }
    }
}
