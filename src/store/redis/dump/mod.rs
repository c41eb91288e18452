//! Copying all of Redis out while it is written to, and replacing it.
//!
//! A `SCAN` sees each key at another time. So while a dump runs, every commit also writes its
//! changes to a journal, and the scan followed by the journal is exact.

mod journal;
mod load;
mod primaries;
#[cfg(test)]
mod tests;

use futures_util::future::try_join_all;
use redis::cmd;

use super::{Kind, RedisStore, identity, key, record};
use crate::clock::Clock;
use crate::store::{Fact, Item, Partition, Sink, Store, StoreError};
use journal::Journal;
pub use journal::key as journal_key;
pub use load::RESTORING;
use primaries::{Found, Primaries};

const PAGE: usize = 500;

impl RedisStore {
    /// Each partition as of one instant near the end, and every claim made before the last such
    /// instant. Records whose names begin as one of `spanning` are all of one instant.
    /// What is committed meanwhile waits in a nameless file in the replica's folder.
    pub async fn dump(
        &self,
        spanning: &[&str],
        clock: &Clock,
        sink: Sink<'_>,
    ) -> Result<(), StoreError> {
        // With no notes, an emptied Redis would pass for a new one, and be backed up as such.
        let note = self.connector.replica.directory.join(identity::NOTE_FILE);
        if identity::read_note(&note)?.is_none() && !self.holds_data().await? {
            return Err(StoreError::Unusable(
                "Redis holds no data of attp to back up".into(),
            ));
        }
        try_join_all(Partition::all().map(|it| self.connector.touch(it))).await?;
        let primaries = Primaries::of(self).await?;
        let mut journal = Journal::new(&primaries, clock, &self.connector.replica.directory)?;
        let copied = async {
            journal.open().await?;
            let mut scan = primaries.scan();
            while let Some(keys) = scan.next_page().await? {
                let records = keys.iter().map(|key| stored(&primaries, key, clock));
                for item in try_join_all(records).await?.iter().flatten() {
                    sink(item)?;
                }
                for key in &keys {
                    self.dump_collection(key, &mut journal, sink).await?;
                }
                journal.keep_up().await?;
            }
            journal.cut(spanning).await?;
            primaries.check_unchanged().await
        };
        let copied = copied.await;
        journal.close().await;
        copied?;
        journal.replay(sink)
    }

    async fn dump_collection(
        &self,
        key: &Found,
        journal: &mut Journal<'_>,
        sink: Sink<'_>,
    ) -> Result<(), StoreError> {
        let (partition, name) = (key.partition, key.name.as_str());
        let (mut position, mut from) = (1, String::new());
        loop {
            let mut items = Vec::new();
            if key.is(Kind::Log) {
                for (at, entry) in self.log(partition, name, position, PAGE).await? {
                    position = at + 1;
                    items.push(key.item(Fact::Entry { position: at }, entry));
                }
            } else if key.is(Kind::Index) {
                for member in self.index(partition, name, &from, PAGE).await? {
                    from = format!("{member}\0");
                    let present = true;
                    items.push(key.item(Fact::Member { member, present }, Vec::new()));
                }
            }
            items.iter().try_for_each(&mut *sink)?;
            journal.keep_up().await?;
            if items.len() < PAGE {
                return Ok(());
            }
        }
    }
}

/// `None` for another kind of key, or a record that has gone.
async fn stored(
    primaries: &Primaries,
    found: &Found,
    clock: &Clock,
) -> Result<Option<Item>, StoreError> {
    if !found.is(Kind::Record) {
        return Ok(None);
    }
    let (partition, key) = (found.partition, found.key());
    let [get, lifetime] = ["GET", "PTTL"].map(|name| cmd(name).arg(&key).clone());
    let (value, left_ms) = tokio::try_join!(
        primaries.send::<Option<Vec<u8>>>(partition, &get),
        primaries.send::<i64>(partition, &lifetime)
    )?;
    // -1 stands for no lifetime, and -2 for no key.
    let value = value.filter(|_| left_ms != -2);
    let keep_ms = (left_ms >= 0).then_some(left_ms);
    let item = value.map(|value| found.record(value, keep_ms, clock));
    item.transpose()
}

impl Found {
    fn key(&self) -> String {
        key(self.partition, self.kind, &self.name)
    }

    fn is(&self, kind: Kind) -> bool {
        self.kind as u8 == kind as u8
    }

    fn item(&self, fact: Fact, bytes: Vec<u8>) -> Item {
        Item {
            partition: self.partition,
            name: self.name.clone(),
            fact,
            bytes,
        }
    }

    fn record(
        &self,
        held: Vec<u8>,
        keep_ms: Option<i64>,
        clock: &Clock,
    ) -> Result<Item, StoreError> {
        let stored = record(held)?;
        let fact = Fact::Record {
            version: stored.version.0,
            expires_ms: keep_ms.map(|ms| clock.now().plus_ms(ms).ms()),
        };
        Ok(self.item(fact, stored.value))
    }
}
