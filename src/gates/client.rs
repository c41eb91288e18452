//! Outgoing HTTP: list downloads, outside decisions and events.

use std::error::Error;
use std::time::Duration;

use reqwest::{Client, ClientBuilder, RequestBuilder, redirect};
use url::Url;

use crate::loopback::is_loopback;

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
    let causes = std::iter::successors(Some(&error as &dyn Error), |it| (*it).source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    if error.is_timeout() {
        "no whole answer came in time".into()
    } else if error.is_body() || error.is_decode() {
        format!("the answer was cut off: {cause}")
    } else {
        format!("the request failed: {cause}")
    }
}
