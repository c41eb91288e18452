//! Noticing that Redis has gone back in time, past a stop that this replica acknowledged.
//!
//! Each partition counts its stops. A replica notes the count of each one that it acknowledges on
//! its own disk, and compares whenever it reaches a server anew.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::try_join_all;
use redis::cmd;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::router::Router;
use super::{ByPartition, Kind, identity};
use crate::clock::Clock;
use crate::store::{Partition, StoreError};

pub(super) const FILE: &str = "redis-stops";

pub struct Witness {
    /// Of the data set that the counts are about.
    pub identity: String,
    path: PathBuf,
    acknowledged: ByPartition<AtomicU64>,
    saved: Mutex<Note>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Note {
    identity: String,
    stops: BTreeMap<u8, u64>,
}

pub fn key(partition: Partition) -> String {
    super::key(partition, Kind::Meta, "stops")
}

pub fn count(stored: Option<Vec<u8>>) -> u64 {
    let text = stored.and_then(|bytes| String::from_utf8(bytes).ok());
    text.and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Raises every count past what any replica can have noted, so that one reset serves them all.
pub async fn reset(router: &Router, directory: &Path) -> Result<(), StoreError> {
    // Below 2^53, where Lua still counts exactly, until the year 2255.
    let microseconds = Clock::system().now().ms().cast_unsigned() * 1_000;
    let raised = Partition::all().map(|partition| async move {
        let held = router
            .send(partition, &cmd("GET").arg(key(partition)).clone())
            .await?;
        let mut set = cmd("SET");
        set.arg(key(partition))
            .arg(microseconds.max(count(held) + 1_000_000));
        router.send::<()>(partition, &set).await
    });
    try_join_all(raised).await?;
    let path = directory.join(FILE);
    match std::fs::remove_file(&path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(identity::unusable(&path, error)),
        _ => Ok(()),
    }
}

impl Witness {
    pub fn open(directory: &Path, identity: String) -> Result<Self, StoreError> {
        let path = directory.join(FILE);
        let note = Note::read(&path, &identity)?;
        let acknowledged = ByPartition::<AtomicU64>::default();
        for partition in Partition::all() {
            let count = note.count(partition);
            acknowledged.of(partition).store(count, Ordering::SeqCst);
        }
        Ok(Self {
            identity,
            path,
            acknowledged,
            saved: Mutex::new(note),
        })
    }

    pub fn acknowledged(&self, partition: Partition) -> u64 {
        self.acknowledged.of(partition).load(Ordering::SeqCst)
    }

    /// Stops that come together share one write. A disk that fails must not fail a kill.
    pub async fn note(&self, partition: Partition, count: u64) {
        let noted = self.acknowledged.of(partition);
        noted.fetch_max(count, Ordering::SeqCst);
        let mut saved = self.saved.lock().await;
        if saved.count(partition) >= count {
            return;
        }
        let counts = Partition::all().map(|it| (it.0, self.acknowledged(it)));
        let note = Note {
            identity: self.identity.clone(),
            stops: counts.filter(|(_, count)| *count > 0).collect(),
        };
        let path = self.path.clone();
        match tokio::task::spawn_blocking(move || note.save(&path)).await {
            Ok(Ok(note)) => *saved = note,
            Ok(Err(error)) => tracing::warn!(%error, "a stop is stored, but not noted in data_dir"),
            Err(error) => tracing::warn!(%error, "a stop is stored, but not noted in data_dir"),
        }
    }
}

impl Note {
    /// Empty if there is none about this data set.
    fn read(path: &Path, identity: &str) -> Result<Self, StoreError> {
        let damaged = |_| identity::unusable(path, "it is damaged; run `attp store reset`");
        let note = identity::read_note(path)?.map(|text| serde_json::from_str::<Self>(&text));
        let note = note.transpose().map_err(damaged)?;
        let note = note.filter(|note| note.identity == identity);
        Ok(note.unwrap_or_else(|| Self {
            identity: identity.to_owned(),
            stops: BTreeMap::new(),
        }))
    }

    fn count(&self, partition: Partition) -> u64 {
        self.stops.get(&partition.0).copied().unwrap_or(0)
    }

    /// Keeps what other processes with the same folder have noted.
    fn save(mut self, path: &Path) -> Result<Self, StoreError> {
        let theirs = Self::read(path, &self.identity).map(|note| note.stops);
        for (partition, count) in theirs.unwrap_or_default() {
            let ours = self.stops.entry(partition).or_default();
            *ours = count.max(*ours);
        }
        let text = serde_json::to_string(&self).map_err(|it| identity::unusable(path, it))?;
        identity::write_note(path, &text).map(|()| self)
    }
}
