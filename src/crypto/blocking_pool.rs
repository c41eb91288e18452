//! A thread pool for blocking calls that may never return, such as calls to a network HSM.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeFlavor};

use super::CryptoError;

/// After a call times out, further calls fail at once for this long, or until that call returns.
const FAIL_FAST_FOR: Duration = Duration::from_secs(10);

pub struct BlockingPool {
    queue: Sender<Box<dyn FnOnce() + Send>>,
    /// When the last timeout happened, and a reference that stays alive until that call returns.
    last_timeout: Mutex<Option<(Instant, Weak<()>)>>,
}

impl BlockingPool {
    /// The threads exit when the pool is dropped.
    pub fn start(threads: usize) -> Result<Self, CryptoError> {
        let (queue, calls) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let calls = Arc::new(Mutex::new(calls));
        for _ in 0..threads {
            let calls = calls.clone();
            let next = move || calls.lock().ok()?.recv().ok();
            std::thread::Builder::new()
                .name("token".into())
                .spawn(|| std::iter::from_fn(next).for_each(|call| call()))
                .map_err(|error| CryptoError::new(format!("cannot start a thread: {error}")))?;
        }
        Ok(Self {
            queue,
            last_timeout: Mutex::default(),
        })
    }

    /// Runs `call` on a pool thread. Returns `None` if it takes longer than `timeout`, or if an
    /// earlier call timed out within [`FAIL_FAST_FOR`] and is still running.
    pub fn run<T: Send + 'static>(
        &self,
        timeout: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let last_timeout = || {
            self.last_timeout
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let is_stuck = |(at, call): &(Instant, Weak<()>)| {
            call.strong_count() > 0 && at.elapsed() < FAIL_FAST_FOR
        };
        if last_timeout().as_ref().is_some_and(is_stuck) {
            return None;
        }
        let ((reply, result), running) = (mpsc::sync_channel(1), Arc::new(()));
        let watched = Arc::downgrade(&running);
        let span = tracing::Span::current();
        let job = move || {
            let _running = running;
            let _ = reply.send(span.in_scope(call));
        };
        self.queue.send(Box::new(job)).ok()?;
        let result = block_outside_runtime(|| result.recv_timeout(timeout).ok());
        if result.is_none() {
            *last_timeout() = Some((Instant::now(), watched));
        }
        result
    }
}

/// Blocks this thread without stalling the runtime's other tasks.
fn block_outside_runtime<T>(wait: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_fail_fast_until_a_hung_call_returns() {
        let (pool, long) = (BlockingPool::start(2).unwrap(), Duration::from_secs(60));
        assert_eq!(pool.run(long, || 1), Some(1));
        let (release, hung) = mpsc::channel::<()>();
        assert_eq!(
            pool.run(Duration::from_millis(10), move || hung.recv()),
            None
        );
        assert_eq!(pool.run(long, || 2), None);
        drop(release);
        let mut tries = (0..500).map(|_| {
            std::thread::sleep(Duration::from_millis(10));
            pool.run(long, || 3)
        });
        assert_eq!(tries.find_map(|result| result), Some(3));
    }
}
