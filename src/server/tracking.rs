//! Wrappers that record the activity of a socket, a request and a response body in the
//! [`ConnectionState`], from which the timeouts are computed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tracing::Span;

use super::connection_state::ConnectionState;

/// One request, from the arrival of its head to the end of its response body.
pub struct InFlightRequest {
    pub connection: Arc<ConnectionState>,
    span: Span,
}

/// A response body. It is polled and dropped in its request's span, because a streaming body
/// keeps running code after the handler has returned.
pub struct TrackedBody {
    body: Body,
    request: InFlightRequest,
    /// Whether it is counted in [`ConnectionState::responses_awaiting_client`].
    awaiting_client: bool,
}

/// A connection's byte stream, after any TLS decryption.
pub struct TrackedStream<S> {
    stream: S,
    connection: Arc<ConnectionState>,
    /// `None` until the first bytes arrive.
    is_http2: Option<bool>,
}

impl InFlightRequest {
    pub fn start(connection: Arc<ConnectionState>, span: Span) -> Self {
        connection.open_requests.fetch_add(1, Relaxed);
        connection.reading_head.store(false, Relaxed);
        connection.made_progress.store(true, Relaxed);
        Self { connection, span }
    }

    pub fn respond_with(self, body: Body) -> TrackedBody {
        let mut body = TrackedBody {
            body,
            request: self,
            awaiting_client: false,
        };
        // HTTP/2 may not poll the body at all until the client's flow-control window has room.
        body.set_awaiting_client(true);
        body
    }
}

impl Drop for InFlightRequest {
    fn drop(&mut self) {
        self.connection.made_progress.store(true, Relaxed);
        self.connection.open_requests.fetch_sub(1, Relaxed);
    }
}

impl TrackedBody {
    /// After the body yields a frame, hyper polls it again only once there is room to send more.
    /// Until then the response is waiting for the client.
    pub fn set_awaiting_client(&mut self, awaiting: bool) {
        let connection = &self.request.connection;
        if awaiting {
            connection.made_progress.store(true, Relaxed);
        }
        let was_awaiting = std::mem::replace(&mut self.awaiting_client, awaiting);
        match (was_awaiting, awaiting) {
            (false, true) => drop(connection.responses_awaiting_client.fetch_add(1, Relaxed)),
            (true, false) => drop(connection.responses_awaiting_client.fetch_sub(1, Relaxed)),
            _ => {}
        }
    }
}

impl http_body::Body for TrackedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let this = self.get_mut();
        let frame = (this.request.span).in_scope(|| Pin::new(&mut this.body).poll_frame(cx));
        this.set_awaiting_client(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        self.set_awaiting_client(false);
        let _entered = self.request.span.enter();
        self.body = Body::empty();
    }
}

impl<S> TrackedStream<S> {
    pub fn new(stream: S, connection: Arc<ConnectionState>) -> Self {
        Self {
            stream,
            connection,
            is_http2: None,
        }
    }

    fn record_write<T>(&self, outcome: Poll<T>) -> Poll<T> {
        let (connection, is_blocked) = (&self.connection, outcome.is_pending());
        if connection.write_blocked.load(Relaxed) != is_blocked {
            connection.write_blocked.store(is_blocked, Relaxed);
            connection.made_progress.store(true, Relaxed);
        }
        outcome
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TrackedStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        let outcome = Pin::new(&mut this.stream).poll_read(cx, buffer);
        let (connection, read) = (&this.connection, buffer.filled().get(before..));
        // The first bytes after an HTTP/1 response start the header timeout. HTTP/2, known by its
        // connection preface, is exempt: it sends control frames between requests.
        if let Some(read @ [_, ..]) = read
            && !*this.is_http2.get_or_insert(read.starts_with(b"PRI "))
            && connection.open_requests.load(Relaxed) == 0
            && !connection.reading_head.load(Relaxed)
        {
            connection.made_progress.store(true, Relaxed);
            connection.reading_head.store(true, Relaxed);
        }
        outcome
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TrackedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.record_write(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.record_write(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(cx);
        self.record_write(outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.record_write(outcome)
    }
}
