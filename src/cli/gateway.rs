//! `attp gateway`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::middleware::map_request;

use super::serve::{bind, shutdown_signal};
use super::{Failure, Outcome};
use crate::config::GatewayConfig;
use crate::gateway::{CallerIp, LoadShedHandler, StartupCheckError};
use crate::guard::ClientCertificate;
use crate::identity::{CertificateChain, forwarded_certificate};
use crate::server::{self, ClientCertificateSource, ServerLoad, TrustedProxies};

/// How long the start waits for the authority's word on the client.
const CHECK_WAIT: Duration = Duration::from_secs(3);
/// How long a shutdown waits for outcomes that are not reported yet.
const FINISH_WAIT: Duration = Duration::from_secs(7);

#[derive(clap::Args)]
pub struct Options {
    /// The configuration file
    #[arg(long, short, default_value = "gateway.toml")]
    config: PathBuf,
}

pub async fn run(options: Options) -> Outcome {
    let GatewayConfig {
        listen,
        tls,
        limits,
        proxies,
        gateway,
        warnings,
    } = GatewayConfig::load(&options.config)?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let checked = tokio::time::timeout(CHECK_WAIT, gateway.check_authority()).await;
    match checked {
        Ok(Ok(_)) => {}
        Ok(Err(fault @ StartupCheckError::WrongCredentials)) => {
            return Err(Failure::Usage(format!(
                "{}: {fault}",
                options.config.display()
            )));
        }
        Ok(Err(fault)) => tracing::warn!("{fault}"),
        Err(_) => tracing::warn!(
            "the authority does not answer, so the client id and secret are unchecked"
        ),
    }
    let (shutdown, socket) = (shutdown_signal()?, bind(listen).await?);
    let address = socket.local_addr().unwrap_or(listen);
    tracing::info!(%address, public_url = gateway.guard.0.public_url, "listening");
    let (proxies, guard) = (Arc::new(proxies), gateway.guard.clone());
    let router = gateway.router().layer(map_request(move |request| {
        std::future::ready(with_peer(&proxies, request))
    }));
    let new_handler = |connection| LoadShedHandler {
        router: router.clone(),
        connection,
    };
    server::serve(socket, ServerLoad::new(limits), new_handler, tls, shutdown).await;
    if !guard.0.reports.finish(FINISH_WAIT).await {
        tracing::warn!("some outcomes could not be reported, and their amounts stay spent");
    }
    tracing::info!("stopped");
    Ok(())
}

/// A forwarded certificate that cannot be read counts as none, so that a token bound to it is refused.
fn with_peer(proxies: &TrustedProxies, request: Request) -> Request {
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
