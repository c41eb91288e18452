//! The accept loop. It bounds the number of connections, checks their timeouts once a second, and
//! drains them at shutdown.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::time::{MissedTickBehavior, sleep, timeout};

use super::ServerTls;
use super::connection::{ConnectionTask, RequestHandler, http_builder};
use super::connection_state::{CloseSignal, ConnectionState};
use super::load::{ServerLoad, ShedReason};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a spare connection has to send its request before it may be evicted.
const SPARE_GRACE: Duration = Duration::from_millis(500);
/// How often to check whether connections have closed, when full or draining.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The open connections. Closed ones are removed lazily.
#[derive(Default)]
struct OpenConnections {
    all: Vec<Weak<ConnectionState>>,
    /// Those accepted beyond `max_connections`, oldest first, with the time of acceptance.
    spare: Vec<(Instant, Weak<ConnectionState>)>,
}

/// Serves connections until `shutdown` completes, then gives requests in flight 10 s to finish.
/// `new_handler` is called once for each connection.
pub async fn serve<H: RequestHandler>(
    listener: TcpListener,
    load: Arc<ServerLoad>,
    new_handler: impl Fn(Arc<ConnectionState>) -> H,
    tls: Option<ServerTls>,
    shutdown: impl Future<Output = ()>,
) {
    let http = Arc::new(http_builder(&load.limits));
    let (mut connections, mut shed_logged) = (OpenConnections::default(), 0);
    let reloader = (tls.clone()).map(|tls| tokio::spawn(tls.reload_certificate_periodically()));
    let mut every_second = tokio::time::interval(Duration::from_secs(1));
    every_second.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        let is_full = load.is_at_connection_limit()
            && load.spare_connections.load(Relaxed) >= load.limits.max_spare_connections();
        let accepted = tokio::select! {
            accepted = listener.accept(), if !is_full => accepted,
            () = async { sleep(POLL_INTERVAL).await }, if is_full => {
                connections.evict_old_spares();
                continue;
            }
            _ = every_second.tick() => {
                connections.check_timeouts();
                log_shed_requests(&load, &mut shed_logged);
                continue;
            }
            () = &mut shutdown => break,
        };
        let (stream, peer_address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                // Usually the process is out of file descriptors, so wait for some to be closed.
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let state = connections.register(&load);
        let task = ConnectionTask {
            http: http.clone(),
            handler: new_handler(state.clone()),
            state,
            peer_address,
        };
        match tls.clone() {
            Some(tls) => tokio::spawn(task.serve_tls(stream, tls)),
            None => tokio::spawn(task.serve_http(stream, None)),
        };
    }
    if let Some(reloader) = reloader {
        reloader.abort();
    }
    drop(listener);
    if timeout(DRAIN_TIMEOUT, connections.drain()).await.is_err() {
        tracing::warn!("some requests were still running after 10 seconds, and were cut off");
    }
}

impl OpenConnections {
    fn register(&mut self, load: &Arc<ServerLoad>) -> Arc<ConnectionState> {
        let state = ConnectionState::new(load.clone());
        self.all.push(Arc::downgrade(&state));
        if state.is_spare {
            self.spare.push((Instant::now(), Arc::downgrade(&state)));
        }
        state
    }

    fn check_timeouts(&mut self) {
        self.all
            .retain(|state| state.upgrade().inspect(|it| it.check_timeouts()).is_some());
        self.spare.retain(|(_, state)| state.strong_count() > 0);
    }

    /// Makes room to accept, so that silent connections cannot keep out a priority request.
    fn evict_old_spares(&mut self) {
        self.spare.retain(|(_, state)| state.strong_count() > 0);
        let old = (self.spare.iter()).take_while(|(since, _)| since.elapsed() >= SPARE_GRACE);
        for state in old.filter_map(|(_, state)| state.upgrade()) {
            state.signal_close(CloseSignal::Evict);
        }
    }

    async fn drain(mut self) {
        for state in self.all.iter().filter_map(Weak::upgrade) {
            state.signal_close(CloseSignal::Graceful);
        }
        while !self.all.is_empty() {
            sleep(POLL_INTERVAL).await;
            self.all.retain(|state| state.strong_count() > 0);
        }
    }
}

/// Logs one line for all requests shed since the last call. A line for each would add to the load.
fn log_shed_requests(load: &ServerLoad, already_logged: &mut u64) {
    let total = ShedReason::ALL.map(|it| load.shed_count(it)).iter().sum();
    let requests = total - std::mem::replace(already_logged, total);
    if requests > 0 {
        tracing::warn!(
            requests,
            "past capacity: requests were shed in the last second"
        );
    }
}
