//! What one connection is doing, in flags that cost a request no timer and no lock.
//!
//! The listener looks at every link once a second, and ends those whose client holds them up.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http_body::{Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::load::{Closed, Load, Shed};

/// Above the 60 s after which common proxies and pools drop a kept-alive connection, so that they
/// close first and never reuse a closing one.
const IDLE_SECONDS: u32 = 95;
/// While others wait for a place.
const CROWDED_IDLE_SECONDS: u32 = 3;
/// For an HTTP/2 client to take note that its idle connection is closing.
const PARTING_SECONDS: u32 = 2;

pub struct Link {
    pub load: Arc<Load>,
    /// It was accepted past `max_connections`.
    pub spare: bool,
    /// Requests whose answers are not yet handed over whole.
    open: AtomicU32,
    /// Those of them whose answers wait for the client to take what it has been offered.
    offered: AtomicU32,
    head_begun: AtomicBool,
    write_blocked: AtomicBool,
    /// Set by any progress, and cleared by each look.
    moved: AtomicBool,
    quiet_seconds: AtomicU32,
    /// How many of its requests may be stops.
    kept: AtomicU32,
    orders: AtomicU8,
    task: AtomicWaker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Take no further request.
    Finish = 1,
    /// End now, unless the connection is kept.
    Evict = 2,
    /// End now, unless the connection has just made progress.
    Cut = 4,
}

/// A place among `max_requests`.
pub struct Permit(Arc<Link>);

pub struct Kept<'a>(&'a Link);

/// One request, from its head to the end of its answer.
pub struct Exchange(Arc<Link>);

/// The body of an answer.
pub struct Answer {
    body: Body,
    exchange: Exchange,
    offered: bool,
}

/// A connection's stream.
pub struct Watched<S> {
    stream: S,
    link: Arc<Link>,
    /// Unknown until the first bytes arrive.
    is_http2: Option<bool>,
}

impl Link {
    pub fn new(load: Arc<Load>) -> Arc<Self> {
        let link = Self {
            spare: load.is_crowded(),
            load,
            open: AtomicU32::new(0),
            offered: AtomicU32::new(0),
            head_begun: AtomicBool::new(false),
            write_blocked: AtomicBool::new(false),
            moved: AtomicBool::new(true),
            quiet_seconds: AtomicU32::new(0),
            kept: AtomicU32::new(0),
            orders: AtomicU8::new(0),
            task: AtomicWaker::new(),
        };
        link.gauge().fetch_add(1, Relaxed);
        Arc::new(link)
    }

    pub fn admit(self: &Arc<Self>) -> Result<Permit, Shed> {
        if self.spare {
            return Err(Shed::Connections);
        }
        let (load, most) = (&self.load, self.load.limits.max_requests);
        let one_more = |now| (now < most).then_some(now + 1);
        match load.requests.fetch_update(Relaxed, Relaxed, one_more) {
            Ok(_) => Ok(Permit(self.clone())),
            Err(_) => Err(Shed::Requests),
        }
    }

    pub fn begin(self: &Arc<Self>) -> Exchange {
        self.open.fetch_add(1, Relaxed);
        self.head_begun.store(false, Relaxed);
        self.moved.store(true, Relaxed);
        Exchange(self.clone())
    }

    pub fn has_one_request(&self) -> bool {
        self.open.load(Relaxed) <= 1
    }

    /// A connection that carries a stop must not be evicted to make room for another.
    pub fn keep(&self) -> Kept<'_> {
        self.kept.fetch_add(1, Relaxed);
        Kept(self)
    }

    /// True when the order is new.
    pub fn order(&self, order: Order) -> bool {
        let before = self.orders.fetch_or(order as u8, SeqCst);
        self.task.wake();
        before & order as u8 == 0
    }

    /// Polls `work` until it is done or is ordered to end. It is told once when it is to finish.
    pub async fn obey<F: Future>(&self, work: F, finish: fn(Pin<&mut F>)) -> Option<F::Output> {
        let (mut work, mut finish) = (std::pin::pin!(work), Some(finish));
        std::future::poll_fn(|cx| {
            self.task.register(cx.waker());
            let orders = self.orders.load(SeqCst);
            let given = |order: Order| orders & order as u8 != 0;
            // First: on a busy server, a request may have waited unread while its link looked idle.
            if let Poll::Ready(done) = work.as_mut().poll(cx) {
                return Poll::Ready(Some(done));
            }
            if let Some(finish) = finish.take_if(|_| given(Order::Finish)) {
                finish(work.as_mut());
                cx.waker().wake_by_ref();
            }
            if given(Order::Cut) && self.moved.load(Relaxed) {
                self.orders.fetch_and(!(Order::Cut as u8), SeqCst);
                return Poll::Pending;
            }
            let evicted = given(Order::Evict) && self.kept.load(Relaxed) == 0;
            if evicted {
                self.load.note_closed(Closed::Evicted);
            }
            match evicted || given(Order::Cut) {
                true => Poll::Ready(None),
                false => Poll::Pending,
            }
        })
        .await
    }

    /// Called once a second. Time during which the process itself stood still is not counted.
    pub fn look(&self) {
        if self.moved.swap(false, Relaxed) {
            self.quiet_seconds.store(0, Relaxed);
            return;
        }
        let quiet = self.quiet_seconds.fetch_add(1, Relaxed).saturating_add(1);
        let Some((why, patience)) = self.awaited().filter(|(_, patience)| quiet >= *patience)
        else {
            return;
        };
        let first = match why {
            Closed::Idle => self.order(Order::Finish),
            _ => self.order(Order::Cut),
        };
        if first {
            self.load.note_closed(why);
        } else if quiet >= patience + PARTING_SECONDS {
            self.order(Order::Cut);
        }
    }

    /// What the client is waited for, and for how many seconds. `None` while it waits for us.
    fn awaited(&self) -> Option<(Closed, u32)> {
        let (limits, open) = (&self.load.limits, self.open.load(Relaxed));
        if self.write_blocked.load(Relaxed) || (open > 0 && self.offered.load(Relaxed) >= open) {
            Some((Closed::SlowReader, limits.send_timeout_seconds))
        } else if open > 0 {
            None
        } else if self.head_begun.load(Relaxed) {
            Some((Closed::SlowHeaders, limits.header_timeout_seconds))
        } else if self.spare || self.load.is_crowded() {
            Some((Closed::Idle, CROWDED_IDLE_SECONDS))
        } else {
            Some((Closed::Idle, IDLE_SECONDS))
        }
    }

    fn gauge(&self) -> &AtomicUsize {
        match self.spare {
            true => &self.load.spare_connections,
            false => &self.load.connections,
        }
    }

    fn note_write<T>(&self, outcome: Poll<T>) -> Poll<T> {
        if self.write_blocked.load(Relaxed) != outcome.is_pending() {
            self.write_blocked.store(outcome.is_pending(), Relaxed);
            self.moved.store(true, Relaxed);
        }
        outcome
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.gauge().fetch_sub(1, Relaxed);
    }
}

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        self.0.kept.fetch_sub(1, Relaxed);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.load.requests.fetch_sub(1, Relaxed);
    }
}

impl Exchange {
    pub fn link(&self) -> &Link {
        &self.0
    }

    pub fn answer(self, body: Body) -> Answer {
        let mut answer = Answer {
            body,
            exchange: self,
            offered: false,
        };
        // HTTP/2 may ask for no body until the client has room for it.
        answer.offer(true);
        answer
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.0.moved.store(true, Relaxed);
        self.0.open.fetch_sub(1, Relaxed);
    }
}

impl Answer {
    fn offer(&mut self, offered: bool) {
        let link = self.exchange.link();
        if offered {
            link.moved.store(true, Relaxed);
        }
        match (std::mem::replace(&mut self.offered, offered), offered) {
            (false, true) => drop(link.offered.fetch_add(1, Relaxed)),
            (true, false) => drop(link.offered.fetch_sub(1, Relaxed)),
            _ => {}
        }
    }
}

impl http_body::Body for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.offer(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.offer(false);
    }
}

impl<S> Watched<S> {
    pub fn new(stream: S, link: Arc<Link>) -> Self {
        Self {
            stream,
            link,
            is_http2: None,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        let outcome = Pin::new(&mut this.stream).poll_read(cx, buffer);
        let (link, read) = (&this.link, buffer.filled().get(before..));
        // What HTTP/2 sends between requests is not the start of one.
        if let Some(read @ [_, ..]) = read
            && !*this.is_http2.get_or_insert(read.starts_with(b"PRI "))
            && link.open.load(Relaxed) == 0
            && !link.head_begun.load(Relaxed)
        {
            link.moved.store(true, Relaxed);
            link.head_begun.store(true, Relaxed);
        }
        outcome
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.link.note_write(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.link.note_write(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(cx);
        self.link.note_write(outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.link.note_write(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Limits;

    /// The number of quiet seconds after which `order` is given.
    fn seconds_until(link: &Link, order: Order) -> Option<u32> {
        (0..1_000).find(|_| {
            link.look();
            link.orders.load(SeqCst) & order as u8 != 0
        })
    }

    #[test]
    fn only_a_client_that_holds_up_its_connection_loses_it() {
        let new = || Link::new(Load::new(Limits::AUTHORITY));
        assert_eq!(seconds_until(&new(), Order::Finish), Some(95));
        assert_eq!(seconds_until(&new(), Order::Cut), Some(97));

        let link = new();
        let exchange = link.begin();
        assert_eq!(seconds_until(&link, Order::Cut), None);
        let mut answer = exchange.answer(Body::empty());
        answer.offer(false);
        assert_eq!(seconds_until(&link, Order::Cut), None);
        answer.offer(true);
        assert_eq!(seconds_until(&link, Order::Cut), Some(60));
        assert_eq!(link.load.closed_count(Closed::SlowReader), 1);
    }
}
