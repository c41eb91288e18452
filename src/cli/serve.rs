//! `attp serve`.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};

use super::{Failure, Outcome};
use crate::api::{App, Dispatcher};
use crate::clock::Clock;
use crate::config::{Config, wiring};
use crate::server;

/// A burst of connections past the usual 128 would each wait a second to be tried again.
const BACKLOG: u32 = 4_096;

pub async fn run(config: Config) -> Outcome {
    let (address, shutdown) = (config.listen, shutdown_signal()?);
    let app = wiring::build(config, Clock::system()).await?;
    let listener = bind(address).await?;
    let address = listener.local_addr().unwrap_or(address);
    tracing::info!(%address, issuer = &*app.authority().issuer, "listening");
    run_until(app, listener, shutdown).await;
    tracing::info!("stopped");
    Ok(())
}

pub async fn run_until(app: App, listener: TcpListener, shutdown: impl Future<Output = ()>) {
    let upkeep = tokio::spawn(app.authority().upkeep.clone().run());
    let keys = tokio::spawn(app.authority().signing_keys.clone().follow_keys());
    let events = tokio::spawn(app.authority().events.clone().run());
    let lists = app.authority().gates.sanctions().cloned();
    let refreshing = lists.map(|lists| tokio::spawn(async move { lists.run().await }));
    let dispatcher = Dispatcher::new(app.clone(), crate::console::build(&app));
    let (load, tls) = (app.load().clone(), app.tls().cloned());
    let new_handler = |connection| dispatcher.handler_for(connection);
    server::serve(listener, load, new_handler, tls, shutdown).await;
    refreshing.inspect(|task| task.abort());
    events.abort();
    keys.abort();
    upkeep.abort();
}

pub async fn bind(address: SocketAddr) -> Result<TcpListener, Failure> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| {
        Failure::Usage(format!(
            "cannot listen on {address}: {error}; set `listen` to a free address"
        ))
    })
}

/// Listens from now on, so that a signal during start-up is not lost.
#[cfg(unix)]
pub fn shutdown_signal() -> Result<impl Future<Output = ()>, Failure> {
    use tokio::signal::unix::{SignalKind, signal};
    let listen = |kind| {
        signal(kind).map_err(|error| Failure::Usage(format!("cannot listen for signals: {error}")))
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
pub fn shutdown_signal() -> Result<impl Future<Output = ()>, Failure> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
