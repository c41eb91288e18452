//! Records, logs and ordered indexes, with one way to write: the atomic [`Commit`].
//!
//! The store knows no trust rule. Values are opaque bytes, so no amount ever passes through a
//! Lua number or an SQL type.

#[cfg(test)]
mod contract;
mod dump;
mod embedded;
mod redis;

use futures_util::future::BoxFuture;

#[cfg(any(test, fuzzing))]
pub use self::redis::fuzzing;
pub use self::redis::{Address, Login, RedisOptions, RedisStore};
pub use dump::{Fact, Item, Items, Sink};
pub use embedded::{EmbeddedStore, Replacement};

/// The version of everything stored, from table layout to the meaning of a record's fields.
pub const FORMAT: u32 = 1;

pub type Answer<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

pub trait Store: Send + Sync {
    /// The records under `keys`, in order, all from one instant.
    fn read<'a>(
        &'a self,
        partition: Partition,
        keys: &'a [String],
    ) -> Answer<'a, Vec<Option<Stored>>>;

    /// Applies all of `commit` durably, or none of it. After an error it is unknown which.
    fn commit(&self, commit: Commit) -> Answer<'_, Outcome>;

    /// Whether every commit waits for a replica. What a read finds may then be a commit that
    /// waited in vain, so an answer that vouches for it must commit too.
    fn awaits_replicas(&self) -> bool {
        false
    }

    /// Up to `limit` entries with their positions, from position `from`. The first is at 1.
    fn log<'a>(
        &'a self,
        partition: Partition,
        log: &'a str,
        from: u64,
        limit: usize,
    ) -> Answer<'a, Vec<(u64, Vec<u8>)>>;

    /// Up to `limit` members in byte order, from the first that is not less than `from`.
    fn index<'a>(
        &'a self,
        partition: Partition,
        index: &'a str,
        from: &'a str,
        limit: usize,
    ) -> Answer<'a, Vec<String>>;
}

/// The unit of atomicity: one Redis hash tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition(u8);

/// Names the commit that last wrote a record. Versions are random rather than counted, so a
/// record that expires and is written again never repeats one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub [u8; 8]);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub version: Version,
    pub value: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Commit {
    pub partition: Partition,
    /// Given to every record written. It must be fresh for each commit.
    pub version: Version,
    /// `None` expects no record, which is how a single-use key is claimed.
    pub expect: Vec<(String, Option<Version>)>,
    pub writes: Vec<Write>,
    /// At most one for each log.
    pub appends: Vec<Append>,
    pub index_changes: Vec<IndexChange>,
    /// Logs, each with the first position to keep, which is at most its last.
    pub trims: Vec<(String, u64)>,
    /// Where the store has replicas, success also means that one of them holds this commit and
    /// all that came before it in the partition.
    pub await_replica: bool,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub key: String,
    /// `None` deletes.
    pub value: Option<Vec<u8>>,
    /// `None` keeps the record for ever.
    pub keep_ms: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Append {
    pub log: String,
    /// The position of the log's last entry; 0 for an empty log.
    pub after: u64,
    /// What that last entry must begin with.
    pub last_starts_with: Vec<u8>,
    pub entries: Vec<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct IndexChange {
    pub index: String,
    pub member: String,
    pub present: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// An expected version had changed, and nothing was written.
    Conflict,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// May pass by itself.
    #[error("{0}")]
    Unavailable(String),
    /// Too few replicas hold a commit, which may be in force all the same.
    #[error("{0}")]
    Unreplicated(String),
    /// Needs an operator.
    #[error("{0}")]
    Unusable(String),
}

impl Partition {
    /// Part of the stored format.
    const COUNT: u8 = 64;

    /// FNV-1a, folded: it must never change, and need not resist anybody.
    pub fn of(name: &str) -> Self {
        let hash = name.bytes().fold(0x811c_9dc5_u32, |hash, byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        Self(((hash ^ (hash >> 16)) % u32::from(Self::COUNT)) as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }
}

impl Commit {
    pub fn new(partition: Partition, version: Version) -> Self {
        Self {
            partition,
            version,
            expect: Vec::new(),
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
            "the store holds data in format {found}, and this build reads format {FORMAT}; \
             run the release of attp that wrote it, or a later one"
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
        assert_eq!(Partition::of("a"), Partition(32));
        let hit: Vec<_> = (0..1000).map(|n| Partition::of(&format!("p{n}"))).collect();
        assert!(Partition::all().all(|partition| hit.contains(&partition)));
    }
}
