//! The changes that commits make during a dump. commit.lua adds them to a stream in each partition,
//! for as long as that exists; they are moved from there to a file, so that Redis holds few.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use redis::{Cmd, Value, cmd};

use super::{Found, PAGE, Primaries};
use crate::clock::Clock;
use crate::store::redis::Kind;
use crate::store::{Fact, Item, Partition, Sink, StoreError};

/// The streams of a dump that has died go by themselves.
const LIFETIME_MS: u32 = 30_000;
const KEEP_UP_EVERY: Duration = Duration::from_secs(1);
const MAX_CUTS: u32 = 20;

/// A script that has begun with a deletion may write to a Redis that is full.
const OPEN: &str = "
    if redis.call('EXISTS', KEYS[1]) == 1 then return false end
    redis.call('DEL', KEYS[1])
    local id = redis.call('XADD', KEYS[1], '*', '', '', '', '')
    redis.call('PEXPIRE', KEYS[1], ARGV[1])
    return id";
/// Drops what has been read but its last entry, by which a dump knows its own stream, and gives the
/// newest id.
const RENEW: &str = "
    if not redis.call('XRANGE', KEYS[1], ARGV[2], ARGV[2])[1] then return false end
    redis.call('XTRIM', KEYS[1], 'MINID', ARGV[2])
    local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', '1')[1][1]
    redis.call('PEXPIRE', KEYS[1], ARGV[1])
    return last";

pub struct Journal<'a> {
    primaries: &'a Primaries,
    clock: &'a Clock,
    /// The streams that we have opened, each with the id up to which it is in `spool`.
    read: Vec<(Partition, String)>,
    spool: BufWriter<File>,
    kept_up: Instant,
}

struct Change {
    id: String,
    item: Item,
    /// Its commit did nothing but take a free key.
    is_claim: bool,
}

pub fn key(partition: Partition) -> String {
    crate::store::redis::key(partition, Kind::Meta, "journal")
}

impl<'a> Journal<'a> {
    pub fn new(
        primaries: &'a Primaries,
        clock: &'a Clock,
        scratch: &Path,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            primaries,
            clock,
            read: Vec::new(),
            spool: BufWriter::new(tempfile::tempfile_in(scratch).map_err(spool_failed)?),
            kept_up: Instant::now(),
        })
    }

    pub async fn open(&mut self) -> Result<(), StoreError> {
        for partition in Partition::all() {
            let open = script(OPEN, partition, LIFETIME_MS);
            let id: Option<String> = self.primaries.send(partition, &open).await?;
            let busy = "another backup of this Redis is running, or broke off in the last 30 s";
            let id = id.ok_or_else(|| StoreError::Unavailable(busy.into()))?;
            self.read.push((partition, id));
        }
        Ok(())
    }

    /// To be called between any two pieces of work.
    pub async fn keep_up(&mut self) -> Result<(), StoreError> {
        if self.kept_up.elapsed() >= KEEP_UP_EVERY {
            self.primaries.check_unchanged().await?;
            let ends = self.ends().await?;
            self.take_until(ends).await?;
            self.kept_up = Instant::now();
        }
        Ok(())
    }

    /// A cluster has no instant that is common to its nodes. So each partition is cut at its own,
    /// and what came between that and a second look, later than every cut, is examined. A claim
    /// there may be what another partition's record rests on, and is taken: a claim alone does no
    /// harm. A change to a `spanning` record means cutting again.
    pub async fn cut(&mut self, spanning: &[&str]) -> Result<(), StoreError> {
        for _ in 0..MAX_CUTS {
            let (cuts, later) = (self.ends().await?, self.ends().await?);
            self.take_until(cuts).await?;
            let mut settled = true;
            for ((partition, mut id), end) in self.read.clone().into_iter().zip(later) {
                while id != end {
                    for change in self.page(partition, &id, &end).await? {
                        settled &= !spanning.iter().any(|it| change.item.name.starts_with(it));
                        if change.is_claim {
                            self.keep(&change.item)?;
                        }
                        id = change.id;
                    }
                }
            }
            if settled {
                // Had a stream run out meanwhile, another dump's could have been read in its place.
                return self.ends().await.map(drop);
            }
        }
        let restless =
            "freezes or releases of agent ids keep being made; run this again when that has ended";
        Err(StoreError::Unavailable(restless.into()))
    }

    pub async fn close(&self) {
        join_all(self.read.iter().map(|(it, id)| self.renew(*it, id, 0))).await;
    }

    pub fn replay(self, sink: Sink<'_>) -> Result<(), StoreError> {
        let spool = self.spool.into_inner().map_err(|it| it.into_error());
        let mut spool = BufReader::new(spool.map_err(spool_failed)?);
        spool.rewind().map_err(spool_failed)?;
        while let Some(item) = spooled(&mut spool).map_err(spool_failed)? {
            sink(&item)?;
        }
        Ok(())
    }

    async fn ends(&self) -> Result<Vec<String>, StoreError> {
        let ends = self.read.iter();
        try_join_all(ends.map(|(it, id)| self.renew(*it, id, LIFETIME_MS))).await
    }

    async fn renew(
        &self,
        partition: Partition,
        read: &str,
        lifetime_ms: u32,
    ) -> Result<String, StoreError> {
        let mut renew = script(RENEW, partition, lifetime_ms);
        let end: Option<String> = self.primaries.send(partition, renew.arg(read)).await?;
        end.ok_or_else(lost)
    }

    async fn take_until(&mut self, ends: Vec<String>) -> Result<(), StoreError> {
        let mut read = self.read.clone();
        for ((partition, id), end) in read.iter_mut().zip(ends) {
            while *id != end {
                for change in self.page(*partition, id, &end).await? {
                    self.keep(&change.item)?;
                    *id = change.id;
                }
            }
        }
        self.read = read;
        Ok(())
    }

    /// At least one change.
    async fn page(
        &self,
        partition: Partition,
        after: &str,
        end: &str,
    ) -> Result<Vec<Change>, StoreError> {
        let mut range = cmd("XRANGE");
        range.arg(key(partition)).arg(format!("({after}")).arg(end);
        let range = range.arg("COUNT").arg(PAGE);
        let entries: Vec<Value> = self.primaries.send(partition, range).await?;
        let changes: Option<Vec<_>> = entries.into_iter().map(|it| self.change(it)).collect();
        changes.filter(|it| !it.is_empty()).ok_or_else(lost)
    }

    fn change(&self, entry: Value) -> Option<Change> {
        let (id, (key, what, commit, bytes)): (String, (String, String, String, Vec<u8>)) =
            redis::from_redis_value(entry).ok()?;
        let key = Found::parse(&key)?;
        let item = match (key.kind, what.as_str()) {
            (Kind::Log, position) => {
                let position = position.strip_suffix("-0")?.parse().ok()?;
                key.item(Fact::Entry { position }, bytes)
            }
            (Kind::Index, verb) => {
                let (member, present) = (String::from_utf8(bytes).ok()?, verb == "add");
                key.item(Fact::Member { member, present }, Vec::new())
            }
            (_, "delete") => key.item(Fact::NoRecord, Vec::new()),
            (_, lifetime) => key.record(bytes, lifetime.parse().ok(), self.clock).ok()?,
        };
        let is_claim = commit == "claim";
        Some(Change { id, item, is_claim })
    }

    fn keep(&mut self, item: &Item) -> Result<(), StoreError> {
        let written = item.encode().and_then(|encoded| {
            self.spool.write_all(&encoded.len().to_ne_bytes())?;
            self.spool.write_all(&encoded)
        });
        written.map_err(spool_failed)
    }
}

fn script(text: &str, partition: Partition, lifetime_ms: u32) -> Cmd {
    let mut call = cmd("EVAL");
    call.arg(text).arg(1).arg(key(partition)).arg(lifetime_ms);
    call
}

fn spooled(spool: &mut BufReader<File>) -> io::Result<Option<Item>> {
    if spool.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; size_of::<usize>()];
    spool.read_exact(&mut length)?;
    let mut encoded = vec![0; usize::from_ne_bytes(length)];
    spool.read_exact(&mut encoded)?;
    let item = Item::decode(&encoded).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Some(item))
}

fn spool_failed(error: io::Error) -> StoreError {
    StoreError::Unusable(format!("cannot use a temporary file in data_dir: {error}"))
}

fn lost() -> StoreError {
    StoreError::Unavailable(
        "Redis no longer has the changes made during this backup: it was emptied, or the backup \
         stood still for 30 s. Run it again"
            .into(),
    )
}
