//! Client certificates in the headers of a proxy that ended the TLS connection.

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;

use super::Chain;
use crate::crypto::{from_any_base64, pem};
use crate::identity::{IdentityError, refuse};

const ENVOY: &str = "x-forwarded-client-cert";
const RFC_9440_CHAIN: &str = "client-cert-chain";

type Certificates = Vec<Vec<u8>>;

/// Reads the one header that the proxy is known to overwrite. The caller has made sure that the
/// request came from that proxy.
pub fn read(headers: &HeaderMap, name: &HeaderName) -> Result<Option<Chain>, IdentityError> {
    let certificates = lines(headers, name.as_str()).and_then(|lines| match lines.as_slice() {
        [] => Ok(Vec::new()),
        // The element of the nearest proxy is the last.
        [.., last] if name == ENVOY && !last.starts_with("-----") => envoy(last),
        [only] if only.starts_with(':') => rfc_9440(only, headers),
        [only] => escaped(only),
        _ => Err("appears more than once; have the proxy overwrite it"),
    });
    match certificates {
        Ok(certificates) => Chain::new(certificates.into_iter().map(Into::into)),
        Err(why) => refuse(format!("the {name} header {why}")),
    }
}

/// Proxies write an empty value, `-` or `(null)` for a client that sent no certificate.
fn lines<'a>(headers: &'a HeaderMap, name: &str) -> Result<Vec<&'a str>, &'static str> {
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

fn rfc_9440(leaf: &str, headers: &HeaderMap) -> Result<Certificates, &'static str> {
    let chain = lines(headers, RFC_9440_CHAIN)?;
    let items = std::iter::once(leaf).chain(chain.iter().flat_map(|line| line.split(',')));
    items
        .map(|item| from_any_base64(item.trim().strip_prefix(':')?.strip_suffix(':')?))
        .collect::<Option<_>>()
        .ok_or("or its chain is not base64 between colons (RFC 9440)")
}

/// URL-encoded PEM, as nginx writes it; or base64 DER, with commas between certificates.
fn escaped(value: &str) -> Result<Certificates, &'static str> {
    let text = percent_decode_str(value).decode_utf8_lossy();
    let blocks = text.matches("-----BEGIN ").count();
    let certificates = if blocks > 0 {
        let read: Certificates = pem::decode_all("CERTIFICATE", &text).collect();
        // Skipping a damaged first block would make a leaf of the second.
        (read.len() == blocks).then_some(read)
    } else {
        text.split(',').map(from_any_base64).collect()
    };
    certificates.ok_or("holds neither URL-encoded PEM nor base64 DER")
}

fn envoy(value: &str) -> Result<Certificates, &'static str> {
    let pairs = last_element(value).ok_or("is not in Envoy's key=value form")?;
    let mut certificates = Vec::new();
    for wanted in ["Cert", "Chain"] {
        let mut values = pairs
            .iter()
            .filter(|(key, _)| key.eq_ignore_ascii_case(wanted));
        match (values.next(), values.next()) {
            (None, _) => {}
            (Some((_, value)), None) => certificates.extend(escaped(value)?),
            _ => return Err("has Cert or Chain twice in one element"),
        }
    }
    if certificates.is_empty() {
        return Err("has neither Cert nor Chain; turn on chain in set_current_client_cert_details");
    }
    Ok(certificates)
}

/// Strict about quotes: earlier elements are the client's own text, and an open quote in one
/// must not swallow what the proxy added.
fn last_element(mut rest: &str) -> Option<Vec<(&str, &str)>> {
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
