//! Downloads key sets and discovery documents, with limits on size, time and redirects.

use std::error::Error;
use std::io;
use std::time::Duration;

use reqwest::{Certificate, Client, Response, StatusCode, header, redirect};
use rustls::{CertificateError, ClientConfig};
use url::Url;

use super::FetchOptions;
use crate::outgoing::{DamagedBlocks, is_loopback, read_ca_file, root_cause};
use crate::text;

pub const MAX_DOCUMENT_BYTES: usize = 1024 * 1024;
pub const TOO_LARGE: &str = "is larger than the key set limit of 1 MiB";
pub const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;

/// Parses an http or https URL that has no user or password.
pub fn parse_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| format!("{} is not an http or https URL", super::quoted(text)))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a key URL may not hold a user or password; use token_file".into());
    }
    Ok(url)
}

/// Resolves a redirect or link from the document at `from`. It may not downgrade https to http.
pub fn resolve_link(from: &Url, to: &str) -> Result<Url, String> {
    let joined = from.join(to).map_or_else(|_| to.to_owned(), String::from);
    let to = parse_url(&joined)?;
    if from.scheme() == "https" && to.scheme() != "https" {
        return Err(format!("{from} points to {to}, which is not https"));
    }
    Ok(to)
}

impl FetchOptions {
    /// Checks that `token_file` and `ca_file` can be read.
    pub(super) fn check_files(&self) -> Result<(), String> {
        self.bearer_token().and(self.ca_certificates()).map(drop)
    }

    /// Follows redirects, sending the bearer token only to the first URL's origin. `tls`, if given,
    /// replaces the Web PKI verification of the server.
    pub(super) async fn get(
        &self,
        first: &Url,
        tls: Option<ClientConfig>,
    ) -> Result<Vec<u8>, String> {
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let (settings, target, tls) = (self.clone(), url.clone(), tls.clone());
            let prepare = move || {
                Ok((
                    settings.http_client(&target, tls)?,
                    settings.bearer_token()?,
                ))
            };
            let (client, token) = run_blocking(prepare).await?;
            let mut request = client
                .get(url.clone())
                .header(header::ACCEPT, "application/json, */*");
            if let Some(token) = token.filter(|_| url.origin() == first.origin()) {
                request = request.bearer_auth(token);
            }
            let response = request
                .send()
                .await
                .map_err(|error| describe_request_error(&url, &error))?;
            let location = response.headers().get(header::LOCATION);
            match location.and_then(|value| value.to_str().ok()) {
                Some(next) if response.status().is_redirection() => url = resolve_link(&url, next)?,
                _ => return read_success_body(&url, response).await,
            }
        }
        Err(format!("{first} redirects more than {MAX_REDIRECTS} times"))
    }

    /// Builds a client for one fetch. Fetches are minutes apart, and a new client picks up a
    /// changed CA file.
    pub(super) fn http_client(
        &self,
        url: &Url,
        tls: Option<ClientConfig>,
    ) -> Result<Client, String> {
        let mut builder = Client::builder()
            .user_agent(concat!("attp/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(TIMEOUT);
        if is_loopback(url) {
            builder = builder.no_proxy();
        }
        if let Some(tls) = tls {
            builder = builder.tls_backend_preconfigured(tls);
        } else if self.ca_file.is_some() || url.scheme() == "http" {
            // Loading the system's roots is slow, and fails in an image that has none.
            builder = builder.tls_certs_only(self.ca_certificates()?);
        }
        builder
            .build()
            .map_err(|error| describe_request_error(url, &error))
    }

    fn ca_certificates(&self) -> Result<Vec<Certificate>, String> {
        let Some(path) = &self.ca_file else {
            return Ok(Vec::new());
        };
        read_ca_file(path, DamagedBlocks::Skip).map_err(|problem| format!("ca_file {problem}"))
    }

    fn bearer_token(&self) -> Result<Option<String>, String> {
        let read = |path| text::read(path).map(|token| token.trim().to_owned());
        self.token_file.as_deref().map(read).transpose()
    }
}

/// Runs blocking work, such as a file read, off the threads that serve requests.
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| error.to_string())?
}

async fn read_success_body(url: &Url, response: Response) -> Result<Vec<u8>, String> {
    let status = response.status();
    if !status.is_success() {
        let advice = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                "; set token_file to a token that it accepts"
            }
            StatusCode::NOT_FOUND => "; check the URL",
            _ => "",
        };
        return Err(format!("{url} answered {status}{advice}"));
    }
    read_bounded_body(url, response).await
}

pub async fn read_bounded_body(url: &Url, mut response: Response) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(|error| describe_request_error(url, &error))?
    {
        if bytes.len() + chunk.len() > MAX_DOCUMENT_BYTES {
            return Err(format!("{url} {TOO_LARGE}"));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

pub fn describe_request_error(url: &Url, error: &reqwest::Error) -> String {
    if error.is_timeout() {
        return format!("{url} did not answer within {} s", TIMEOUT.as_secs());
    }
    let cause = root_cause(error);
    let advice = if is_unknown_issuer(error) {
        "; set ca_file if the server uses a private CA"
    } else {
        ""
    };
    format!("cannot fetch {url}: {cause}{advice}")
}

/// Whether a request failed because no trusted CA issued the server's certificate.
fn is_unknown_issuer(error: &(dyn Error + 'static)) -> bool {
    if let Some(rustls::Error::InvalidCertificate(problem)) = error.downcast_ref() {
        return *problem == CertificateError::UnknownIssuer;
    }
    // The `source` of an `io::Error` skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => is_unknown_issuer(wrapped),
        None => error.source().is_some_and(is_unknown_issuer),
    }
}
