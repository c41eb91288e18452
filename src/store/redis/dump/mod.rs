//! Online backup and restore for the Redis store.
//!
//! `SCAN` sees each key at a different time. So while a dump runs, every commit also writes its
//! changes to a journal, and replaying the journal over the scanned data gives a consistent state.

mod journal;
mod primaries;
mod restore;
#[cfg(test)]
mod tests;

use futures_util::future::try_join_all;
use redis::cmd;

use super::{KeyKind, RedisStore, dataset, decode_record, redis_key};
use crate::clock::Clock;
use crate::store::{DumpItem, DumpItemKind, DumpSink, Partition, Store, StoreError};
use journal::DumpJournal;
pub use journal::journal_key;
use primaries::{ParsedKey, PinnedPrimaries};
pub use restore::RESTORING_PREFIX;

const PAGE_SIZE: usize = 500;

impl RedisStore {
    /// Dumps each partition as of one instant near the end of the dump, plus every claim (a commit
    /// that only creates one absent key) made before the last of those instants. Records whose keys
    /// start with one of `spanning_prefixes` are consistent across all partitions.
    ///
    /// Changes committed during the dump are spooled to an unnamed file in the replica's directory.
    pub async fn dump(
        &self,
        spanning_prefixes: &[&str],
        clock: &Clock,
        sink: DumpSink<'_>,
    ) -> Result<(), StoreError> {
        // Without a state file, this replica would take a flushed Redis for a new one and back it
        // up as empty.
        let note = self.client.replica.directory.join(dataset::IDENTITY_FILE);
        if dataset::read_state_file(&note)?.is_none() && !self.holds_data().await? {
            return Err(StoreError::Unusable(
                "Redis holds no data of attp to back up".into(),
            ));
        }
        try_join_all(Partition::all().map(|partition| self.client.verify_partition(partition)))
            .await?;
        let primaries = PinnedPrimaries::pin(self).await?;
        let mut journal = DumpJournal::new(&primaries, clock, &self.client.replica.directory)?;
        let copied = async {
            journal.open().await?;
            let mut scan = primaries.scan();
            while let Some(keys) = scan.next_page().await? {
                let records = keys.iter().map(|key| read_record(&primaries, key, clock));
                for item in try_join_all(records).await?.iter().flatten() {
                    sink(item)?;
                }
                for key in &keys {
                    self.dump_collection(key, &mut journal, sink).await?;
                }
                journal.drain_if_due().await?;
            }
            journal.finish_at_consistent_cut(spanning_prefixes).await?;
            primaries.check_unchanged().await
        };
        let copied = copied.await;
        journal.close().await;
        copied?;
        journal.replay(sink)
    }

    /// Dumps a log or an index, page by page. Does nothing for other kinds of key.
    async fn dump_collection(
        &self,
        key: &ParsedKey,
        journal: &mut DumpJournal<'_>,
        sink: DumpSink<'_>,
    ) -> Result<(), StoreError> {
        let (partition, name) = (key.partition, key.name.as_str());
        let (mut position, mut from) = (1, String::new());
        loop {
            let mut items = Vec::new();
            if key.is(KeyKind::Log) {
                for (at, entry) in self.read_log(partition, name, position, PAGE_SIZE).await? {
                    position = at + 1;
                    items.push(key.item(DumpItemKind::Entry { position: at }, entry));
                }
            } else if key.is(KeyKind::Index) {
                for member in self.read_index(partition, name, &from, PAGE_SIZE).await? {
                    from = format!("{member}\0");
                    let present = true;
                    items.push(key.item(DumpItemKind::Member { member, present }, Vec::new()));
                }
            }
            items.iter().try_for_each(&mut *sink)?;
            journal.drain_if_due().await?;
            if items.len() < PAGE_SIZE {
                return Ok(());
            }
        }
    }
}

/// Returns `None` if the key is not a record, or no longer exists.
async fn read_record(
    primaries: &PinnedPrimaries,
    parsed: &ParsedKey,
    clock: &Clock,
) -> Result<Option<DumpItem>, StoreError> {
    if !parsed.is(KeyKind::Record) {
        return Ok(None);
    }
    let (partition, key) = (parsed.partition, parsed.key());
    let [get, pttl] = ["GET", "PTTL"].map(|name| cmd(name).arg(&key).clone());
    let (value, left_ms) = tokio::try_join!(
        primaries.send::<Option<Vec<u8>>>(partition, &get),
        primaries.send::<i64>(partition, &pttl)
    )?;
    // `PTTL` returns -1 for a key without a TTL, and -2 for a missing key.
    let value = value.filter(|_| left_ms != -2);
    let ttl_ms = (left_ms >= 0).then_some(left_ms);
    let item = value.map(|value| parsed.record_item(value, ttl_ms, clock));
    item.transpose()
}

impl ParsedKey {
    fn key(&self) -> String {
        redis_key(self.partition, self.kind, &self.name)
    }

    fn is(&self, kind: KeyKind) -> bool {
        self.kind == kind
    }

    fn item(&self, fact: DumpItemKind, bytes: Vec<u8>) -> DumpItem {
        DumpItem {
            partition: self.partition,
            name: self.name.clone(),
            fact,
            bytes,
        }
    }

    fn record_item(
        &self,
        encoded: Vec<u8>,
        ttl_ms: Option<i64>,
        clock: &Clock,
    ) -> Result<DumpItem, StoreError> {
        let stored = decode_record(encoded)?;
        let fact = DumpItemKind::Record {
            version: stored.version.0,
            expires_ms: ttl_ms.map(|ms| clock.now().plus_ms(ms).ms()),
        };
        Ok(self.item(fact, stored.value))
    }
}
