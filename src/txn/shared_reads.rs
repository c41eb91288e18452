//! Reads of one scope that arrive together share one trip to the store.
//!
//! This is no cache: the trip starts after the last of its readers has arrived, so each sees every
//! commit that was acknowledged before it asked.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::record::Snapshot;
use super::{MAX_BATCH, Transactions};
use crate::error::Error;

type Reader = (Vec<String>, oneshot::Sender<Result<Arc<Snapshot>, Error>>);

/// A scope is present while a task is about to read for it.
#[derive(Default)]
pub struct PendingReads(Mutex<HashMap<String, Vec<Reader>>>);

impl Transactions {
    /// As [`read`](Self::read), for the requests that come in floods.
    pub async fn read_shared(
        self: &Arc<Self>,
        partition_key: &str,
        names: Vec<String>,
    ) -> Result<Arc<Snapshot>, Error> {
        let (reply, answer) = oneshot::channel();
        {
            let mut waiting = self.readers.lock();
            if let Some(readers) = waiting.get_mut(partition_key) {
                readers.push((names, reply));
            } else {
                waiting.insert(partition_key.to_owned(), vec![(names, reply)]);
                tokio::spawn(self.clone().read_for_all(partition_key.to_owned()));
            }
        }
        answer
            .await
            .map_err(|_| Error::internal("a read was dropped"))?
    }

    async fn read_for_all(self: Arc<Self>, partition_key: String) {
        // Requests that are ready to run get here first.
        tokio::task::yield_now().await;
        let mut readers = self
            .readers
            .lock()
            .remove(&partition_key)
            .unwrap_or_default();
        let trips = std::iter::from_fn(|| {
            let group = readers.split_off(readers.len().saturating_sub(MAX_BATCH));
            (!group.is_empty()).then(|| self.read_for(&partition_key, group))
        });
        futures_util::future::join_all(trips).await;
    }

    async fn read_for(&self, partition_key: &str, readers: Vec<Reader>) {
        let (names, replies): (Vec<_>, Vec<_>) = readers.into_iter().unzip();
        let read = self
            .read(partition_key, names.into_iter().flatten().collect())
            .await
            .map(Arc::new);
        for reply in replies {
            let _ = reply.send(read.clone());
        }
    }
}

impl PendingReads {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Vec<Reader>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
