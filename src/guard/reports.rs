//! Delivers outcome reports and cancellations to the authority, retrying through outages.
//!
//! Until a report arrives, an action that did not run still counts against the limits and holds its
//! idempotency key. So a report outlives its request and is retried for up to 24 hours. Reports are
//! idempotent.

use std::time::Duration;

use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::refusal::UNAVAILABLE;
use super::{Guard, Refusal};

/// After this long, the spend has left the daily window and the idempotency key has expired.
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 60 * 60);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_CONCURRENT_RETRIES: usize = 32;

pub struct ReportQueue {
    /// Counts the background tasks: each holds a receiver.
    running: watch::Sender<()>,
    /// Signalled whenever the authority answers a report.
    delivered: watch::Sender<()>,
    /// During an outage, reports retry one at a time, so that a long queue does not flood the
    /// authority.
    probe_lock: Mutex<()>,
    retries: Semaphore,
}

impl ReportQueue {
    pub fn new() -> Self {
        Self {
            running: watch::Sender::new(()),
            delivered: watch::Sender::new(()),
            probe_lock: Mutex::new(()),
            retries: Semaphore::new(MAX_CONCURRENT_RETRIES),
        }
    }

    /// Runs `work` in a task that [`finish`](Self::finish) waits for. `None` if there is no
    /// runtime.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        let running = self.running.subscribe();
        let work = work.in_current_span();
        Some(Handle::try_current().ok()?.spawn(async move {
            let _running = running;
            work.await
        }))
    }

    pub fn backlog(&self) -> usize {
        self.running.receiver_count()
    }

    /// Waits for the background tasks. Returns false if some are still running after `limit`.
    pub async fn finish(&self, limit: Duration) -> bool {
        timeout(limit, self.running.closed()).await.is_ok()
    }
}

impl Guard {
    pub(super) async fn deliver_report(
        &self,
        path: &str,
        report: &Value,
    ) -> Result<Value, Refusal> {
        let (reports, started) = (&self.0.reports, Instant::now());
        let mut slot = None;
        loop {
            let mut delivered = reports.delivered.subscribe();
            match self.0.client.post(path, report).await {
                Err(refusal)
                    if refusal.code() == UNAVAILABLE && started.elapsed() < GIVE_UP_AFTER => {}
                result => {
                    reports.delivered.send_replace(());
                    return result;
                }
            }
            drop(slot.take());
            let next_probe = async {
                let _lock = reports.probe_lock.lock().await;
                sleep(RETRY_PAUSE).await;
            };
            tokio::select! {
                () = next_probe => {}
                _ = delivered.changed() => sleep(RETRY_PAUSE).await,
            }
            slot = reports.retries.acquire().await.ok();
        }
    }
}
