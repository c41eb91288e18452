//! Storage for records, append-only logs and ordered indexes, in SQLite or Redis. The only way to
//! write is an atomic [`Commit`].
//!
//! The store has no trust rules. Values are opaque bytes, so an amount is never converted to a Lua
//! number or an SQL type.

#[cfg(test)]
mod contract;
mod dump;
mod embedded;
mod redis;

use futures_util::future::BoxFuture;

#[cfg(any(test, fuzzing))]
pub use self::redis::fuzzing;
pub use self::redis::{RedisAddress, RedisCredentials, RedisOptions, RedisStore};
pub use dump::{DumpItem, DumpItemKind, DumpSink, DumpSource};
pub use embedded::{EmbeddedRestore, EmbeddedStore};

/// The version of the stored format. It covers everything from the table layout to the meaning of a
/// record's fields.
pub const FORMAT_VERSION: u32 = 1;

pub type StoreFuture<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// A storage backend. `contract.rs` tests the behaviour that every implementation must have.
pub trait Store: Send + Sync {
    /// Reads the records under `keys`, in the same order, from one consistent snapshot.
    fn read<'a>(
        &'a self,
        partition: Partition,
        keys: &'a [String],
    ) -> StoreFuture<'a, Vec<Option<StoredRecord>>>;

    /// Applies `commit` atomically and durably. After an error, it may or may not have been
    /// applied.
    fn commit(&self, commit: Commit) -> StoreFuture<'_, CommitOutcome>;

    /// Whether every commit waits for a Redis replica. If so, a read can see a commit that no
    /// replica confirmed, so a caller that reports such data as durable must commit as well.
    fn awaits_replicas(&self) -> bool {
        false
    }

    /// Reads up to `limit` log entries with their positions, starting at position `from`. Positions
    /// count from 1.
    fn read_log<'a>(
        &'a self,
        partition: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> StoreFuture<'a, Vec<(u64, Vec<u8>)>>;

    /// Reads up to `limit` index members in byte order, starting at `from` (inclusive).
    fn read_index<'a>(
        &'a self,
        partition: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> StoreFuture<'a, Vec<String>>;
}

/// The unit of atomicity: a commit changes one partition. In Redis, each is one hash tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition(u8);

/// Identifies the commit that last wrote a record. Versions are random, not sequential, so a record
/// that expires and is written again never reuses one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordVersion(pub [u8; 8]);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredRecord {
    pub version: RecordVersion,
    pub value: Vec<u8>,
}

/// A set of changes to one partition, applied only if every expected version still matches.
#[derive(Clone, Debug)]
pub struct Commit {
    pub partition: Partition,
    /// The new version of every record written. It must be unique to this commit.
    pub version: RecordVersion,
    /// The version that each key must have. `None` requires the key to be absent, which is how a
    /// single-use key is claimed.
    pub expected_versions: Vec<(String, Option<RecordVersion>)>,
    pub writes: Vec<RecordWrite>,
    /// At most one for each log.
    pub appends: Vec<LogAppend>,
    pub index_changes: Vec<IndexChange>,
    /// Logs to trim, each with the first position to keep. That position must not be past the log's
    /// last entry.
    pub trims: Vec<(String, u64)>,
    /// If the store has replicas, succeed only once one of them holds this commit and all earlier
    /// commits of the partition. Set for stops: kills, freezes, revocations and the like.
    pub await_replica: bool,
}

#[derive(Clone, Debug)]
pub struct RecordWrite {
    pub key: String,
    /// `None` deletes the record.
    pub value: Option<Vec<u8>>,
    /// Time to live. With `None`, the record never expires.
    pub ttl_ms: Option<u64>,
}

/// Entries to add to a log. The commit fails with [`StoreError::Unusable`] if the log does not end
/// as described here.
#[derive(Clone, Debug)]
pub struct LogAppend {
    pub log: String,
    /// The position of the log's last entry; 0 for an empty log.
    pub last_position: u64,
    /// The bytes that the log's last entry must start with.
    pub last_entry_prefix: Vec<u8>,
    pub entries: Vec<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct IndexChange {
    pub index: String,
    pub member: String,
    /// `true` adds the member, and `false` removes it.
    pub present: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    Committed,
    /// An expected version did not match, and nothing was written.
    Conflict,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// A transient failure: a retry may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// Too few Redis replicas confirmed a commit. It may still have been applied on the primary.
    #[error("{0}")]
    Unreplicated(String),
    /// A failure that lasts until an operator acts.
    #[error("{0}")]
    Unusable(String),
}

impl Partition {
    /// Part of the stored format.
    const COUNT: u8 = 64;

    /// Maps a partition key to its partition, with XOR-folded FNV-1a. The hash is part of the
    /// stored format and must never change. It does not need to be collision-resistant.
    pub fn for_key(partition_key: &str) -> Self {
        let hash = partition_key.bytes().fold(0x811c_9dc5_u32, |hash, byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        Self(((hash ^ (hash >> 16)) % u32::from(Self::COUNT)) as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }
}

impl Commit {
    pub fn new(partition: Partition, version: RecordVersion) -> Self {
        Self {
            partition,
            version,
            expected_versions: Vec::new(),
            writes: Vec::new(),
            appends: Vec::new(),
            index_changes: Vec::new(),
            trims: Vec::new(),
            await_replica: false,
        }
    }
}

impl StoreError {
    fn unknown_format(found: &str) -> Self {
        Self::Unusable(format!(
            "the store holds data in format {found}, and this build reads format \
             {FORMAT_VERSION}; run the release of attp that wrote it, or a later one"
        ))
    }

    pub fn half_restored() -> Self {
        Self::Unusable(
            "a restore of this store is running or was interrupted; it serves nothing until \
             `attp restore` has run to its end"
                .into(),
        )
    }

    fn broken_log(log: &str) -> Self {
        Self::Unusable(format!(
            "the log {log:?} does not end where its head says, so it was changed outside attp; \
             restore the store from a backup"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_are_fixed_and_all_used() {
        assert_eq!(Partition::for_key("a"), Partition(32));
        let hit: Vec<_> = (0..1000)
            .map(|n| Partition::for_key(&format!("p{n}")))
            .collect();
        assert!(Partition::all().all(|partition| hit.contains(&partition)));
    }
}
