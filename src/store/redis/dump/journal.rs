//! The journal of changes committed during a dump.
//!
//! While a partition's journal stream exists, commit.lua appends each change to it. The dump
//! regularly moves the entries to a temporary file, so that Redis holds only a few.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use redis::{Cmd, Value, cmd};

use super::{PAGE_SIZE, ParsedKey, PinnedPrimaries};
use crate::clock::Clock;
use crate::store::redis::{KeyKind, parse_log_position, redis_key};
use crate::store::{DumpItem, DumpItemKind, DumpSink, Partition, StoreError};

/// The TTL of the journal streams, so that those of a crashed dump expire.
const STREAM_TTL_MS: u32 = 30_000;
const DRAIN_EVERY: Duration = Duration::from_secs(1);
const MAX_CUT_ATTEMPTS: u32 = 20;

/// Creates a journal stream unless one exists, and returns the id of its first entry. The `DEL`
/// lets the script write at `maxmemory`: Redis does not stop a script that has begun to write.
const OPEN_SCRIPT: &str = "
    if redis.call('EXISTS', KEYS[1]) == 1 then return false end
    redis.call('DEL', KEYS[1])
    local id = redis.call('XADD', KEYS[1], '*', '', '', '', '')
    redis.call('PEXPIRE', KEYS[1], ARGV[1])
    return id";
/// Trims the entries that were read, renews the TTL, and returns the newest id. The last entry read
/// is kept: if it is missing, the stream is not this dump's, and the script returns nil.
const RENEW_SCRIPT: &str = "
    if not redis.call('XRANGE', KEYS[1], ARGV[2], ARGV[2])[1] then return false end
    redis.call('XTRIM', KEYS[1], 'MINID', ARGV[2])
    local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', '1')[1][1]
    redis.call('PEXPIRE', KEYS[1], ARGV[1])
    return last";

pub struct DumpJournal<'a> {
    primaries: &'a PinnedPrimaries,
    clock: &'a Clock,
    /// For each stream that this dump opened, the id of the last entry copied to `spool`.
    cursors: Vec<(Partition, String)>,
    spool: BufWriter<File>,
    last_drained: Instant,
}

struct JournalEntry {
    id: String,
    item: DumpItem,
    /// Whether the commit was a claim: it only created one key that had to be absent.
    is_claim: bool,
}

pub fn journal_key(partition: Partition) -> String {
    redis_key(partition, KeyKind::Meta, "journal")
}

impl<'a> DumpJournal<'a> {
    pub fn new(
        primaries: &'a PinnedPrimaries,
        clock: &'a Clock,
        scratch: &Path,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            primaries,
            clock,
            cursors: Vec::new(),
            spool: BufWriter::new(tempfile::tempfile_in(scratch).map_err(spool_error)?),
            last_drained: Instant::now(),
        })
    }

    pub async fn open(&mut self) -> Result<(), StoreError> {
        for partition in Partition::all() {
            let open = eval_command(OPEN_SCRIPT, partition, STREAM_TTL_MS);
            let id: Option<String> = self.primaries.send(partition, &open).await?;
            let busy = "another backup of this Redis is running, or broke off in the last 30 s";
            let id = id.ok_or_else(|| StoreError::Unavailable(busy.into()))?;
            self.cursors.push((partition, id));
        }
        Ok(())
    }

    /// Moves new entries to the spool and renews the streams, at most once a second. Call it
    /// between any two steps of the dump.
    pub async fn drain_if_due(&mut self) -> Result<(), StoreError> {
        if self.last_drained.elapsed() >= DRAIN_EVERY {
            self.primaries.check_unchanged().await?;
            let ends = self.renew_all().await?;
            self.spool_until(ends).await?;
            self.last_drained = Instant::now();
        }
        Ok(())
    }

    /// Copies the journal up to a cut that is consistent across partitions.
    ///
    /// A Cluster's nodes share no instant, so each partition is cut at its own. The stream ends are
    /// then read again, later than every cut, and the entries between the two are examined. A claim
    /// among them is included, because a record in another partition may depend on it, and a claim
    /// alone is harmless. If a record under `spanning_prefixes` changed, the cut is repeated.
    pub async fn finish_at_consistent_cut(
        &mut self,
        spanning_prefixes: &[&str],
    ) -> Result<(), StoreError> {
        for _ in 0..MAX_CUT_ATTEMPTS {
            let (cuts, later) = (self.renew_all().await?, self.renew_all().await?);
            self.spool_until(cuts).await?;
            let mut consistent = true;
            for ((partition, mut id), end) in self.cursors.clone().into_iter().zip(later) {
                while id != end {
                    for change in self.read_page(partition, &id, &end).await? {
                        consistent &= !spanning_prefixes
                            .iter()
                            .any(|it| change.item.name.starts_with(it));
                        if change.is_claim {
                            self.spool_item(&change.item)?;
                        }
                        id = change.id;
                    }
                }
            }
            if consistent {
                // Check that the streams are still ours. If one had expired, the entries just read
                // could be another dump's.
                return self.renew_all().await.map(drop);
            }
        }
        let message =
            "freezes or releases of agent ids keep being made; run this again when that has ended";
        Err(StoreError::Unavailable(message.into()))
    }

    /// Deletes the streams, by setting their TTL to 0.
    pub async fn close(&self) {
        join_all(
            self.cursors
                .iter()
                .map(|(partition, id)| self.renew(*partition, id, 0)),
        )
        .await;
    }

    pub fn replay(self, sink: DumpSink<'_>) -> Result<(), StoreError> {
        let spool = self.spool.into_inner().map_err(|it| it.into_error());
        let mut spool = BufReader::new(spool.map_err(spool_error)?);
        spool.rewind().map_err(spool_error)?;
        while let Some(item) = read_spooled_item(&mut spool).map_err(spool_error)? {
            sink(&item)?;
        }
        Ok(())
    }

    /// Renews every stream, and returns the id of each one's newest entry.
    async fn renew_all(&self) -> Result<Vec<String>, StoreError> {
        let ends = self.cursors.iter();
        try_join_all(ends.map(|(partition, id)| self.renew(*partition, id, STREAM_TTL_MS))).await
    }

    async fn renew(
        &self,
        partition: Partition,
        last_read: &str,
        ttl_ms: u32,
    ) -> Result<String, StoreError> {
        let mut renew = eval_command(RENEW_SCRIPT, partition, ttl_ms);
        let end: Option<String> = self.primaries.send(partition, renew.arg(last_read)).await?;
        end.ok_or_else(journal_lost_error)
    }

    async fn spool_until(&mut self, ends: Vec<String>) -> Result<(), StoreError> {
        let mut cursors = self.cursors.clone();
        for ((partition, id), end) in cursors.iter_mut().zip(ends) {
            while *id != end {
                for change in self.read_page(*partition, id, &end).await? {
                    self.spool_item(&change.item)?;
                    *id = change.id;
                }
            }
        }
        self.cursors = cursors;
        Ok(())
    }

    /// Reads the entries after `after`, up to `end`. An empty page is an error.
    async fn read_page(
        &self,
        partition: Partition,
        after: &str,
        end: &str,
    ) -> Result<Vec<JournalEntry>, StoreError> {
        let mut range = cmd("XRANGE");
        range
            .arg(journal_key(partition))
            .arg(format!("({after}"))
            .arg(end);
        let range = range.arg("COUNT").arg(PAGE_SIZE);
        let entries: Vec<Value> = self.primaries.send(partition, range).await?;
        let changes: Option<Vec<_>> = entries.into_iter().map(|it| self.parse_entry(it)).collect();
        changes
            .filter(|it| !it.is_empty())
            .ok_or_else(journal_lost_error)
    }

    fn parse_entry(&self, entry: Value) -> Option<JournalEntry> {
        let (id, (key, what, commit, bytes)): (String, (String, String, String, Vec<u8>)) =
            redis::from_redis_value(entry).ok()?;
        let key = ParsedKey::parse(&key)?;
        let item = match (key.kind, what.as_str()) {
            (KeyKind::Log, position) => {
                let position = parse_log_position(position)?;
                key.item(DumpItemKind::Entry { position }, bytes)
            }
            (KeyKind::Index, verb) => {
                let (member, present) = (String::from_utf8(bytes).ok()?, verb == "add");
                key.item(DumpItemKind::Member { member, present }, Vec::new())
            }
            (_, "delete") => key.item(DumpItemKind::NoRecord, Vec::new()),
            (_, ttl) => key.record_item(bytes, ttl.parse().ok(), self.clock).ok()?,
        };
        let is_claim = commit == "claim";
        Some(JournalEntry { id, item, is_claim })
    }

    fn spool_item(&mut self, item: &DumpItem) -> Result<(), StoreError> {
        let written = item.encode().and_then(|encoded| {
            self.spool.write_all(&encoded.len().to_ne_bytes())?;
            self.spool.write_all(&encoded)
        });
        written.map_err(spool_error)
    }
}

fn eval_command(text: &str, partition: Partition, ttl_ms: u32) -> Cmd {
    let mut call = cmd("EVAL");
    call.arg(text)
        .arg(1)
        .arg(journal_key(partition))
        .arg(ttl_ms);
    call
}

fn read_spooled_item(spool: &mut BufReader<File>) -> io::Result<Option<DumpItem>> {
    if spool.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; size_of::<usize>()];
    spool.read_exact(&mut length)?;
    let mut encoded = vec![0; usize::from_ne_bytes(length)];
    spool.read_exact(&mut encoded)?;
    let item = DumpItem::decode(&encoded).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Some(item))
}

fn spool_error(error: io::Error) -> StoreError {
    StoreError::Unusable(format!("cannot use a temporary file in data_dir: {error}"))
}

fn journal_lost_error() -> StoreError {
    StoreError::Unavailable(
        "Redis no longer has the changes made during this backup: it was emptied, or the backup \
         stood still for 30 s. Run it again"
            .into(),
    )
}
