//! The Redis store, which several attp replicas can share. It supports a single primary, Sentinel
//! and Cluster.
//!
//! Keys have the form `attp:{PARTITION}:KIND:NAME`, so all keys of a partition share one hash tag.
//! A command goes through `client` (is this our data set?), `router` (which server?) and `node`
//! (the connections to that server).

mod client;
mod commit;
mod dataset;
mod dump;
mod errors;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod node;
mod options;
mod preflight;
mod rollback;
mod router;
mod sentinel;
mod server_info;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use redis::cmd;

use super::{
    Commit, CommitOutcome, Partition, RecordVersion, Store, StoreError, StoreFuture, StoredRecord,
};
use client::PartitionClient;
pub use options::{RedisAddress, RedisCredentials, RedisOptions};

/// Holds the keys that describe the whole data set, besides its own.
const FIRST_PARTITION: Partition = Partition(0);

pub struct RedisStore {
    client: Arc<PartitionClient>,
    wait_for_replicas: usize,
}

struct PerPartition<T>([T; Partition::COUNT as usize]);

/// The type of a key. The value is the letter that stands for it in the key's name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyKind {
    Record = b'r' as isize,
    Log = b'l' as isize,
    Index = b'i' as isize,
    /// Marks a commit as applied for 10 s, so that a resent commit is not applied twice.
    Receipt = b'c' as isize,
    Meta = b'm' as isize,
}

impl RedisStore {
    /// Creates the store, which connects on first use. `directory` holds this replica's state
    /// files, which record the data set that it uses. A replica whose signing key id `kid` differs
    /// from that of the others is refused.
    pub fn open(
        url: &str,
        options: RedisOptions,
        directory: &Path,
        kid: &str,
    ) -> Result<Self, StoreError> {
        let replica = dataset::LocalReplica {
            directory: directory.to_owned(),
            kid: kid.to_owned(),
        };
        let wait_for_replicas = options.wait_for_replicas;
        let router = router::PartitionRouter::new(options::ConnectionFactory::new(url, options)?);
        Ok(Self {
            client: PartitionClient::new(router, replica),
            wait_for_replicas,
        })
    }

    #[cfg(test)]
    pub fn new(url: &str, directory: &Path, kid: &str) -> Result<Self, StoreError> {
        Self::open(url, RedisOptions::default(), directory, kid)
    }

    /// Accepts whatever Redis holds, even nothing, as this replica's data set.
    pub async fn reset(&self) -> Result<(), StoreError> {
        self.client.reset().await
    }
}

impl Store for RedisStore {
    fn read<'a>(
        &'a self,
        partition: Partition,
        keys: &'a [String],
    ) -> StoreFuture<'a, Vec<Option<StoredRecord>>> {
        Box::pin(async move {
            let get = |_: &str| {
                let mut get = cmd("MGET");
                get.arg(dataset::identity_key(partition));
                for name in keys {
                    get.arg(redis_key(partition, KeyKind::Record, name));
                }
                get
            };
            let (values, session) = self
                .client
                .query::<Vec<Option<Vec<u8>>>>(partition, get)
                .await?;
            let mut values = values.into_iter();
            dataset::check_identity(values.next().flatten().as_deref(), &session.identity)?;
            values
                .map(|value| value.map(decode_record).transpose())
                .collect()
        })
    }

    fn commit(&self, commit: Commit) -> StoreFuture<'_, CommitOutcome> {
        Box::pin(self.run_commit(commit))
    }

    fn awaits_replicas(&self) -> bool {
        self.wait_for_replicas > 0
    }

    fn read_log<'a>(
        &'a self,
        partition: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> StoreFuture<'a, Vec<(u64, Vec<u8>)>> {
        Box::pin(async move {
            let range = |_: &str| {
                let mut range = cmd("XRANGE");
                range
                    .arg(redis_key(partition, KeyKind::Log, log))
                    .arg(from)
                    .arg("+");
                range.arg("COUNT").arg(limit);
                range
            };
            let (entries, _) = self
                .client
                .query::<Vec<redis::Value>>(partition, range)
                .await?;
            let entries = entries.into_iter().map(|entry| {
                let (id, (_, bytes)): (String, (String, Vec<u8>)) =
                    redis::from_redis_value(entry).ok()?;
                Some((parse_log_position(&id)?, bytes))
            });
            let entries = entries.collect::<Option<_>>();
            entries.ok_or_else(|| StoreError::broken_log(log))
        })
    }

    fn read_index<'a>(
        &'a self,
        partition: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> StoreFuture<'a, Vec<String>> {
        Box::pin(async move {
            // Check the data set's identity first, so that a flushed Redis does not look like an
            // empty index.
            self.read(partition, &[]).await?;
            let range = |_: &str| {
                let mut range = cmd("ZRANGEBYLEX");
                range
                    .arg(redis_key(partition, KeyKind::Index, index))
                    .arg(format!("[{from}"))
                    .arg("+");
                range.arg("LIMIT").arg(0).arg(limit);
                range
            };
            Ok(self.client.query(partition, range).await?.0)
        })
    }
}

impl<T> PerPartition<T> {
    #[expect(clippy::indexing_slicing, reason = "no partition is past the count")]
    fn get(&self, partition: Partition) -> &T {
        &self.0[usize::from(partition.0)]
    }
}

impl<T: Default> Default for PerPartition<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

fn redis_key(partition: Partition, kind: KeyKind, name: &str) -> String {
    static PREFIXES: LazyLock<PerPartition<String>> =
        LazyLock::new(|| PerPartition(std::array::from_fn(|number| format!("attp:{{{number}}}:"))));
    let prefix = PREFIXES.get(partition);
    let mut key = String::with_capacity(prefix.len() + 2 + name.len());
    key.push_str(prefix);
    key.extend([char::from(kind as u8), ':']);
    key.push_str(name);
    key
}

/// A log is a stream whose entry ids are `POSITION-0`.
fn parse_log_position(stream_id: &str) -> Option<u64> {
    stream_id.strip_suffix("-0")?.parse().ok()
}

/// A record is stored as its 8-byte version followed by its value.
fn decode_record(mut bytes: Vec<u8>) -> Result<StoredRecord, StoreError> {
    let version = bytes
        .first_chunk()
        .copied()
        .map(RecordVersion)
        .ok_or_else(|| {
            StoreError::Unusable("Redis holds a record that attp did not write".into())
        })?;
    bytes.drain(..version.0.len());
    Ok(StoredRecord {
        version,
        value: bytes,
    })
}
