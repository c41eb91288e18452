//! Keeps asking about the agent of an open stream, so that a kill ends the stream.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::admit::Sender;
use crate::guard::Refusal;

const EVERY: Duration = Duration::from_secs(1);

/// The calls that began within the last half second. Most end sooner, and need no task of their own.
#[derive(Default)]
pub struct Watches(Arc<Mutex<Vec<Begun>>>);

struct Begun {
    at: Instant,
    sender: Arc<Sender>,
    end: watch::Sender<Option<Refusal>>,
}

/// Shared by both directions of one call. The checks stop when its last clone is dropped.
#[derive(Clone)]
pub struct Watch {
    end: watch::Sender<Option<Refusal>>,
    ended: watch::Receiver<Option<Refusal>>,
}

impl Watches {
    pub fn start(&self, sender: Option<Arc<Sender>>) -> Watch {
        let (end, ended) = watch::channel(None);
        if let Some(sender) = sender {
            let mut begun = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if begun.is_empty() {
                tokio::spawn(follow_the_open(self.0.clone()));
            }
            begun.push(Begun {
                at: Instant::now(),
                sender,
                end: end.clone(),
            });
        }
        Watch { end, ended }
    }
}

impl Begun {
    async fn follow(self) {
        let Self { at, sender, end } = self;
        tokio::select! {
            () = end.closed() => {}
            refusal = until_refused(&sender, at) => {
                tracing::info!(agent = sender.agent_id, code = refusal.code(), cause = refusal.reason(), "stream ended");
                set_once(&end, refusal);
            }
        }
    }
}

impl Watch {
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

async fn follow_the_open(begun: Arc<Mutex<Vec<Begun>>>) {
    sleep(EVERY / 2).await;
    let begun = std::mem::take(&mut *begun.lock().unwrap_or_else(PoisonError::into_inner));
    for call in begun.into_iter().filter(|call| !call.end.is_closed()) {
        tokio::spawn(call.follow());
    }
}

async fn until_refused(sender: &Sender, mut checked: Instant) -> Refusal {
    loop {
        sleep_until(checked + EVERY).await;
        let standing = sender.caller.recheck(&sender.agent_id).await;
        if let Err(refusal) = standing.and_then(|standing| standing.require(sender.min_level, None))
        {
            return refusal;
        }
        checked = Instant::now();
    }
}

fn set_once(end: &watch::Sender<Option<Refusal>>, refusal: Refusal) {
    end.send_modify(|ended| {
        ended.get_or_insert(refusal);
    });
}
