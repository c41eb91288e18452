//! `attp serve`: runs the authority until a shutdown signal arrives.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};

use super::{CommandError, CommandResult};
use crate::api::{App, Dispatcher};
use crate::clock::Clock;
use crate::config::{Config, wiring};
use crate::server;

/// With the usual backlog of 128, each further connection of a burst is dropped, and its client
/// waits a second before retrying.
const LISTEN_BACKLOG: u32 = 4_096;

pub async fn run(config: Config) -> CommandResult {
    let (address, shutdown) = (config.listen, shutdown_signal()?);
    let app = wiring::build_app(config, Clock::system()).await?;
    let listener = bind(address).await?;
    let address = listener.local_addr().unwrap_or(address);
    tracing::info!(%address, issuer = &*app.authority().issuer, "listening");
    run_until(app, listener, shutdown).await;
    tracing::info!("stopped");
    Ok(())
}

/// Serves `app` and runs its background tasks until `shutdown` completes.
pub async fn run_until(app: App, listener: TcpListener, shutdown: impl Future<Output = ()>) {
    let upkeep = tokio::spawn(app.authority().upkeep.clone().run());
    let key_updates = tokio::spawn(app.authority().signing_keys.clone().run_key_refresh());
    let event_delivery = tokio::spawn(app.authority().events.clone().run());
    let lists = app.authority().gates.sanctions().cloned();
    let list_updates = lists.map(|lists| tokio::spawn(async move { lists.run().await }));
    let dispatcher = Dispatcher::new(app.clone(), crate::console::build(&app));
    let (load, tls) = (app.load().clone(), app.tls().cloned());
    let new_handler = |connection| dispatcher.handler_for(connection);
    server::serve(listener, load, new_handler, tls, shutdown).await;
    list_updates.inspect(|task| task.abort());
    event_delivery.abort();
    key_updates.abort();
    upkeep.abort();
}

pub async fn bind(address: SocketAddr) -> Result<TcpListener, CommandError> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    listen().map_err(|error| {
        CommandError::Usage(format!(
            "cannot listen on {address}: {error}; set `listen` to a free address"
        ))
    })
}

/// Completes on SIGINT or SIGTERM. The handlers are installed by this call, not on the first poll,
/// so that a signal during startup is not lost.
#[cfg(unix)]
pub fn shutdown_signal() -> Result<impl Future<Output = ()>, CommandError> {
    use tokio::signal::unix::{SignalKind, signal};
    let listen = |kind| {
        signal(kind)
            .map_err(|error| CommandError::Usage(format!("cannot listen for signals: {error}")))
    };
    let (mut interrupt, mut terminate) = (
        listen(SignalKind::interrupt())?,
        listen(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn shutdown_signal() -> Result<impl Future<Output = ()>, CommandError> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
