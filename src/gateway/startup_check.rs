//! Checks of the authority and the upstreams, for gateway startup and `attp check`.

use std::time::Duration;

use serde::Deserialize;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::rules::ValueSource;
use super::{Gateway, ProtocolAdapter};
use crate::guard::refusal::UNAVAILABLE;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(thiserror::Error, Debug)]
pub enum StartupCheckError {
    /// Fatal: every call would be refused.
    #[error(
        "the authority does not accept this client id and secret; `client_id` and `client_secret` must be those of one of its [[clients]]"
    )]
    WrongCredentials,
    /// Not fatal: some calls may still succeed, or the problem may be temporary, as when the
    /// authority starts after the gateway.
    #[error("{0}")]
    Other(String),
}

#[derive(Deserialize)]
struct ClientEntry {
    id: String,
    audiences: Vec<String>,
}

impl Gateway {
    /// Checks that the authority knows this client, its audience and the rules' fixed currencies.
    pub async fn check_authority(&self) -> Result<String, StartupCheckError> {
        let (shared, client) = (&self.guard.0, &self.guard.0.client);
        let to_error = |refusal: crate::guard::Refusal| match refusal.code() {
            UNAVAILABLE => StartupCheckError::Other(format!("{} does not answer", client.url())),
            _ => StartupCheckError::Other(format!(
                "{}; `authority` must be the URL of one that is no older than the gateway",
                refusal.reason()
            )),
        };
        let entry = client.fetch_registration().await.map_err(to_error)?;
        let ClientEntry { id, audiences } = entry.ok_or(StartupCheckError::WrongCredentials)?;
        if !audiences.contains(&shared.audience) {
            return Err(StartupCheckError::Other(format!(
                "`audience` is {}, so no token would be taken: the authority gives the client {id} only {audiences:?}",
                shared.audience
            )));
        }
        let currencies = &client
            .discovery()
            .await
            .map_err(to_error)?
            .currency_decimals;
        for (index, rule) in self.rules.0.iter().enumerate() {
            if let Some(ValueSource::Fixed(code)) = &rule.currency
                && !currencies.contains_key(code)
            {
                return Err(StartupCheckError::Other(format!(
                    "`rules[{index}].currency` is {code}, for which the authority has no rate in [policy.currencies]"
                )));
            }
        }
        Ok(format!(
            "{} accepts the client {id} for {}",
            client.url(),
            shared.audience
        ))
    }

    /// Checks that each upstream accepts a TCP connection. No request is sent.
    pub async fn check_upstreams(&self) -> Vec<Result<String, String>> {
        let upstreams = match &self.protocol {
            _ if self.forward_auth => Vec::new(),
            ProtocolAdapter::Rest(upstream) => vec![upstream],
            ProtocolAdapter::Mcp(endpoint) | ProtocolAdapter::Graphql(endpoint) => {
                vec![&endpoint.upstream]
            }
            ProtocolAdapter::A2a(router) => router.0.iter().map(|it| &it.upstream).collect(),
            ProtocolAdapter::Grpc(service) => vec![&service.upstream],
        };
        let mut results = Vec::new();
        for origin in upstreams.into_iter().map(|upstream| &upstream.origin) {
            results.push(match connect(origin).await {
                Ok(()) => Ok(format!("{origin} takes connections")),
                Err(error) => Err(format!("cannot connect to {origin}: {error}")),
            });
        }
        results
    }
}

async fn connect(origin: &str) -> std::io::Result<()> {
    let url = url::Url::parse(origin).map_err(std::io::Error::other)?;
    let port = url.port_or_known_default().unwrap_or_default();
    let address = format!("{}:{port}", url.host_str().unwrap_or_default());
    timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
        .await?
        .map(drop)
}
