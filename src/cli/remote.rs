//! The connection of an operator's command to a running authority.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::{Certificate, Client, Method, RequestBuilder, Response};
use serde_json::Value;

use super::Failure;
use crate::outgoing::{is_https, is_loopback, root_cause};
use crate::text::{self, printable};

/// A token is never an argument, where every user of the machine could read it.
#[derive(clap::Args)]
pub struct Remote {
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

impl Remote {
    pub fn request(&self, method: Method, path: &str) -> Result<RequestBuilder, Failure> {
        let token = match &self.token_file {
            Some(path) => text::read(path).map_err(Failure::Usage)?,
            None => std::env::var("ATTP_TOKEN").map_err(|_| {
                Failure::Usage("put an operator's token or a principal's API key in ATTP_TOKEN, or give --token-file".into())
            })?,
        };
        crate::config::check_url("--url", &self.url)
            .map_err(|invalid| Failure::Usage(format!("--url {}", invalid.problem)))?;
        let url = format!("{}{path}", self.url.trim_end_matches('/'));
        Ok(self
            .client()?
            .request(method, url)
            .bearer_auth(token.trim()))
    }

    /// A refusal becomes a failure that carries the authority's reason.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Failure> {
        let response = request
            .send()
            .await
            .map_err(|error| self.unreachable(&error))?;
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
            Failure::Usage(message)
        } else {
            Failure::Negative(message)
        })
    }

    pub fn unreachable(&self, error: &reqwest::Error) -> Failure {
        let cause = root_cause(error);
        Failure::Negative(format!("no answer from {}: {cause}", self.url))
    }

    fn client(&self) -> Result<Client, Failure> {
        let mut client = Client::builder()
            .read_timeout(Duration::from_secs(30))
            .connect_timeout(Duration::from_secs(10));
        // A proxy from the environment would be handed the token, and has a loopback of its own.
        if self.url.parse().is_ok_and(|url| is_loopback(&url)) {
            client = client.no_proxy();
        }
        if let Some(path) = &self.ca_file {
            let roots =
                Certificate::from_pem_bundle(text::read(path).map_err(Failure::Usage)?.as_bytes());
            client = client.tls_certs_only(
                roots.map_err(|_| Failure::Usage(format!("{} is not PEM", path.display())))?,
            );
        } else if !is_https(&self.url) {
            client = client.tls_certs_only([]);
        }
        client.build().map_err(|error| self.unreachable(&error))
    }
}
