//! Polls a connection again at once when it wakes itself, instead of rescheduling its task.
//!
//! hyper passes a request body from a connection to its handler through a channel, within one task.
//! Tokio treats a task that wakes itself as one that yields, and wakes another worker thread to
//! steal it. That costs every request a system call and a move to a cold core.
//!
//! Measured with the calls of `benches/gateway.py --redis`, as the median of 30 alternating
//! rounds: without this, the gateway adds 9% to 16% more latency to a call and uses 15% to 19%
//! more CPU. It gains nothing at full load. See "Custom code against stock libraries" in
//! docs/performance.md.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// A future that wakes itself this many times in a row is taken to be yielding on purpose.
const MAX_CONSECUTIVE_POLLS: usize = 4;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

/// The waker of one task. A wake during a poll causes another poll, and any other wake is passed
/// on to the runtime.
#[derive(Default)]
pub struct RepollWaker {
    /// A bit set of [`POLLING`] and [`WOKEN`].
    state: AtomicU8,
    task: AtomicWaker,
}

impl RepollWaker {
    /// Like [`std::future::poll_fn`], but `poll` is given this waker.
    pub fn poll_fn<T>(
        self: &Arc<Self>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = T> {
        let waker = Waker::from(self.clone());
        std::future::poll_fn(move |cx| {
            self.task.register(cx.waker());
            for _ in 0..MAX_CONSECUTIVE_POLLS {
                self.state.swap(POLLING, SeqCst);
                let polled = poll(&mut Context::from_waker(&waker));
                if self.state.swap(0, SeqCst) & WOKEN == 0 || polled.is_ready() {
                    return polled;
                }
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        })
    }
}

impl Wake for RepollWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) & POLLING == 0 {
            self.task.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::poll;

    use super::*;

    async fn wake_self(mut times: usize) {
        let waker = Arc::<RepollWaker>::default();
        let future = waker.poll_fn(|cx| {
            let Some(left) = times.checked_sub(1) else {
                return Poll::Ready(());
            };
            times = left;
            cx.waker().wake_by_ref();
            Poll::Pending
        });
        future.await;
    }

    #[tokio::test]
    async fn a_few_wakes_are_served_at_once_and_many_yield() {
        assert!(poll!(Box::pin(wake_self(MAX_CONSECUTIVE_POLLS - 1))).is_ready());
        assert!(poll!(Box::pin(wake_self(MAX_CONSECUTIVE_POLLS))).is_pending());
        tokio::spawn(wake_self(100)).await.unwrap();
    }

    #[tokio::test]
    async fn no_wake_from_another_thread_is_lost() {
        let (send, mut receive) = tokio::sync::mpsc::channel(1);
        std::thread::spawn(move || (0..5_000).try_for_each(|n| send.blocking_send(n)));
        let count = tokio::spawn(async move {
            let (waker, mut count) = (Arc::<RepollWaker>::default(), 0);
            while waker.poll_fn(|cx| receive.poll_recv(cx)).await.is_some() {
                count += 1;
            }
            count
        });
        assert_eq!(count.await.unwrap(), 5_000);
    }
}
