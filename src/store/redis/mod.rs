//! The store that replicas share. Every key of a partition has the same hash tag.

mod commit;
mod connection;
mod dump;
mod errors;
mod fitness;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod identity;
mod link;
mod options;
mod router;
mod sentinel;
mod survey;
mod witness;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use redis::cmd;

use super::{Answer, Commit, Outcome, Partition, Store, StoreError, Stored, Version};
use connection::Connector;
pub use options::{Address, Login, RedisOptions};

pub struct RedisStore {
    connector: Arc<Connector>,
    wait_for_replicas: usize,
}

struct ByPartition<T>([T; Partition::COUNT as usize]);

/// The letter that keeps one kind of key apart from another.
#[derive(Clone, Copy)]
enum Kind {
    Record = b'r' as isize,
    Log = b'l' as isize,
    Index = b'i' as isize,
    Receipt = b'c' as isize,
    Meta = b'm' as isize,
}

impl RedisStore {
    /// Connects on first use. `directory` keeps the notes of which data set this replica uses.
    /// A replica whose `kid` is not that of the others is refused.
    pub fn open(
        url: &str,
        options: RedisOptions,
        directory: &Path,
        kid: &str,
    ) -> Result<Self, StoreError> {
        let replica = identity::Replica {
            directory: directory.to_owned(),
            kid: kid.to_owned(),
        };
        let wait_for_replicas = options.wait_for_replicas;
        let router = router::Router::new(options::Dialler::new(url, options)?);
        Ok(Self {
            connector: Connector::new(router, replica),
            wait_for_replicas,
        })
    }

    #[cfg(test)]
    pub fn new(url: &str, directory: &Path, kid: &str) -> Result<Self, StoreError> {
        Self::open(url, RedisOptions::default(), directory, kid)
    }

    /// Accepts whatever Redis now holds, even nothing, as this replica's data.
    pub async fn reset(&self) -> Result<(), StoreError> {
        self.connector.reset().await
    }
}

impl Store for RedisStore {
    fn read<'a>(
        &'a self,
        partition: Partition,
        keys: &'a [String],
    ) -> Answer<'a, Vec<Option<Stored>>> {
        Box::pin(async move {
            let get = |_: &str| {
                let mut get = cmd("MGET");
                get.arg(identity::key(partition));
                for name in keys {
                    get.arg(key(partition, Kind::Record, name));
                }
                get
            };
            let (values, session) = self
                .connector
                .query::<Vec<Option<Vec<u8>>>>(partition, get)
                .await?;
            let mut values = values.into_iter();
            identity::check(values.next().flatten().as_deref(), &session.identity)?;
            values.map(|value| value.map(record).transpose()).collect()
        })
    }

    fn commit(&self, commit: Commit) -> Answer<'_, Outcome> {
        Box::pin(self.apply(commit))
    }

    fn awaits_replicas(&self) -> bool {
        self.wait_for_replicas > 0
    }

    fn log<'a>(
        &'a self,
        partition: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> Answer<'a, Vec<(u64, Vec<u8>)>> {
        Box::pin(async move {
            let range = |_: &str| {
                let mut range = cmd("XRANGE");
                range.arg(key(partition, Kind::Log, log)).arg(from).arg("+");
                range.arg("COUNT").arg(limit);
                range
            };
            let (entries, _) = self
                .connector
                .query::<Vec<redis::Value>>(partition, range)
                .await?;
            let entries = entries.into_iter().map(|entry| {
                let (id, (_, bytes)): (String, (String, Vec<u8>)) =
                    redis::from_redis_value(entry).ok()?;
                Some((id.strip_suffix("-0")?.parse().ok()?, bytes))
            });
            let entries = entries.collect::<Option<_>>();
            entries.ok_or_else(|| StoreError::broken_log(log))
        })
    }

    fn index<'a>(
        &'a self,
        partition: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> Answer<'a, Vec<String>> {
        Box::pin(async move {
            // An emptied Redis must not pass for an empty index.
            self.read(partition, &[]).await?;
            let range = |_: &str| {
                let mut range = cmd("ZRANGEBYLEX");
                range
                    .arg(key(partition, Kind::Index, index))
                    .arg(format!("[{from}"))
                    .arg("+");
                range.arg("LIMIT").arg(0).arg(limit);
                range
            };
            Ok(self.connector.query(partition, range).await?.0)
        })
    }
}

impl<T> ByPartition<T> {
    #[expect(clippy::indexing_slicing, reason = "no partition is past the count")]
    fn of(&self, partition: Partition) -> &T {
        &self.0[usize::from(partition.0)]
    }
}

impl<T: Default> Default for ByPartition<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

fn key(partition: Partition, kind: Kind, name: &str) -> String {
    static STARTS: LazyLock<ByPartition<String>> =
        LazyLock::new(|| ByPartition(std::array::from_fn(|number| format!("attp:{{{number}}}:"))));
    let start = STARTS.of(partition);
    let mut key = String::with_capacity(start.len() + 2 + name.len());
    key.push_str(start);
    key.extend([char::from(kind as u8), ':']);
    key.push_str(name);
    key
}

fn record(mut bytes: Vec<u8>) -> Result<Stored, StoreError> {
    let version = bytes.first_chunk().copied().map(Version).ok_or_else(|| {
        StoreError::Unusable("Redis holds a record that attp did not write".into())
    })?;
    bytes.drain(..version.0.len());
    Ok(Stored {
        version,
        value: bytes,
    })
}
