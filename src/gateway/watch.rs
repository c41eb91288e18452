//! Keeps asking about the agent of an open stream, so that a kill ends the stream.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::admit::Sender;
use crate::guard::Refusal;

const EVERY: Duration = Duration::from_secs(1);

/// The calls that began within the last half second. Most end sooner, and need no task of their own.
pub struct Watches {
    begun: Arc<Mutex<Vec<Begun>>>,
    /// The longest outage of the authority that any call rides out.
    longest_outage: Duration,
}

struct Begun {
    at: Instant,
    sender: Arc<Sender>,
    end: watch::Sender<Option<Refusal>>,
    rides_out_outages: Arc<AtomicBool>,
}

/// Shared by both directions of one call. The checks stop when its last clone is dropped.
#[derive(Clone)]
pub struct Watch {
    end: watch::Sender<Option<Refusal>>,
    ended: watch::Receiver<Option<Refusal>>,
    rides_out_outages: Arc<AtomicBool>,
}

impl Watches {
    pub fn new(longest_outage: Duration) -> Self {
        Self {
            begun: Arc::default(),
            longest_outage,
        }
    }

    pub fn start(&self, sender: Option<Arc<Sender>>) -> Watch {
        let (end, ended) = watch::channel(None);
        let rides_out_outages = Arc::<AtomicBool>::default();
        if let Some(sender) = sender {
            let mut begun = self.begun.lock().unwrap_or_else(PoisonError::into_inner);
            if begun.is_empty() {
                tokio::spawn(follow_the_open(self.begun.clone(), self.longest_outage));
            }
            begun.push(Begun {
                at: Instant::now(),
                sender,
                end: end.clone(),
                rides_out_outages: rides_out_outages.clone(),
            });
        }
        Watch {
            end,
            ended,
            rides_out_outages,
        }
    }
}

impl Begun {
    async fn follow(self, longest_outage: Duration) {
        tokio::select! {
            () = self.end.closed() => {}
            refusal = self.until_refused(longest_outage) => {
                tracing::info!(agent = self.sender.agent_id, code = refusal.code(), cause = refusal.reason(), "stream ended");
                set_once(&self.end, refusal);
            }
        }
    }

    async fn until_refused(&self, longest_outage: Duration) -> Refusal {
        let (sender, mut asked, mut answered) = (&self.sender, self.at, self.at);
        loop {
            sleep_until(asked + EVERY).await;
            let standing = sender.caller.recheck(&sender.agent_id).await;
            asked = Instant::now();
            match standing.and_then(|standing| standing.require(sender.min_level, None)) {
                Ok(()) => answered = asked,
                Err(refusal)
                    if refusal.status().is_server_error()
                        && self.rides_out_outages.load(Ordering::Relaxed)
                        && answered.elapsed() < longest_outage + EVERY => {}
                Err(refusal) => return refusal,
            }
        }
    }
}

impl Watch {
    /// Whether the call goes on when the authority cannot be asked. Cutting off a payment that the
    /// service already has would stop nothing, and would hide its outcome.
    pub fn ride_out_outages(&self, yes: bool) {
        self.rides_out_outages.store(yes, Ordering::Relaxed);
    }

    pub fn end(&self, refusal: Refusal) {
        set_once(&self.end, refusal);
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.ended.borrow().clone()
    }

    /// Waits until the stream has to end.
    pub async fn ended(&mut self) -> Refusal {
        let ended = self.ended.wait_for(Option::is_some).await;
        ended
            .ok()
            .and_then(|refusal| refusal.clone())
            .unwrap_or_else(Refusal::unavailable)
    }
}

async fn follow_the_open(begun: Arc<Mutex<Vec<Begun>>>, longest_outage: Duration) {
    sleep(EVERY / 2).await;
    let begun = std::mem::take(&mut *begun.lock().unwrap_or_else(PoisonError::into_inner));
    for call in begun.into_iter().filter(|call| !call.end.is_closed()) {
        tokio::spawn(call.follow(longest_outage));
    }
}

fn set_once(end: &watch::Sender<Option<Refusal>>, refusal: Refusal) {
    end.send_modify(|ended| {
        ended.get_or_insert(refusal);
    });
}
