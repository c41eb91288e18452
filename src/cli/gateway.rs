//! `attp gateway`.

use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::Request;
use axum::middleware::map_request;

use super::Outcome;
use super::serve::{bind, shutdown_signal};
use crate::config::GatewayConfig;
use crate::gateway::{HEALTH_PATH, Origin};
use crate::guard::ClientCertificate;
use crate::http::{Load, Proxies, listener};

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
    let (shutdown, socket) = (shutdown_signal()?, bind(listen).await?);
    let address = socket.local_addr().unwrap_or(listen);
    tracing::info!(%address, public_url = gateway.guard.0.public_url, "listening");
    let (proxies, outcomes) = (Arc::new(proxies), gateway.outcomes.clone());
    let router = gateway.router().layer(map_request(move |request| {
        std::future::ready(with_peer(&proxies, request))
    }));
    let site = |link| listener::Shedding {
        router: router.clone(),
        exempt: HEALTH_PATH,
        link,
    };
    listener::serve(socket, Load::new(limits), site, tls, shutdown).await;
    outcomes.finish().await;
    tracing::info!("stopped");
    Ok(())
}

/// A forwarded certificate that cannot be read counts as none, so that a token bound to it is refused.
fn with_peer(proxies: &Proxies, request: Request) -> Request {
    let (mut head, body) = request.into_parts();
    if let Ok(Some(chain)) = proxies.client_certificate(&head) {
        head.extensions.insert(ClientCertificate {
            thumbprint: chain.thumbprint(),
        });
    }
    if let Some(address) = proxies.caller_address(&head) {
        head.extensions.insert(Origin(address));
    }
    Request::from_parts(head, body)
}
