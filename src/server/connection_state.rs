//! The state of one connection, and the timeouts that follow from it.
//!
//! Activity is recorded in atomics, so a request needs no timer and no lock. The listener calls
//! [`ConnectionState::check_timeouts`] once a second, which closes a connection whose client is
//! idle or too slow.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};
use std::task::{Poll, Wake};

use super::load::{CloseReason, ServerLoad, ShedReason};
use super::repoll::RepollWaker;

/// Longer than the 60 s after which common proxies and client pools drop an idle connection, so
/// that they close first and never reuse a connection that we are closing.
const IDLE_TIMEOUT_SECONDS: u32 = 95;
/// The idle timeout while the server is at `max_connections`, and of a spare connection.
const IDLE_TIMEOUT_AT_LIMIT_SECONDS: u32 = 3;
/// How long an idle HTTP/2 client has to react to `GOAWAY` before its connection is aborted.
const GOAWAY_GRACE_SECONDS: u32 = 2;

/// Shared by a connection's task, its requests and the listener.
pub struct ConnectionState {
    pub load: Arc<ServerLoad>,
    /// Accepted beyond `max_connections`. It is closed after its first response.
    pub(super) is_spare: bool,
    /// Requests whose response has not been handed to hyper in full.
    pub(super) open_requests: AtomicU32,
    /// Open requests whose response is waiting for the client to read, not for its handler.
    pub(super) responses_awaiting_client: AtomicU32,
    /// Part of an HTTP/1 request head has arrived.
    pub(super) reading_head: AtomicBool,
    pub(super) write_blocked: AtomicBool,
    /// Set by any progress, and cleared by each timeout check.
    pub(super) made_progress: AtomicBool,
    seconds_without_progress: AtomicU32,
    /// The number of live [`EvictionGuard`]s.
    eviction_guards: AtomicU32,
    /// A bit set of [`CloseSignal`]s.
    close_signals: AtomicU8,
    task_waker: Arc<RepollWaker>,
}

/// How a connection's task is told to close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CloseSignal {
    /// Finish the open requests, and accept no more.
    Graceful = 1,
    /// Close as soon as no [`EvictionGuard`] is held.
    Evict = 2,
    /// Close now, unless the connection has made progress since the last timeout check.
    Abort = 4,
}

/// Counts one request against `max_requests` until it is dropped.
pub struct RequestPermit(Arc<ConnectionState>);

/// Protects a connection from eviction until it is dropped.
pub struct EvictionGuard<'a>(&'a ConnectionState);

impl ConnectionState {
    pub(super) fn new(load: Arc<ServerLoad>) -> Arc<Self> {
        let state = Self {
            is_spare: load.is_at_connection_limit(),
            load,
            open_requests: AtomicU32::new(0),
            responses_awaiting_client: AtomicU32::new(0),
            reading_head: AtomicBool::new(false),
            write_blocked: AtomicBool::new(false),
            made_progress: AtomicBool::new(true),
            seconds_without_progress: AtomicU32::new(0),
            eviction_guards: AtomicU32::new(0),
            close_signals: AtomicU8::new(0),
            task_waker: Arc::default(),
        };
        state.connection_gauge().fetch_add(1, Relaxed);
        Arc::new(state)
    }

    /// Fails with the limit that was reached. The caller then sheds the request, or exempts it.
    pub fn try_acquire_permit(self: &Arc<Self>) -> Result<RequestPermit, ShedReason> {
        if self.is_spare {
            return Err(ShedReason::Connections);
        }
        let (load, max) = (&self.load, self.load.limits.max_requests);
        let increment = |count| (count < max).then_some(count + 1);
        match load.requests.fetch_update(Relaxed, Relaxed, increment) {
            Ok(_) => Ok(RequestPermit(self.clone())),
            Err(_) => Err(ShedReason::Requests),
        }
    }

    /// Whether more than one request is open, as HTTP/2 allows.
    pub fn has_concurrent_requests(&self) -> bool {
        self.open_requests.load(Relaxed) > 1
    }

    /// For a priority request, such as a kill, which must not be cut off to make room for a new
    /// connection.
    pub fn prevent_eviction(&self) -> EvictionGuard<'_> {
        self.eviction_guards.fetch_add(1, Relaxed);
        EvictionGuard(self)
    }

    /// Returns false if this signal was already set.
    pub(super) fn signal_close(&self, signal: CloseSignal) -> bool {
        let before = self.close_signals.fetch_or(signal as u8, SeqCst);
        self.task_waker.wake_by_ref();
        before & signal as u8 == 0
    }

    /// Polls `future` to completion, or returns `None` if the connection is evicted or aborted
    /// first. `graceful_shutdown` is called once, on [`CloseSignal::Graceful`].
    pub(super) async fn run_until_closed<F: Future>(
        &self,
        future: F,
        graceful_shutdown: fn(Pin<&mut F>),
    ) -> Option<F::Output> {
        let (mut future, mut graceful_shutdown) = (std::pin::pin!(future), Some(graceful_shutdown));
        let running = self.task_waker.poll_fn(|cx| {
            let signals = self.close_signals.load(SeqCst);
            let is_set = |signal: CloseSignal| signals & signal as u8 != 0;
            // Poll before acting on a signal. On a busy server a request may have been waiting
            // unread in the socket while the connection seemed idle.
            if let Poll::Ready(output) = future.as_mut().poll(cx) {
                return Poll::Ready(Some(output));
            }
            if let Some(shut_down) = graceful_shutdown.take_if(|_| is_set(CloseSignal::Graceful)) {
                shut_down(future.as_mut());
                cx.waker().wake_by_ref();
            }
            if is_set(CloseSignal::Abort) && self.made_progress.load(Relaxed) {
                self.close_signals
                    .fetch_and(!(CloseSignal::Abort as u8), SeqCst);
                return Poll::Pending;
            }
            let evicted = is_set(CloseSignal::Evict) && self.eviction_guards.load(Relaxed) == 0;
            if evicted {
                self.load.record_closed(CloseReason::Evicted);
            }
            match evicted || is_set(CloseSignal::Abort) {
                true => Poll::Ready(None),
                false => Poll::Pending,
            }
        });
        running.await
    }

    /// Must be called once a second. It counts calls instead of reading a clock, so time during
    /// which this process was stalled does not count against the client.
    pub(super) fn check_timeouts(&self) {
        if self.made_progress.swap(false, Relaxed) {
            self.seconds_without_progress.store(0, Relaxed);
            return;
        }
        let elapsed = (self.seconds_without_progress.fetch_add(1, Relaxed)).saturating_add(1);
        let expired = |(_, timeout): &(_, u32)| elapsed >= *timeout;
        let Some((reason, timeout)) = self.current_timeout().filter(expired) else {
            return;
        };
        let is_first_signal = match reason {
            CloseReason::Idle => self.signal_close(CloseSignal::Graceful),
            _ => self.signal_close(CloseSignal::Abort),
        };
        if is_first_signal {
            self.load.record_closed(reason);
        } else if elapsed >= timeout + GOAWAY_GRACE_SECONDS {
            self.signal_close(CloseSignal::Abort);
        }
    }

    /// The timeout that applies now, in seconds. `None` while the client is waiting for a handler.
    fn current_timeout(&self) -> Option<(CloseReason, u32)> {
        let (limits, open) = (&self.load.limits, self.open_requests.load(Relaxed));
        let all_await_client = open > 0 && self.responses_awaiting_client.load(Relaxed) >= open;
        if self.write_blocked.load(Relaxed) || all_await_client {
            Some((CloseReason::SlowReader, limits.send_timeout_seconds))
        } else if open > 0 {
            None
        } else if self.reading_head.load(Relaxed) {
            Some((CloseReason::SlowHeaders, limits.header_timeout_seconds))
        } else if self.is_spare || self.load.is_at_connection_limit() {
            Some((CloseReason::Idle, IDLE_TIMEOUT_AT_LIMIT_SECONDS))
        } else {
            Some((CloseReason::Idle, IDLE_TIMEOUT_SECONDS))
        }
    }

    fn connection_gauge(&self) -> &AtomicUsize {
        match self.is_spare {
            true => &self.load.spare_connections,
            false => &self.load.connections,
        }
    }
}

impl Drop for ConnectionState {
    fn drop(&mut self) {
        self.connection_gauge().fetch_sub(1, Relaxed);
    }
}

impl Drop for EvictionGuard<'_> {
    fn drop(&mut self) {
        self.0.eviction_guards.fetch_sub(1, Relaxed);
    }
}

impl Drop for RequestPermit {
    fn drop(&mut self) {
        self.0.load.requests.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use tracing::Span;

    use super::*;
    use crate::server::HttpLimits;
    use crate::server::tracking::InFlightRequest;

    /// The number of seconds without progress after which `signal` is set.
    fn seconds_until(state: &ConnectionState, signal: CloseSignal) -> Option<u32> {
        (0..1_000).find(|_| {
            state.check_timeouts();
            state.close_signals.load(SeqCst) & signal as u8 != 0
        })
    }

    #[test]
    fn a_connection_times_out_only_while_it_waits_for_its_client() {
        let new = || ConnectionState::new(ServerLoad::new(HttpLimits::AUTHORITY));
        assert_eq!(seconds_until(&new(), CloseSignal::Graceful), Some(95));
        assert_eq!(seconds_until(&new(), CloseSignal::Abort), Some(97));

        let state = new();
        let request = InFlightRequest::start(state.clone(), Span::none());
        assert_eq!(seconds_until(&state, CloseSignal::Abort), None);
        let mut body = request.respond_with(Body::empty());
        body.set_awaiting_client(false);
        assert_eq!(seconds_until(&state, CloseSignal::Abort), None);
        body.set_awaiting_client(true);
        assert_eq!(seconds_until(&state, CloseSignal::Abort), Some(60));
        assert_eq!(state.load.closed_count(CloseReason::SlowReader), 1);
    }
}
