//! Polls a future again at once when it wakes itself.
//!
//! hyper hands a body from a connection to its handler through a channel, within one task. Tokio
//! takes a task that wakes itself for one that yields, and rouses another thread to steal it: a
//! system call and a cold core for every request.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After so many, the future does mean to yield.
const MOST_RUNS: usize = 4;
const RUNNING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

pub async fn in_place<F: Future>(work: F) -> F::Output {
    let (mut work, relay) = (std::pin::pin!(work), Arc::<Relay>::default());
    let waker = Waker::from(relay.clone());
    std::future::poll_fn(|cx| {
        relay.task.register(cx.waker());
        for _ in 0..MOST_RUNS {
            relay.state.swap(RUNNING, SeqCst);
            let polled = work.as_mut().poll(&mut Context::from_waker(&waker));
            if relay.state.swap(0, SeqCst) & WOKEN == 0 || polled.is_ready() {
                return polled;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) & RUNNING == 0 {
            self.task.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::poll;

    use super::*;

    async fn waking_itself(mut times: usize) {
        std::future::poll_fn(|cx| {
            let Some(left) = times.checked_sub(1) else {
                return Poll::Ready(());
            };
            times = left;
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }

    #[tokio::test]
    async fn a_few_wakes_are_served_at_once_and_many_yield() {
        assert!(poll!(Box::pin(in_place(waking_itself(MOST_RUNS - 1)))).is_ready());
        assert!(poll!(Box::pin(in_place(waking_itself(MOST_RUNS)))).is_pending());
        tokio::spawn(in_place(waking_itself(100))).await.unwrap();
    }

    #[tokio::test]
    async fn no_wake_from_another_thread_is_lost() {
        let (send, mut receive) = tokio::sync::mpsc::channel(1);
        std::thread::spawn(move || (0..5_000).try_for_each(|n| send.blocking_send(n)));
        let count = in_place(async move {
            let mut count = 0;
            while receive.recv().await.is_some() {
                count += 1;
            }
            count
        });
        assert_eq!(tokio::spawn(count).await.unwrap(), 5_000);
    }
}
