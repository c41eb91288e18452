//! Rechecks the agent of each open call every second, so that a kill also ends its streams.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{Instrument, Span};

use super::authorize::CallingAgent;
use crate::guard::Refusal;

const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Starts the rechecks. New calls wait in a list for up to half a second, and only those still open
/// then get a task. Most calls end sooner.
pub struct KillWatcher {
    new_calls: Arc<Mutex<Vec<WatchedCall>>>,
    /// The longest outage of the authority that a call can survive.
    max_outage: Duration,
}

struct WatchedCall {
    started: Instant,
    request_span: Span,
    agent: Arc<CallingAgent>,
    end_signal: watch::Sender<Option<Refusal>>,
    tolerates_outages: Arc<AtomicBool>,
}

/// Signals that a call must end. The request and the response share it, and the rechecks stop when
/// the last clone is dropped.
#[derive(Clone)]
pub struct CallEndSignal {
    end_signal: watch::Sender<Option<Refusal>>,
    ended: watch::Receiver<Option<Refusal>>,
    tolerates_outages: Arc<AtomicBool>,
}

impl KillWatcher {
    pub fn new(max_outage: Duration) -> Self {
        Self {
            new_calls: Arc::default(),
            max_outage,
        }
    }

    pub fn start(&self, agent: Option<Arc<CallingAgent>>) -> CallEndSignal {
        let (end_signal, ended) = watch::channel(None);
        let tolerates_outages = Arc::<AtomicBool>::default();
        if let Some(agent) = agent {
            let mut new_calls = self
                .new_calls
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            if new_calls.is_empty() {
                tokio::spawn(spawn_rechecks_for_open_calls(
                    self.new_calls.clone(),
                    self.max_outage,
                ));
            }
            new_calls.push(WatchedCall {
                started: Instant::now(),
                request_span: Span::current(),
                agent,
                end_signal: end_signal.clone(),
                tolerates_outages: tolerates_outages.clone(),
            });
        }
        CallEndSignal {
            end_signal,
            ended,
            tolerates_outages,
        }
    }
}

impl WatchedCall {
    async fn run_rechecks(self, max_outage: Duration) {
        tokio::select! {
            () = self.end_signal.closed() => {}
            refusal = self.recheck_until_refused(max_outage) => {
                tracing::info!(agent = self.agent.agent_id, code = refusal.code(), cause = refusal.reason(), "stream ended");
                set_once(&self.end_signal, refusal);
            }
        }
    }

    async fn recheck_until_refused(&self, max_outage: Duration) -> Refusal {
        let (agent, mut last_check, mut last_success) = (&self.agent, self.started, self.started);
        loop {
            sleep_until(last_check + RECHECK_INTERVAL).await;
            let status = agent.caller.recheck(&agent.agent_id).await;
            last_check = Instant::now();
            match status.and_then(|status| status.require(agent.min_level, None)) {
                Ok(()) => last_success = last_check,
                Err(refusal)
                    if refusal.status().is_server_error()
                        && self.tolerates_outages.load(Ordering::Relaxed)
                        && last_success.elapsed() < max_outage + RECHECK_INTERVAL => {}
                Err(refusal) => return refusal,
            }
        }
    }
}

impl CallEndSignal {
    /// Sets whether the call continues while the authority is unreachable. Aborting a payment that
    /// the upstream has already received would not stop it, and would hide its outcome.
    pub fn set_tolerates_outages(&self, tolerates: bool) {
        self.tolerates_outages.store(tolerates, Ordering::Relaxed);
    }

    pub fn end(&self, refusal: Refusal) {
        set_once(&self.end_signal, refusal);
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.ended.borrow().clone()
    }

    /// Waits until the call must end, and returns the reason.
    pub async fn ended(&mut self) -> Refusal {
        let ended = self.ended.wait_for(Option::is_some).await;
        ended
            .ok()
            .and_then(|refusal| refusal.clone())
            .unwrap_or_else(Refusal::unavailable)
    }
}

async fn spawn_rechecks_for_open_calls(
    new_calls: Arc<Mutex<Vec<WatchedCall>>>,
    max_outage: Duration,
) {
    sleep(RECHECK_INTERVAL / 2).await;
    let new_calls = std::mem::take(&mut *new_calls.lock().unwrap_or_else(PoisonError::into_inner));
    for call in new_calls
        .into_iter()
        .filter(|call| !call.end_signal.is_closed())
    {
        let span = call.request_span.clone();
        tokio::spawn(call.run_rechecks(max_outage).instrument(span));
    }
}

fn set_once(end_signal: &watch::Sender<Option<Refusal>>, refusal: Refusal) {
    end_signal.send_modify(|ended| {
        ended.get_or_insert(refusal);
    });
}
