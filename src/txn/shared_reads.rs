//! Read coalescing: concurrent reads for one partition key share one round trip to the store.
//!
//! This is not a cache. The round trip starts after the last of its readers has arrived, so each
//! reader sees every commit that was acknowledged before it asked.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::record::Snapshot;
use super::{MAX_BATCH, Transactions};
use crate::error::Error;

/// The keys that one caller wants, and the channel for its result.
type PendingReader = (Vec<String>, oneshot::Sender<Result<Arc<Snapshot>, Error>>);

/// The waiting readers, by partition key. A key has an entry while a task is about to read for it.
#[derive(Default)]
pub struct PendingReads(Mutex<HashMap<String, Vec<PendingReader>>>);

impl Transactions {
    /// Like [`read`](Self::read), but shares a round trip with concurrent callers. Use it for
    /// high-volume requests.
    pub async fn read_shared(
        self: &Arc<Self>,
        partition_key: &str,
        names: Vec<String>,
    ) -> Result<Arc<Snapshot>, Error> {
        let (reply, receiver) = oneshot::channel();
        {
            let mut waiting = self.readers.lock();
            if let Some(readers) = waiting.get_mut(partition_key) {
                readers.push((names, reply));
            } else {
                waiting.insert(partition_key.to_owned(), vec![(names, reply)]);
                tokio::spawn(self.clone().flush_pending_reads(partition_key.to_owned()));
            }
        }
        receiver
            .await
            .map_err(|_| Error::internal("a read was dropped"))?
    }

    async fn flush_pending_reads(self: Arc<Self>, partition_key: String) {
        // Let other tasks that are ready to run join this read first.
        tokio::task::yield_now().await;
        let mut readers = self
            .readers
            .lock()
            .remove(&partition_key)
            .unwrap_or_default();
        let reads = std::iter::from_fn(|| {
            let group = readers.split_off(readers.len().saturating_sub(MAX_BATCH));
            (!group.is_empty()).then(|| self.read_for_group(&partition_key, group))
        });
        futures_util::future::join_all(reads).await;
    }

    async fn read_for_group(&self, partition_key: &str, readers: Vec<PendingReader>) {
        let (names, replies): (Vec<_>, Vec<_>) = readers.into_iter().unzip();
        let snapshot = self
            .read(partition_key, names.into_iter().flatten().collect())
            .await
            .map(Arc::new);
        for reply in replies {
            let _ = reply.send(snapshot.clone());
        }
    }
}

impl PendingReads {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Vec<PendingReader>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
