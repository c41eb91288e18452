//! Keeps asking about the agent of an open stream, so that a kill ends the stream.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::admit::Sender;
use crate::guard::Refusal;

const EVERY: Duration = Duration::from_secs(1);

/// Shared by both directions of one call. The checks stop when its last clone is dropped.
#[derive(Clone)]
pub struct Watch {
    end: watch::Sender<Option<Refusal>>,
    ended: watch::Receiver<Option<Refusal>>,
}

impl Watch {
    pub fn start(sender: Option<Arc<Sender>>) -> Self {
        let (end, ended) = watch::channel(None);
        if let Some(sender) = sender {
            let end = end.clone();
            tokio::spawn(async move {
                tokio::select! {
                    () = end.closed() => {}
                    refusal = until_refused(&sender) => {
                        tracing::info!(agent = sender.agent_id, code = refusal.code(), cause = refusal.reason(), "stream ended");
                        set_once(&end, refusal);
                    }
                }
            });
        }
        Self { end, ended }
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

async fn until_refused(sender: &Sender) -> Refusal {
    loop {
        tokio::time::sleep(EVERY).await;
        let standing = sender.caller.recheck(&sender.agent_id).await;
        if let Err(refusal) = standing.and_then(|standing| standing.require(sender.min_level, None))
        {
            return refusal;
        }
    }
}

fn set_once(end: &watch::Sender<Option<Refusal>>, refusal: Refusal) {
    end.send_modify(|ended| {
        ended.get_or_insert(refusal);
    });
}
