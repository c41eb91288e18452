//! Delivers outcomes and cancellations to the authority, however long it is away.
//!
//! Until a report arrives, an action that did not run stays counted and its key stays taken. So a
//! report outlives its request and is sent again and again. Reports are idempotent.

use std::time::Duration;

use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::refusal::UNAVAILABLE;
use super::{Guard, Refusal};

/// By then the spend has left its window, and the key is free.
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 60 * 60);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const RETRIES_AT_ONCE: usize = 32;

pub struct Reports {
    /// Each background task holds a receiver.
    running: watch::Sender<()>,
    /// Changes whenever a report gets through.
    delivered: watch::Sender<()>,
    /// While none gets through, they take turns, so that a long queue is no flood.
    turn: Mutex<()>,
    retries: Semaphore,
}

impl Reports {
    pub fn new() -> Self {
        Self {
            running: watch::Sender::new(()),
            delivered: watch::Sender::new(()),
            turn: Mutex::new(()),
            retries: Semaphore::new(RETRIES_AT_ONCE),
        }
    }

    /// Runs `work` in a task that [`finish`](Self::finish) waits for. `None` once the runtime has gone.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        let running = self.running.subscribe();
        Some(Handle::try_current().ok()?.spawn(async move {
            let _running = running;
            work.await
        }))
    }

    pub fn backlog(&self) -> usize {
        self.running.receiver_count()
    }

    /// False if some tasks are still running after `limit`.
    pub async fn finish(&self, limit: Duration) -> bool {
        timeout(limit, self.running.closed()).await.is_ok()
    }
}

impl Guard {
    pub(super) async fn deliver(&self, path: &str, report: &Value) -> Result<Value, Refusal> {
        let (reports, began) = (&self.0.reports, Instant::now());
        let mut slot = None;
        loop {
            let mut delivered = reports.delivered.subscribe();
            match self.0.client.post(path, report).await {
                Err(away) if away.code() == UNAVAILABLE && began.elapsed() < GIVE_UP_AFTER => {}
                answer => {
                    reports.delivered.send_replace(());
                    return answer;
                }
            }
            drop(slot.take());
            let own_turn = async {
                let _turn = reports.turn.lock().await;
                sleep(RETRY_PAUSE).await;
            };
            tokio::select! {
                () = own_turn => {}
                _ = delivered.changed() => sleep(RETRY_PAUSE).await,
            }
            slot = reports.retries.acquire().await.ok();
        }
    }
}
