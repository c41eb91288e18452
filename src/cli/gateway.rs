//! `attp gateway`: runs the reverse proxy until a shutdown signal arrives.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::middleware::map_request;

use super::serve::{bind, shutdown_signal};
use super::{CommandError, CommandResult};
use crate::config::GatewayConfig;
use crate::gateway::{CallerIp, LoadShedHandler, StartupCheckError};
use crate::guard::ClientCertificate;
use crate::identity::{CertificateChain, forwarded_certificate};
use crate::server::{self, ClientCertificateSource, ServerLoad, TrustedProxies};

/// How long startup waits for the authority to confirm the gateway's client id and secret.
const STARTUP_CHECK_TIMEOUT: Duration = Duration::from_secs(3);
/// How long shutdown waits for pending outcome reports to reach the authority.
const REPORT_DRAIN_TIMEOUT: Duration = Duration::from_secs(7);

#[derive(clap::Args)]
pub struct GatewayArgs {
    /// The configuration file
    #[arg(long, short, default_value = "gateway.toml")]
    config: PathBuf,
}

pub async fn run(args: GatewayArgs) -> CommandResult {
    let GatewayConfig {
        listen,
        tls,
        limits,
        proxies,
        gateway,
        warnings,
    } = GatewayConfig::load(&args.config)?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let checked = tokio::time::timeout(STARTUP_CHECK_TIMEOUT, gateway.check_authority()).await;
    match checked {
        Ok(Ok(_)) => {}
        Ok(Err(error @ StartupCheckError::WrongCredentials)) => {
            return Err(CommandError::for_file(&args.config, error));
        }
        Ok(Err(error)) => tracing::warn!("{error}"),
        Err(_) => tracing::warn!(
            "the authority does not answer, so the client id and secret are unchecked"
        ),
    }
    let (shutdown, listener) = (shutdown_signal()?, bind(listen).await?);
    let address = listener.local_addr().unwrap_or(listen);
    tracing::info!(%address, public_url = gateway.guard.0.public_url, "listening");
    let (proxies, guard) = (Arc::new(proxies), gateway.guard.clone());
    let router = gateway.router().layer(map_request(move |request| {
        std::future::ready(add_peer_extensions(&proxies, request))
    }));
    let new_handler = |connection| LoadShedHandler {
        router: router.clone(),
        connection,
    };
    server::serve(
        listener,
        ServerLoad::new(limits),
        new_handler,
        tls,
        shutdown,
    )
    .await;
    if !guard.0.reports.finish(REPORT_DRAIN_TIMEOUT).await {
        tracing::warn!("some outcomes could not be reported, and their amounts stay spent");
    }
    tracing::info!("stopped");
    Ok(())
}

/// Adds the caller's client certificate and IP address to the request's extensions. An unreadable
/// forwarded certificate counts as no certificate, so a token bound to it is refused.
fn add_peer_extensions(proxies: &TrustedProxies, request: Request) -> Request {
    let (mut head, body) = request.into_parts();
    let certificate = match proxies.certificate_source(&head) {
        ClientCertificateSource::Handshake(chain) => CertificateChain::new(chain.iter().cloned()),
        ClientCertificateSource::Header(name) => forwarded_certificate(&head.headers, name),
    };
    if let Ok(Some(chain)) = certificate {
        head.extensions.insert(ClientCertificate {
            thumbprint: chain.thumbprint(),
        });
    }
    if let Some(address) = proxies.caller_address(&head) {
        head.extensions.insert(CallerIp(address));
    }
    Request::from_parts(head, body)
}
