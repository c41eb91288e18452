//! A pool of HTTP/1 connections, each polled by the task whose request it carries.
//!
//! hyper-util's client spawns a task for each connection. A call then moves between tasks several
//! times, often to another thread, and each such move wakes a sleeping core.
//!
//! Measured with the calls of `benches/gateway.py --redis`, as the median of 30 alternating
//! rounds: with hyper-util's client in place of this pool, the gateway uses 16% to 22% more CPU,
//! and adds 16% more latency to a check of the agent and 20% more to an action. See "Custom code
//! against stock libraries" in docs/performance.md.

use std::collections::HashMap;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use axum::body::Body;
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderValue, Request, Response, Uri};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::{JoinHandle, unconstrained};
use tokio::time::Instant;
use tower::{BoxError, ServiceExt};

use super::SendProgress;

pub struct Http1Pool {
    connector: HttpConnector,
    idle: Arc<IdleConnections>,
}

struct IdleConnections {
    idle_timeout: Duration,
    state: Mutex<IdleState>,
}

#[derive(Default)]
struct IdleState {
    /// Each connection with the time when it became idle, newest last.
    by_origin: HashMap<Authority, Vec<(Instant, PooledConnection)>>,
    /// The task that closes expired connections. It ends when no idle connection is left, or when
    /// the runtime that spawned it shuts down.
    reaper: Option<JoinHandle<()>>,
}

struct PooledConnection {
    sender: http1::SendRequest<Body>,
    /// `None` once the connection has ended. Dropping it fails any request that it still holds.
    connection: Option<Box<http1::Connection<TokioIo<TcpStream>, Body>>>,
}

impl Http1Pool {
    pub fn new(connector: HttpConnector, idle_timeout: Duration) -> Self {
        let state = Mutex::default();
        let idle = Arc::new(IdleConnections {
            idle_timeout,
            state,
        });
        Self { connector, idle }
    }

    pub async fn send(
        &self,
        mut request: Request<Body>,
        progress: &SendProgress,
    ) -> Result<Response<Incoming>, BoxError> {
        let (uri, origin) = to_origin_form(&mut request)?;
        loop {
            let (mut pooled, is_new) = match self.idle.take(&origin) {
                Some(pooled) => (pooled, false),
                None => (Box::pin(self.connect(uri.clone())).await?, true),
            };
            progress.mark_written();
            let mut error = match pooled.send_request(request).await {
                Ok(response) => {
                    self.idle.put_after_response(origin, pooled);
                    return Ok(response);
                }
                Err(error) => error,
            };
            // hyper returns the request only if it wrote none of it. Retry only after a reused
            // connection, which the server may have closed while it was idle.
            request = match error.take_message().inspect(|_| progress.reset()) {
                Some(unsent) if !is_new => unsent,
                _ => return Err(error.into_error().into()),
            };
        }
    }

    async fn connect(&self, uri: Uri) -> Result<PooledConnection, BoxError> {
        let stream = self.connector.clone().oneshot(uri).await?;
        let (sender, connection) = http1::handshake(stream).await?;
        let connection = Some(Box::new(connection));
        Ok(PooledConnection { sender, connection })
    }
}

impl IdleConnections {
    fn take(&self, origin: &Authority) -> Option<PooledConnection> {
        loop {
            let (since, mut pooled) = self.lock().by_origin.get_mut(origin)?.pop()?;
            // Polling detects a close by the server, and replaces the previous task's waker.
            if since.elapsed() < self.idle_timeout && pooled.poll_io(&mut noop_context()) {
                return Some(pooled);
            }
        }
    }

    /// Returns a connection to the pool once its response has been read. A short body arrives with
    /// the head. For any other, a spawned task polls the connection until the body ends.
    fn put_after_response(self: &Arc<Self>, origin: Authority, mut pooled: PooledConnection) {
        if pooled.sender.is_ready() {
            return self.put(origin, pooled);
        }
        let idle = self.clone();
        tokio::spawn(async move {
            let reusable = std::future::poll_fn(|cx| match pooled.poll_io(cx) {
                true if !pooled.sender.is_ready() => Poll::Pending,
                is_open => Poll::Ready(is_open),
            });
            if reusable.await {
                idle.put(origin, pooled);
            }
        });
    }

    fn put(self: &Arc<Self>, origin: Authority, pooled: PooledConnection) {
        if self.idle_timeout.is_zero() {
            return;
        }
        let mut state = self.lock();
        let connections = state.by_origin.entry(origin).or_default();
        connections.push((Instant::now(), pooled));
        if state.reaper.as_ref().is_none_or(JoinHandle::is_finished) {
            let reaper = close_expired(Arc::downgrade(self), self.idle_timeout);
            state.reaper = Some(tokio::spawn(reaper));
        }
    }

    fn lock(&self) -> MutexGuard<'_, IdleState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PooledConnection {
    async fn send_request(
        &mut self,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        // Only polling the connection completes this future, so it needs no waker. Without a waker
        // it must be `unconstrained`: if Tokio's cooperative budget made it yield, nothing would
        // poll it again.
        let mut response = pin!(unconstrained(self.sender.try_send_request(request)));
        std::future::poll_fn(|cx| {
            self.poll_io(cx);
            response.as_mut().poll(&mut noop_context())
        })
        .await
    }

    /// Does all the I/O that is possible without blocking. False once the connection has ended.
    fn poll_io(&mut self, cx: &mut Context<'_>) -> bool {
        self.connection
            .take_if(|connection| Pin::new(connection).poll(cx).is_ready());
        self.connection.is_some()
    }
}

async fn close_expired(idle: Weak<IdleConnections>, idle_timeout: Duration) {
    loop {
        tokio::time::sleep(idle_timeout / 4).await;
        let Some(idle) = idle.upgrade() else { return };
        let mut state = idle.lock();
        state.by_origin.retain(|_, connections| {
            connections.retain(|(since, _)| since.elapsed() < idle_timeout);
            !connections.is_empty()
        });
        if state.by_origin.is_empty() {
            state.reaper = None;
            return;
        }
    }
}

/// Moves the host from the request's URI to its `Host` header (RFC 9112 section 3.2.1).
/// Returns the original URI, and its host and port.
fn to_origin_form(request: &mut Request<Body>) -> Result<(Uri, Authority), BoxError> {
    let uri = std::mem::take(request.uri_mut());
    let origin = uri.authority().cloned().ok_or("the URL has no host")?;
    let host = HeaderValue::from_str(origin.as_str())?;
    request.headers_mut().insert(HOST, host);
    if let Some(path) = uri.path_and_query() {
        *request.uri_mut() = path.clone().into();
    }
    Ok((uri, origin))
}

fn noop_context() -> Context<'static> {
    Context::from_waker(Waker::noop())
}
