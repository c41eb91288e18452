//! A wrapper around the store that counts each failure for the metrics, and converts it to an
//! [`Error`].

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::error::Error;
use crate::store::{Commit, CommitOutcome, Partition, Store, StoreError, StoredRecord};

pub struct CountedStore {
    store: Arc<dyn Store>,
    pub failures: Counter,
}

impl CountedStore {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let failures = Counter::default();
        Self { store, failures }
    }

    pub async fn read(
        &self,
        partition: Partition,
        keys: &[String],
    ) -> Result<Vec<Option<StoredRecord>>, Error> {
        self.count_failure(self.store.read(partition, keys).await)
    }

    pub async fn commit(&self, commit: Commit) -> Result<CommitOutcome, Error> {
        self.count_failure(self.store.commit(commit).await)
    }

    pub async fn read_log(
        &self,
        partition: Partition,
        log: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.count_failure(self.store.read_log(partition, log, from, limit).await)
    }

    pub async fn read_index(
        &self,
        partition: Partition,
        index: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        self.count_failure(self.store.read_index(partition, index, from, limit).await)
    }

    pub fn awaits_replicas(&self) -> bool {
        self.store.awaits_replicas()
    }

    fn count_failure<T>(&self, result: Result<T, StoreError>) -> Result<T, Error> {
        result.map_err(|error| {
            self.failures.inc();
            error.into()
        })
    }
}
