//! Buffers request bodies under a size limit, a timeout and a server-wide memory budget.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::EXPECT;
use http::request::Parts;
use http::{Request, Version};
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::BodyExt;

pub const DEFAULT_LIMIT_BYTES: usize = 1024 * 1024;
pub const TIMEOUT: Duration = Duration::from_secs(10);
/// A body of unknown length that takes longer than this to arrive is treated as a stream.
const UNKNOWN_LENGTH_TIMEOUT: Duration = Duration::from_secs(1);
/// The error code of every request that is shed because of overload.
pub const OVERLOADED: &str = "ATTP-OVERLOADED";
/// This much of each body is exempt from the budget, so that large bodies cannot starve small ones.
const EXEMPT_BYTES: usize = 16 * 1024;
/// Closing a connection with unread data resets it, and the client never sees the error response.
/// So up to this many bytes past the limit are read and discarded before a body is refused.
const MAX_DISCARDED_BYTES: usize = 7 * DEFAULT_LIMIT_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is larger than the limit of {}", format_size(*.0))]
    TooLarge(usize),
    #[error("the body was cut off")]
    Truncated,
    #[error("the body did not arrive within 10 seconds")]
    TimedOut,
    #[error("too many large bodies are being read; try again shortly")]
    Overloaded,
}

pub enum ReadAhead {
    Whole(Bytes),
    /// The complete body as a stream, including any bytes that were already read.
    Streaming(Body),
}

/// A body that yields the bytes already read, then the unread remainder.
struct PartlyReadBody {
    read: Bytes,
    rest: Body,
}

/// Limits the total bytes of request bodies that one server holds in memory at a time.
#[derive(Debug)]
pub struct BodyBudget {
    max_bytes: usize,
    used: AtomicUsize,
    refusals: AtomicU64,
}

/// One request's share of the budget. It is held until the response is ready, because the data
/// parsed from a body is about as large as the body.
pub struct BodyReservation {
    budget: Arc<BodyBudget>,
    bytes: AtomicUsize,
}

pub async fn read(body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    read_with_timeout(body, limit, None).await
}

/// Like [`read`], but also counts the body against the server's [`BodyBudget`].
pub async fn read_request(head: &Parts, body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    read_with_timeout(body, limit, reservation_of(head).as_deref()).await
}

/// Like [`read_request`], but a body that is too large or too slow is returned as a stream.
pub async fn try_read_request(
    head: &Parts,
    mut body: Body,
    limit: usize,
) -> Result<ReadAhead, BodyError> {
    let size = body.size_hint();
    if size.lower() > limit as u64 {
        return Ok(ReadAhead::Streaming(body));
    }
    let (reservation, mut read) = (reservation_of(head), Vec::new());
    let reading = async {
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| BodyError::Truncated)?.into_data();
            read.extend_from_slice(&data.unwrap_or_default());
            if read.len() > limit {
                return Ok(false);
            } else if reservation
                .as_ref()
                .is_some_and(|it| !it.grow_to(read.len()))
            {
                return Err(BodyError::Overloaded);
            }
        }
        Ok(true)
    };
    let wait = size.exact().map_or(UNKNOWN_LENGTH_TIMEOUT, |_| TIMEOUT);
    Ok(
        match tokio::time::timeout(wait, reading)
            .await
            .unwrap_or(Ok(false))?
        {
            true => ReadAhead::Whole(read.into()),
            false => ReadAhead::Streaming(Body::new(PartlyReadBody {
                read: read.into(),
                rest: body,
            })),
        },
    )
}

fn reservation_of(head: &Parts) -> Option<Arc<BodyReservation>> {
    head.extensions.get::<Weak<BodyReservation>>()?.upgrade()
}

/// Reads and discards a body of any size, for at most [`TIMEOUT`].
pub async fn drain(mut body: Body) {
    let draining = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(TIMEOUT, draining).await;
}

/// Reads and discards the body of a refused request. An HTTP/1 client that is still sending would
/// otherwise see a connection reset instead of the refusal.
pub async fn discard(head: &Parts, body: Body) {
    if head.version < Version::HTTP_2 && !head.headers.contains_key(EXPECT) {
        let _ = read(body, 0).await;
    }
}

impl HttpBody for PartlyReadBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match std::mem::take(&mut self.read) {
            read if read.is_empty() => Pin::new(&mut self.rest).poll_frame(context),
            read => Poll::Ready(Some(Ok(Frame::data(read)))),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.size_hint().exact();
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest + self.read.len() as u64)
        })
    }
}

impl BodyBudget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            max_bytes,
            used: AtomicUsize::new(0),
            refusals: AtomicU64::new(0),
        })
    }

    /// Makes [`read_request`] count this request's body against the budget, unless the body is
    /// known to be small. The caller keeps the reservation until it has the response.
    pub fn track(
        self: &Arc<Self>,
        request: &mut Request<impl HttpBody>,
    ) -> Option<Arc<BodyReservation>> {
        let max_bytes = request.body().size_hint().upper();
        if max_bytes.is_some_and(|bytes| bytes <= EXEMPT_BYTES as u64) {
            return None;
        }
        let reservation = Arc::new(BodyReservation {
            budget: self.clone(),
            bytes: AtomicUsize::new(0),
        });
        request
            .extensions_mut()
            .insert(Arc::downgrade(&reservation));
        Some(reservation)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }
}

impl BodyReservation {
    /// Returns false if a body of this size exceeds the budget. A body always fits if it is the
    /// only one.
    fn grow_to(&self, size: usize) -> bool {
        let needed = size.saturating_sub(EXEMPT_BYTES);
        let more = needed.saturating_sub(self.bytes.fetch_max(needed, Relaxed));
        let used = self.budget.used.fetch_add(more, Relaxed) + more;
        let fits = more == 0 || used <= self.budget.max_bytes.max(needed);
        if !fits {
            self.budget.refusals.fetch_add(1, Relaxed);
        }
        fits
    }

    fn release(&self) {
        let bytes = self.bytes.swap(0, Relaxed);
        self.budget.used.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for BodyReservation {
    fn drop(&mut self) {
        self.release();
    }
}

async fn read_with_timeout(
    body: Body,
    limit: usize,
    reservation: Option<&BodyReservation>,
) -> Result<Vec<u8>, BodyError> {
    let mut reading = std::pin::pin!(collect(body, limit, reservation));
    // Most bodies arrive together with the headers, so poll once before setting a timer.
    if let Poll::Ready(read) = futures_util::poll!(&mut reading) {
        return read;
    }
    let read = Box::pin(tokio::time::timeout(TIMEOUT, reading)).await;
    read.unwrap_or(Err(BodyError::TimedOut))
}

async fn collect(
    mut body: Body,
    limit: usize,
    reservation: Option<&BodyReservation>,
) -> Result<Vec<u8>, BodyError> {
    let max_read = limit.saturating_add(MAX_DISCARDED_BYTES);
    let declared = body.size_hint().lower();
    if declared > max_read as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let (mut buffer, mut seen) = (Ok(Vec::new()), 0);
    while seen <= max_read
        && !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        let data = frame
            .map_err(|_| BodyError::Truncated)?
            .into_data()
            .unwrap_or_default();
        seen += data.len();
        if seen > limit || declared > limit as u64 {
            buffer = Err(BodyError::TooLarge(limit));
        } else if buffer.is_ok()
            && reservation.is_some_and(|reservation| !reservation.grow_to(seen))
        {
            buffer = Err(BodyError::Overloaded);
        }
        match (&mut buffer, reservation) {
            (Ok(bytes), _) => bytes.extend_from_slice(&data),
            (Err(_), Some(reservation)) => reservation.release(),
            (Err(_), None) => {}
        }
    }
    buffer
}

fn format_size(bytes: usize) -> String {
    if bytes.is_multiple_of(DEFAULT_LIMIT_BYTES) {
        format!("{} MiB", bytes / DEFAULT_LIMIT_BYTES)
    } else {
        format!("{bytes} bytes")
    }
}
