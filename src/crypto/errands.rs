//! Calls that may never return, such as those to a token across a network, on threads of their own.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeFlavor};

use super::CryptoError;

/// While a call is overdue, no other is made for this long, so that nobody waits in vain.
const REST: Duration = Duration::from_secs(10);

pub struct Errands {
    queue: Sender<Box<dyn FnOnce() + Send>>,
    /// When the last call was given up. The reference is alive until that call returns.
    overdue: Mutex<Option<(Instant, Weak<()>)>>,
}

impl Errands {
    /// The threads end when this is dropped.
    pub fn start(threads: usize) -> Result<Self, CryptoError> {
        let (queue, calls) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let calls = Arc::new(Mutex::new(calls));
        for _ in 0..threads {
            let calls = calls.clone();
            let next = move || calls.lock().ok()?.recv().ok();
            std::thread::Builder::new()
                .name("token".into())
                .spawn(|| std::iter::from_fn(next).for_each(|call| call()))
                .map_err(|error| CryptoError(format!("cannot start a thread: {error}")))?;
        }
        Ok(Self {
            queue,
            overdue: Mutex::default(),
        })
    }

    /// `None` if it has not returned within `patience`, or an earlier call is overdue.
    pub fn run<T: Send + 'static>(
        &self,
        patience: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let overdue = || self.overdue.lock().unwrap_or_else(PoisonError::into_inner);
        let is_stuck =
            |(at, call): &(Instant, Weak<()>)| call.strong_count() > 0 && at.elapsed() < REST;
        if overdue().as_ref().is_some_and(is_stuck) {
            return None;
        }
        let ((reply, answer), running) = (mpsc::sync_channel(1), Arc::new(()));
        let watched = Arc::downgrade(&running);
        let errand = move || {
            let _running = running;
            let _ = reply.send(call());
        };
        self.queue.send(Box::new(errand)).ok()?;
        let answer = off_the_runtime(|| answer.recv_timeout(patience).ok());
        if answer.is_none() {
            *overdue() = Some((Instant::now(), watched));
        }
        answer
    }
}

/// While this thread waits, other requests must go on.
fn off_the_runtime<T>(wait: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_call_that_hangs_nobody_waits_until_it_returns() {
        let (errands, long) = (Errands::start(2).unwrap(), Duration::from_secs(60));
        assert_eq!(errands.run(long, || 1), Some(1));
        let (release, hung) = mpsc::channel::<()>();
        assert_eq!(
            errands.run(Duration::from_millis(10), move || hung.recv()),
            None
        );
        assert_eq!(errands.run(long, || 2), None);
        drop(release);
        let mut tries = (0..500).map(|_| {
            std::thread::sleep(Duration::from_millis(10));
            errands.run(long, || 3)
        });
        assert_eq!(tries.find_map(|answer| answer), Some(3));
    }
}
