//! Reading a whole request body, within a size, a time and a server's budget.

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
/// A body of unknown length that takes longer is taken for a stream.
const OPEN_ENDED_WAIT: Duration = Duration::from_secs(1);
/// The code of every refusal for lack of room.
pub const OVERLOADED: &str = "ATTP-OVERLOADED";
/// So much of each body is outside the budget, so that large bodies cannot keep out small ones.
const FREE_BYTES: usize = 16 * 1024;
/// Closing a connection with unread data resets it, and the sender never sees why. So this much
/// past the limit is read and dropped before a body is refused.
const DISCARDED_BYTES: usize = 7 * DEFAULT_LIMIT_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is larger than the limit of {}", size(*.0))]
    TooLarge(usize),
    #[error("the body was cut off")]
    CutOff,
    #[error("the body did not arrive within 10 seconds")]
    Late,
    #[error("too many large bodies are being read; try again shortly")]
    Busy,
}

pub enum ReadAhead {
    Whole(Bytes),
    /// The body, from its start.
    Streaming(Body),
}

/// A body whose beginning has been read.
struct Resumed {
    read: Bytes,
    rest: Body,
}

/// The bytes of request bodies that one server may hold at a time.
#[derive(Debug)]
pub struct Budget {
    most: usize,
    used: AtomicUsize,
    refusals: AtomicU64,
}

/// What one request has drawn on the budget. What is parsed from a body is about as large, so it
/// is given back only with the answer.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: AtomicUsize,
}

pub async fn read(body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    read_in_time(body, limit, None).await
}

/// As [`read`], and within the budget of the server that took the request.
pub async fn read_request(head: &Parts, body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    read_in_time(body, limit, charge_of(head).as_deref()).await
}

/// As [`read_request`], but a body that is too large or too slow is given back, to be streamed.
pub async fn try_read_request(
    head: &Parts,
    mut body: Body,
    limit: usize,
) -> Result<ReadAhead, BodyError> {
    let size = body.size_hint();
    if size.lower() > limit as u64 {
        return Ok(ReadAhead::Streaming(body));
    }
    let (charge, mut read) = (charge_of(head), Vec::new());
    let reading = async {
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| BodyError::CutOff)?.into_data();
            read.extend_from_slice(&data.unwrap_or_default());
            if read.len() > limit {
                return Ok(false);
            } else if charge.as_ref().is_some_and(|it| !it.grow_to(read.len())) {
                return Err(BodyError::Busy);
            }
        }
        Ok(true)
    };
    let wait = size.exact().map_or(OPEN_ENDED_WAIT, |_| TIMEOUT);
    Ok(
        match tokio::time::timeout(wait, reading)
            .await
            .unwrap_or(Ok(false))?
        {
            true => ReadAhead::Whole(read.into()),
            false => ReadAhead::Streaming(Body::new(Resumed {
                read: read.into(),
                rest: body,
            })),
        },
    )
}

fn charge_of(head: &Parts) -> Option<Arc<Charge>> {
    head.extensions.get::<Weak<Charge>>()?.upgrade()
}

/// Reads and drops a body of any size, for as long as one may take.
pub async fn drain(mut body: Body) {
    let draining = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(TIMEOUT, draining).await;
}

/// Drops the body of a request that is refused. An HTTP/1 client that is still sending would
/// otherwise see a reset instead of the refusal.
pub async fn discard(head: &Parts, body: Body) {
    if head.version < Version::HTTP_2 && !head.headers.contains_key(EXPECT) {
        let _ = read(body, 0).await;
    }
}

impl HttpBody for Resumed {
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

impl Budget {
    pub fn new(most: usize) -> Arc<Self> {
        Arc::new(Self {
            most,
            used: AtomicUsize::new(0),
            refusals: AtomicU64::new(0),
        })
    }

    /// Makes [`read_request`] charge for this request's body, unless that is known to be small.
    pub fn meter(self: &Arc<Self>, request: &mut Request<impl HttpBody>) -> Option<Arc<Charge>> {
        let most = request.body().size_hint().upper();
        if most.is_some_and(|bytes| bytes <= FREE_BYTES as u64) {
            return None;
        }
        let charge = Arc::new(Charge {
            budget: self.clone(),
            bytes: AtomicUsize::new(0),
        });
        request.extensions_mut().insert(Arc::downgrade(&charge));
        Some(charge)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }
}

impl Charge {
    /// False when the budget has no room for a body of this size. One body alone always has room.
    fn grow_to(&self, size: usize) -> bool {
        let owed = size.saturating_sub(FREE_BYTES);
        let more = owed.saturating_sub(self.bytes.fetch_max(owed, Relaxed));
        let used = self.budget.used.fetch_add(more, Relaxed) + more;
        let fits = more == 0 || used <= self.budget.most.max(owed);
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

impl Drop for Charge {
    fn drop(&mut self) {
        self.release();
    }
}

async fn read_in_time(
    body: Body,
    limit: usize,
    charge: Option<&Charge>,
) -> Result<Vec<u8>, BodyError> {
    let mut reading = std::pin::pin!(collect(body, limit, charge));
    // Most bodies come with their head, and need no timer.
    if let Poll::Ready(read) = futures_util::poll!(&mut reading) {
        return read;
    }
    let read = Box::pin(tokio::time::timeout(TIMEOUT, reading)).await;
    read.unwrap_or(Err(BodyError::Late))
}

async fn collect(
    mut body: Body,
    limit: usize,
    charge: Option<&Charge>,
) -> Result<Vec<u8>, BodyError> {
    let most = limit.saturating_add(DISCARDED_BYTES);
    let declared = body.size_hint().lower();
    if declared > most as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let (mut kept, mut seen) = (Ok(Vec::new()), 0);
    while seen <= most
        && !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        let data = frame
            .map_err(|_| BodyError::CutOff)?
            .into_data()
            .unwrap_or_default();
        seen += data.len();
        if seen > limit || declared > limit as u64 {
            kept = Err(BodyError::TooLarge(limit));
        } else if kept.is_ok() && charge.is_some_and(|charge| !charge.grow_to(seen)) {
            kept = Err(BodyError::Busy);
        }
        match (&mut kept, charge) {
            (Ok(bytes), _) => bytes.extend_from_slice(&data),
            (Err(_), Some(charge)) => charge.release(),
            (Err(_), None) => {}
        }
    }
    kept
}

fn size(bytes: usize) -> String {
    if bytes.is_multiple_of(DEFAULT_LIMIT_BYTES) {
        format!("{} MiB", bytes / DEFAULT_LIMIT_BYTES)
    } else {
        format!("{bytes} bytes")
    }
}
