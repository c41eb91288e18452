//! The authority's outgoing HTTP: key sets, list downloads, outside decisions and events.

use std::error::Error;
use std::time::Duration;

use reqwest::{Client, ClientBuilder, RequestBuilder, redirect};
use url::{Host, Url};

/// A client for `url` that gives up after `timeout`, body included.
pub fn new(url: &Url, timeout: Duration, max_redirects: usize) -> Result<Client, String> {
    let builder = builder(url, timeout, max_redirects);
    builder.build().map_err(describe)
}

pub fn builder(url: &Url, timeout: Duration, max_redirects: usize) -> ClientBuilder {
    let is_local = is_loopback(url);
    let is_plain = url.scheme() == "http";
    let mut builder = Client::builder()
        .user_agent(concat!("attp/", env!("CARGO_PKG_VERSION")))
        .redirect(match max_redirects {
            0 => redirect::Policy::none(),
            most => redirect::Policy::limited(most),
        })
        .https_only(!is_plain)
        .timeout(timeout);
    if is_local {
        builder = builder.no_proxy();
    }
    // Loading the system's roots is slow, and fails in an image that has none.
    if is_plain && (is_local || max_redirects == 0) {
        builder = builder.tls_certs_only([]);
    }
    builder
}

/// The body of a successful answer. Errors never hold the URL, which may hold a secret.
pub async fn body(request: RequestBuilder, max_bytes: usize) -> Result<Vec<u8>, String> {
    let mut response = request.send().await.map_err(describe)?;
    if response.status() != reqwest::StatusCode::OK {
        return Err(format!("the server answered {}", response.status()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > max_bytes {
            return Err(format!("the answer is larger than {} MiB", max_bytes >> 20));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The URL without its credentials and its query.
pub fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

pub fn describe(error: reqwest::Error) -> String {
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

/// Such a URL stays on this host, and so never goes through a proxy.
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
    #[test]
    fn a_scheme_is_read_in_any_case() {
        assert!(super::is_https("HTTPS://attp.example") && super::is_https("https://a"));
        assert!(!super::is_https("HTTP://attp.example") && !super::is_https("a"));
    }
}
