//! Kept-alive HTTP/1 connections, each driven by the task whose request it carries.
//!
//! The usual clients give every connection a task of its own. A call then changes tasks several
//! times, and often threads, and each change of thread wakes a sleeping core.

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

use super::Progress;

pub struct Pool {
    dialler: HttpConnector,
    shelf: Arc<Shelf>,
}

struct Shelf {
    keep: Duration,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// Newest last.
    lines: HashMap<Authority, Vec<(Instant, Line)>>,
    /// It ends when no line is left, or with the runtime that started it.
    closer: Option<JoinHandle<()>>,
}

struct Line {
    sender: http1::SendRequest<Body>,
    /// Dropped when it ends, which fails the request that it holds.
    connection: Option<Box<http1::Connection<TokioIo<TcpStream>, Body>>>,
}

impl Pool {
    pub fn new(dialler: HttpConnector, keep: Duration) -> Self {
        let idle = Mutex::default();
        let shelf = Arc::new(Shelf { keep, idle });
        Self { dialler, shelf }
    }

    pub async fn send(
        &self,
        mut request: Request<Body>,
        progress: &Progress,
    ) -> Result<Response<Incoming>, BoxError> {
        let (uri, origin) = to_origin_form(&mut request)?;
        loop {
            let (mut line, is_new) = match self.shelf.take(&origin) {
                Some(line) => (line, false),
                None => (Box::pin(self.dial(uri.clone())).await?, true),
            };
            progress.mark_written();
            let mut error = match line.exchange(request).await {
                Ok(response) => {
                    self.shelf.put_when_free(origin, line);
                    return Ok(response);
                }
                Err(error) => error,
            };
            request = match error.take_message().inspect(|_| progress.reset()) {
                Some(unsent) if !is_new => unsent,
                _ => return Err(error.into_error().into()),
            };
        }
    }

    async fn dial(&self, uri: Uri) -> Result<Line, BoxError> {
        let stream = self.dialler.clone().oneshot(uri).await?;
        let (sender, connection) = http1::handshake(stream).await?;
        let connection = Some(Box::new(connection));
        Ok(Line { sender, connection })
    }
}

impl Shelf {
    fn take(&self, origin: &Authority) -> Option<Line> {
        loop {
            let (since, mut line) = self.lock().lines.get_mut(origin)?.pop()?;
            // This notices a connection that the server has closed, and forgets the last task.
            if since.elapsed() < self.keep && line.drive(&mut unheard()) {
                return Some(line);
            }
        }
    }

    /// A short answer has come whole with its head. Any other needs a task until its end.
    fn put_when_free(self: &Arc<Self>, origin: Authority, mut line: Line) {
        if line.sender.is_ready() {
            return self.put(origin, line);
        }
        let shelf = self.clone();
        tokio::spawn(async move {
            let free = std::future::poll_fn(|cx| match line.drive(cx) {
                true if !line.sender.is_ready() => Poll::Pending,
                is_open => Poll::Ready(is_open),
            });
            if free.await {
                shelf.put(origin, line);
            }
        });
    }

    fn put(self: &Arc<Self>, origin: Authority, line: Line) {
        if self.keep.is_zero() {
            return;
        }
        let mut idle = self.lock();
        let lines = idle.lines.entry(origin).or_default();
        lines.push((Instant::now(), line));
        if idle.closer.as_ref().is_none_or(JoinHandle::is_finished) {
            let closing = close_the_old(Arc::downgrade(self), self.keep);
            idle.closer = Some(tokio::spawn(closing));
        }
    }

    fn lock(&self) -> MutexGuard<'_, Idle> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Line {
    async fn exchange(
        &mut self,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        // Only driving the connection completes this, so it needs no waker. It must then never
        // be put off for having used up the task's turn.
        let mut answer = pin!(unconstrained(self.sender.try_send_request(request)));
        std::future::poll_fn(|cx| {
            self.drive(cx);
            answer.as_mut().poll(&mut unheard())
        })
        .await
    }

    /// Does all that can be done now. False once the connection has ended.
    fn drive(&mut self, cx: &mut Context<'_>) -> bool {
        self.connection
            .take_if(|connection| Pin::new(connection).poll(cx).is_ready());
        self.connection.is_some()
    }
}

async fn close_the_old(shelf: Weak<Shelf>, keep: Duration) {
    loop {
        tokio::time::sleep(keep / 4).await;
        let Some(shelf) = shelf.upgrade() else { return };
        let mut idle = shelf.lock();
        idle.lines.retain(|_, lines| {
            lines.retain(|(since, _)| since.elapsed() < keep);
            !lines.is_empty()
        });
        if idle.lines.is_empty() {
            idle.closer = None;
            return;
        }
    }
}

/// Moves the host from the request's URI to its `Host` header, and gives the URI that it had.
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

fn unheard() -> Context<'static> {
    Context::from_waker(Waker::noop())
}
