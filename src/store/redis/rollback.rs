//! Detects that Redis has rolled back to a state before a stop that this replica acknowledged.
//!
//! A stop is a commit with `await_replica` set, such as a kill. Each partition counts its stops in
//! Redis. When an attp replica acknowledges a stop, it saves that count on its own disk. On each
//! new connection to a server, it checks that Redis's count is not lower.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::try_join_all;
use redis::cmd;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::router::PartitionRouter;
use super::{KeyKind, PerPartition, dataset};
use crate::clock::Clock;
use crate::files;
use crate::store::{Partition, StoreError};

pub(super) const STOP_COUNTS_FILE: &str = "redis-stops";

pub struct RollbackDetector {
    /// The identity of the data set that the counts belong to.
    pub identity: String,
    path: PathBuf,
    acknowledged: PerPartition<AtomicU64>,
    saved: Mutex<SavedStopCounts>,
}

/// The contents of the state file: the last acknowledged stop count of each partition.
#[derive(Clone, Serialize, Deserialize)]
struct SavedStopCounts {
    identity: String,
    stops: BTreeMap<u8, u64>,
}

pub fn stop_count_key(partition: Partition) -> String {
    super::redis_key(partition, KeyKind::Meta, "stops")
}

pub fn parse_stop_count(stored: Option<Vec<u8>>) -> u64 {
    let text = stored.and_then(|bytes| String::from_utf8(bytes).ok());
    text.and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Raises each stop count above any that a replica can have saved, so that one reset is enough for
/// all replicas, and deletes this replica's state file.
pub async fn reset_stop_counts(
    router: &PartitionRouter,
    directory: &Path,
) -> Result<(), StoreError> {
    // Lua's numbers are exact below 2^53, which this value stays under until the year 2255.
    let microseconds = Clock::system().now().ms().cast_unsigned() * 1_000;
    let raised = Partition::all().map(|partition| async move {
        let stored = router
            .send(
                partition,
                &cmd("GET").arg(stop_count_key(partition)).clone(),
            )
            .await?;
        let mut set = cmd("SET");
        set.arg(stop_count_key(partition))
            .arg(microseconds.max(parse_stop_count(stored) + 1_000_000));
        router.send::<()>(partition, &set).await
    });
    try_join_all(raised).await?;
    let path = directory.join(STOP_COUNTS_FILE);
    files::remove_if_exists(&path).map_err(|error| dataset::state_file_error(&path, error))
}

impl RollbackDetector {
    pub fn open(directory: &Path, identity: String) -> Result<Self, StoreError> {
        let path = directory.join(STOP_COUNTS_FILE);
        let state = SavedStopCounts::read(&path, &identity)?;
        let acknowledged = PerPartition::<AtomicU64>::default();
        for partition in Partition::all() {
            let count = state.count(partition);
            acknowledged.get(partition).store(count, Ordering::SeqCst);
        }
        Ok(Self {
            identity,
            path,
            acknowledged,
            saved: Mutex::new(state),
        })
    }

    pub fn acknowledged(&self, partition: Partition) -> u64 {
        self.acknowledged.get(partition).load(Ordering::SeqCst)
    }

    /// Saves the count of an acknowledged stop. Concurrent stops share one file write. A failed
    /// write is only logged, because a disk fault must not make a kill fail.
    pub async fn record_acknowledged(&self, partition: Partition, count: u64) {
        let highest = self.acknowledged.get(partition);
        highest.fetch_max(count, Ordering::SeqCst);
        let mut saved = self.saved.lock().await;
        if saved.count(partition) >= count {
            return;
        }
        let counts = Partition::all().map(|partition| (partition.0, self.acknowledged(partition)));
        let state = SavedStopCounts {
            identity: self.identity.clone(),
            stops: counts.filter(|(_, count)| *count > 0).collect(),
        };
        let path = self.path.clone();
        match tokio::task::spawn_blocking(move || state.save(&path)).await {
            Ok(Ok(state)) => *saved = state,
            Ok(Err(error)) => tracing::warn!(%error, "a stop is stored, but not noted in data_dir"),
            Err(error) => tracing::warn!(%error, "a stop is stored, but not noted in data_dir"),
        }
    }
}

impl SavedStopCounts {
    /// Returns no counts if the file is missing or belongs to another data set.
    fn read(path: &Path, identity: &str) -> Result<Self, StoreError> {
        let damaged = |_| dataset::state_file_error(path, "it is damaged; run `attp store reset`");
        let state = dataset::read_state_file(path)?.map(|text| serde_json::from_str::<Self>(&text));
        let state = state.transpose().map_err(damaged)?;
        let state = state.filter(|state| state.identity == identity);
        Ok(state.unwrap_or_else(|| Self {
            identity: identity.to_owned(),
            stops: BTreeMap::new(),
        }))
    }

    fn count(&self, partition: Partition) -> u64 {
        self.stops.get(&partition.0).copied().unwrap_or(0)
    }

    /// Writes the file, merged with the counts saved by other processes that share the directory.
    fn save(mut self, path: &Path) -> Result<Self, StoreError> {
        let on_disk = Self::read(path, &self.identity).map(|state| state.stops);
        for (partition, count) in on_disk.unwrap_or_default() {
            let ours = self.stops.entry(partition).or_default();
            *ours = count.max(*ours);
        }
        let text =
            serde_json::to_string(&self).map_err(|it| dataset::state_file_error(path, it))?;
        dataset::write_state_file(path, &text).map(|()| self)
    }
}
