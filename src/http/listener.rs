//! Accepts connections, and lets requests in flight finish at shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tower::ServiceExt;

use super::Tls;

/// Also how long a kept-alive connection may idle. It is above the 60 s after which common
/// proxies and pools drop theirs, so that they close first and never reuse a closing one.
const HEADER_TIMEOUT: Duration = Duration::from_secs(95);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// The other end of the connection, in every request's extensions.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    /// What it showed in the TLS handshake, having proved the first one's key.
    pub certificates: Option<Arc<[CertificateDer<'static>]>>,
}

struct Connection {
    builder: Builder<TokioExecutor>,
    router: Router,
    watcher: Watcher,
    address: SocketAddr,
}

pub async fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<Tls>,
    shutdown: impl Future<Output = ()>,
) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT);
    // Without pings, a peer that vanished would keep its connection for ever.
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(HEADER_TIMEOUT);
    let connections = GracefulShutdown::new();
    let reloading = tls.clone().map(|tls| tokio::spawn(tls.follow_files()));
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut shutdown => break,
        };
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                // Usually out of file descriptors, which only time mends.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let connection = Connection {
            builder: builder.clone(),
            router: router.clone(),
            watcher: connections.watcher(),
            address,
        };
        let Some(tls) = &tls else {
            tokio::spawn(connection.serve(stream, None));
            continue;
        };
        let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.acceptor.accept(stream));
        tokio::spawn(async move {
            match handshake.await.unwrap_or_else(|late| Err(late.into())) {
                Ok(stream) => {
                    let certificates = stream.get_ref().1.peer_certificates().map(Arc::from);
                    connection.serve(stream, certificates).await;
                }
                Err(error) => tracing::debug!(%address, %error, "TLS handshake failed"),
            }
        });
    }
    if let Some(reloading) = reloading {
        reloading.abort();
    }
    drop(listener);
    if tokio::time::timeout(DRAIN_TIMEOUT, connections.shutdown())
        .await
        .is_err()
    {
        tracing::warn!("some requests were still running after 10 seconds, and were cut off");
    }
}

impl Connection {
    async fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        certificates: Option<Arc<[CertificateDer<'static>]>>,
    ) {
        let (router, address) = (self.router, self.address);
        let peer = Peer {
            address,
            certificates,
        };
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer.clone());
            router.clone().oneshot(request)
        });
        let connection = self.builder.serve_connection(TokioIo::new(stream), service);
        let _ = self.watcher.watch(connection.into_owned()).await;
    }
}
