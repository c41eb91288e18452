//! The authority's outgoing HTTP: key sets, list downloads, outside decisions and events.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use reqwest::{Certificate, Client, ClientBuilder, RequestBuilder, redirect};
use url::{Host, Url};

use crate::crypto::pem;
use crate::text;

/// Builds a client for `url`. `timeout` covers the whole request, including the response body.
pub fn client(url: &Url, timeout: Duration, max_redirects: usize) -> Result<Client, String> {
    let builder = client_builder(url, timeout, max_redirects);
    builder.build().map_err(describe_error)
}

pub fn client_builder(url: &Url, timeout: Duration, max_redirects: usize) -> ClientBuilder {
    let is_local = is_loopback(url);
    let is_plain = url.scheme() == "http";
    let mut builder = Client::builder()
        .user_agent(concat!("attp/", env!("CARGO_PKG_VERSION")))
        .redirect(match max_redirects {
            0 => redirect::Policy::none(),
            limit => redirect::Policy::limited(limit),
        })
        .https_only(!is_plain)
        .timeout(timeout);
    if is_local {
        builder = builder.no_proxy();
    }
    // Skip the system's root certificates if TLS is not expected: loading them is slow, and fails
    // in a container image that has none.
    if is_plain && (is_local || max_redirects == 0) {
        builder = builder.tls_certs_only([]);
    }
    builder
}

/// What to do with a `CERTIFICATE` block that cannot be decoded, beside one that can.
#[derive(Clone, Copy, PartialEq)]
pub enum DamagedBlocks {
    Refuse,
    /// For a setting that a release has accepted such a file for.
    Skip,
}

/// Reads the CA certificates in a PEM file, ignoring blocks of other kinds. Fails if there is none,
/// since a client without roots would refuse every server.
pub fn read_ca_file(path: &Path, damaged: DamagedBlocks) -> Result<Vec<Certificate>, String> {
    let (text, path) = (text::read(path)?, path.display());
    let roots: Vec<_> = pem::decode_all("CERTIFICATE", &text)
        .filter_map(|der| Certificate::from_der(&der).ok())
        .collect();
    if roots.is_empty() {
        return Err(format!("{path} holds no PEM certificate"));
    }
    let blocks = text.matches("-----BEGIN CERTIFICATE-----").count();
    if damaged == DamagedBlocks::Refuse && roots.len() < blocks {
        return Err(format!("{path} holds a damaged PEM certificate"));
    }
    Ok(roots)
}

/// Sends `request` and returns the body of a 200 response. Errors never include the URL, which may
/// contain a secret.
pub async fn fetch_body(request: RequestBuilder, max_bytes: usize) -> Result<Vec<u8>, String> {
    let mut response = request.send().await.map_err(describe_error)?;
    if response.status() != reqwest::StatusCode::OK {
        return Err(format!("the server answered {}", response.status()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe_error)? {
        if body.len() + chunk.len() > max_bytes {
            return Err(format!("the answer is larger than {} MiB", max_bytes >> 20));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The URL without its credentials and query, for logs and messages.
pub fn redacted_url(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

pub fn describe_error(error: reqwest::Error) -> String {
    let error = error.without_url();
    let cause = root_cause(&error);
    if error.is_timeout() {
        "no whole answer came in time".into()
    } else if error.is_body() || error.is_decode() {
        format!("the answer was cut off: {cause}")
    } else {
        format!("the request failed: {cause}")
    }
}

pub fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Whether the URL's host is this machine. Requests to such a URL never use a proxy.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

pub fn is_https(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| url.scheme() == "https")
}

#[cfg(test)]
mod tests {
    use crate::crypto::pem;

    #[test]
    fn a_ca_file_must_hold_a_certificate() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let count_roots = |contents: &str| {
            std::fs::write(&file, contents).unwrap();
            super::read_ca_file(file.path(), super::DamagedBlocks::Refuse).map(|roots| roots.len())
        };
        let key = pem::encode("PRIVATE KEY", b"key");
        for contents in ["", "not PEM", &key] {
            let error = count_roots(contents).unwrap_err();
            assert!(error.ends_with("holds no PEM certificate"), "{error}");
        }
        let root = pem::encode("CERTIFICATE", b"root");
        assert_eq!(count_roots(&format!("{root}\n{key}\n{root}")), Ok(2));

        let damaged =
            format!("{root}\n-----BEGIN CERTIFICATE-----\n!!!\n-----END CERTIFICATE-----\n");
        let error = count_roots(&damaged).unwrap_err();
        assert!(
            error.ends_with("holds a damaged PEM certificate"),
            "{error}"
        );
        let skipped = super::read_ca_file(file.path(), super::DamagedBlocks::Skip);
        assert_eq!(skipped.map(|roots| roots.len()), Ok(1));
    }

    #[test]
    fn a_scheme_is_read_in_any_case() {
        assert!(super::is_https("HTTPS://attp.example") && super::is_https("https://a"));
        assert!(!super::is_https("HTTP://attp.example") && !super::is_https("a"));
    }
}
