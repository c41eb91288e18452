//! The HTTP client with which commands call a running authority.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::{Client, Method, RequestBuilder, Response};
use serde_json::Value;

use super::CommandError;
use crate::outgoing::{DamagedBlocks, is_https, is_loopback, read_ca_file, root_cause};
use crate::text::{self, printable};

/// The options that say how to reach the authority. The token is never an argument, because every
/// user of the machine can read a process's arguments.
#[derive(clap::Args)]
pub struct RemoteAuthority {
    /// The authority's URL
    #[arg(
        long,
        global = true,
        env = "ATTP_URL",
        default_value = "http://127.0.0.1:8470"
    )]
    url: String,
    /// A file with an operator's token or a principal's API key [default: the variable ATTP_TOKEN]
    #[arg(long, global = true, env = "ATTP_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM certificates to trust in place of the system's
    #[arg(long, global = true, env = "ATTP_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl RemoteAuthority {
    /// Starts a request to `path` with the bearer token.
    pub fn request(&self, method: Method, path: &str) -> Result<RequestBuilder, CommandError> {
        let token = match &self.token_file {
            Some(path) => text::read(path).map_err(CommandError::Usage)?,
            None => std::env::var("ATTP_TOKEN").map_err(|_| {
                CommandError::Usage("put an operator's token or a principal's API key in ATTP_TOKEN, or give --token-file".into())
            })?,
        };
        crate::config::check_url("--url", &self.url)
            .map_err(|invalid| CommandError::Usage(format!("--url {}", invalid.problem)))?;
        let url = format!("{}{path}", self.url.trim_end_matches('/'));
        Ok(self
            .build_client()?
            .request(method, url)
            .bearer_auth(token.trim()))
    }

    /// Sends `request`. A status other than 2xx becomes an error with the authority's reason.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, CommandError> {
        let response = request
            .send()
            .await
            .map_err(|error| self.connection_error(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = response.json().await.unwrap_or_default();
        let detail = problem
            .get("detail")
            .and_then(Value::as_str)
            .unwrap_or("it gave no reason");
        let message = format!(
            "the authority answered {status}: {}",
            printable(detail, 500)
        );
        Err(if matches!(status.as_u16(), 400 | 401) {
            CommandError::Usage(message)
        } else {
            CommandError::Failed(message)
        })
    }

    pub fn connection_error(&self, error: &reqwest::Error) -> CommandError {
        let cause = root_cause(error);
        CommandError::Failed(format!("no answer from {}: {cause}", self.url))
    }

    fn build_client(&self) -> Result<Client, CommandError> {
        let mut client = Client::builder()
            .read_timeout(Duration::from_secs(30))
            .connect_timeout(Duration::from_secs(10));
        // Bypass any proxy set in the environment: it would see the token, and would connect to its
        // own loopback address instead of ours.
        if self.url.parse().is_ok_and(|url| is_loopback(&url)) {
            client = client.no_proxy();
        }
        if let Some(path) = &self.ca_file {
            client = client.tls_certs_only(
                read_ca_file(path, DamagedBlocks::Refuse).map_err(CommandError::Usage)?,
            );
        } else if !is_https(&self.url) {
            // Loading the system's roots is slow, and fails in an image that has none.
            client = client.tls_certs_only([]);
        }
        client
            .build()
            .map_err(|error| self.connection_error(&error))
    }
}
