//! [`Txn`], the view of the store that a transaction's closure gets, and the batch that collects
//! the effects of several transactions into one commit.

use std::any::Any;
use std::sync::Arc;

use serde::Serialize;

use super::chain::{ChainHead, UNSEALED_INDEX, entry_log};
use super::outbox::EventSubscription;
use super::record::{AnyRecord, Key, Record, decode};
use super::tally::Tally;
use crate::audit::{AuditEntryType, AuditEvent, ChainLink};
use crate::clock::Time;
use crate::crypto::{self, signed_json};
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::store::{
    Commit, IndexChange, LogAppend, Partition, RecordVersion, RecordWrite, StoredRecord,
};

type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// One transaction's view of its partition's records, including the writes of earlier transactions
/// in the batch. Its own effects are kept only if it returns `Ok`.
pub struct Txn<'a> {
    batch: &'a mut Batch,
    effects: TxnEffects,
    /// The keys that this run asked for and the batch has not loaded.
    unloaded: Vec<String>,
}

/// The records that a batch has read, and the effects of its transactions so far.
pub struct Batch {
    partition_key: Arc<str>,
    now: Time,
    /// `None` when no event receiver is configured.
    pub subscriptions: Option<Arc<[EventSubscription]>>,
    loaded: HashMap<String, LoadedRecord>,
    effects: TxnEffects,
}

struct LoadedRecord {
    stored: Option<StoredRecord>,
    /// Filled on first use, so that a batch decodes each record once.
    decoded: Option<Arc<dyn AnyRecord>>,
}

#[derive(Default)]
struct TxnEffects {
    writes: HashMap<String, PendingWrite>,
    appends: Vec<LogAppend>,
    index_changes: Vec<IndexChange>,
    await_replica: bool,
}

struct PendingWrite {
    /// `None` deletes the record.
    record: Option<Arc<dyn AnyRecord>>,
    ttl_ms: Option<u64>,
}

impl Txn<'_> {
    /// The batch's time. In a queued transaction, it is taken after the batch's first read.
    pub fn now(&self) -> Time {
        self.batch.now
    }

    /// The partition key, which is usually a principal id. It is also the audit chain's name.
    pub fn partition_key(&self) -> &str {
        &self.batch.partition_key
    }

    /// The partition key as a principal id. Use it only in a transaction on a principal's records.
    pub fn principal_id(&self) -> PrincipalId {
        PrincipalId::new(self.batch.partition_key.clone())
    }

    pub(super) fn subscriptions(&self) -> Option<Arc<[EventSubscription]>> {
        self.batch.subscriptions.clone()
    }

    /// Reads a record. If the key has not been loaded, this returns an error, and the transaction
    /// runs again once it has been. So always propagate the error with `?`.
    pub fn get<T: Record>(&mut self, key: &Key<T>) -> Result<Option<Arc<T>>, Error> {
        let name = key.name();
        let written = self
            .effects
            .writes
            .get(name)
            .or_else(|| self.batch.effects.writes.get(name));
        let record = if let Some(written) = written {
            written.record.clone()
        } else if let Some(loaded) = self.batch.loaded.get_mut(name) {
            if let (Some(stored), None) = (&loaded.stored, &loaded.decoded) {
                loaded.decoded = Some(Arc::new(decode::<T>(name, &stored.value)?));
            }
            loaded.decoded.clone()
        } else {
            self.unloaded.push(name.to_owned());
            return Err(Error::internal("a record is not loaded yet"));
        };
        let typed = record.map(|record| (record as Arc<dyn Any + Send + Sync>).downcast());
        typed
            .transpose()
            .map_err(|_| Error::internal(format!("two types share the key {name:?}")))
    }

    /// Like [`get`](Self::get), but returns a copy to change and [`put`](Self::put) back.
    pub fn get_cloned<T: Record + Clone>(&mut self, key: &Key<T>) -> Result<Option<T>, Error> {
        Ok(self.get(key)?.map(Arc::unwrap_or_clone))
    }

    /// Writes a record. If the batch has not read the key, no version is checked, and any stored
    /// value is overwritten.
    pub fn put<T: Record>(&mut self, key: Key<T>, record: T) {
        self.write(key, Some(Arc::new(record)), None);
    }

    /// Writes a record that the store may drop after `until`. The store has its own clock, so a
    /// rule that depends on the expiry must check the time itself.
    pub fn put_until<T: Record>(&mut self, key: Key<T>, record: T, until: Time) {
        let ttl_ms = until.ms_since(self.now()).max(1).cast_unsigned();
        self.write(key, Some(Arc::new(record)), Some(ttl_ms));
    }

    pub fn delete<T: Record>(&mut self, key: Key<T>) {
        self.write(key, None, None);
    }

    /// Makes the commit wait for a replica of the store, if it has one. Use it for a stop, which
    /// must survive a failover. Call it even when the stop is already stored, because an earlier
    /// request may have written it without getting a replica's confirmation.
    pub fn await_replica(&mut self) {
        self.effects.await_replica = true;
    }

    /// Discards everything that this transaction has written so far.
    pub fn discard_effects(&mut self) {
        self.effects = TxnEffects::default();
    }

    /// Adds a member to an ordered index of this partition, or removes it if `present` is false.
    pub fn set_index_member(&mut self, index: &str, member: &str, present: bool) {
        self.effects.index_changes.push(IndexChange {
            index: index.to_owned(),
            member: member.to_owned(),
            present,
        });
    }

    /// Appends to a log that currently has `length` entries. Keep the length in a record that is
    /// written in the same transaction.
    pub fn append_log(&mut self, log: String, length: u64, entry: Vec<u8>) {
        self.effects.appends.push(LogAppend {
            log,
            last_position: length,
            last_entry_prefix: Vec::new(),
            entries: vec![entry],
        });
    }

    /// The position and hash of the last entry in this principal's audit chain.
    pub fn audit_head(&mut self) -> Result<ChainLink, Error> {
        let head = self.get(&ChainHead::key(self.partition_key()))?;
        Ok(head.map_or_else(ChainLink::default, |head| head.link))
    }

    /// Tests that the store is writable: the commit succeeds only if an audit entry could be
    /// appended. It adds no entry.
    pub(super) fn probe_write(&mut self) -> Result<(), Error> {
        let end = self.audit_head()?;
        self.extend_chain(end, Vec::new());
        // Include a real write, so that a full disk fails the commit.
        self.put_until(Key::new("probe", ""), (), self.now().plus_ms(1_000));
        Ok(())
    }

    fn extend_chain(&mut self, end: ChainLink, entries: Vec<Vec<u8>>) {
        self.effects.appends.push(LogAppend {
            log: entry_log(self.partition_key()),
            last_position: end.position,
            // attp-01 section 11.2: integrity is verified on every append.
            last_entry_prefix: end.hash.to_vec(),
            entries,
        });
    }

    /// Appends `entry` unchanged to this principal's audit chain, and queues it for any event
    /// receivers. Its `type` member must be `entry_type`.
    pub fn audit_entry(
        &mut self,
        entry_type: AuditEntryType,
        entry: &impl Serialize,
    ) -> Result<ChainLink, Error> {
        let chain = self.partition_key().to_owned();
        let mut head = self.unsealed_head(&chain)?;
        let canonical = signed_json::canonical(entry)?;
        let link = head.link.next(&canonical);
        self.extend_chain(head.link, vec![link.to_stored_entry(&canonical)]);
        self.enqueue_event(entry_type, link, &canonical)?;
        head.link = link;
        self.put(ChainHead::key(&chain), head);
        Ok(link)
    }

    /// Appends an event to the audit chain, with the time and, if given, the agent id.
    pub fn audit(
        &mut self,
        agent_id: Option<&AgentId>,
        event: &AuditEvent<impl Serialize>,
    ) -> Result<ChainLink, Error> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Entry<'a, E> {
            r#type: AuditEntryType,
            timestamp: Time,
            #[serde(skip_serializing_if = "Option::is_none")]
            agent_id: Option<&'a AgentId>,
            #[serde(flatten)]
            fields: E,
        }
        self.audit_entry(
            event.entry_type,
            &Entry {
                r#type: event.entry_type,
                timestamp: self.now(),
                agent_id,
                fields: &event.fields,
            },
        )
    }

    /// Changes this principal's counts for the overview.
    pub fn update_tally(&mut self, change: impl FnOnce(&mut Tally)) -> Result<(), Error> {
        let chain = self.partition_key().to_owned();
        let mut head = self.unsealed_head(&chain)?;
        change(&mut head.tally);
        self.put(ChainHead::key(&chain), head);
        Ok(())
    }

    /// Returns a copy of the chain's head for changing, and lists the chain in [`UNSEALED_INDEX`]
    /// so that background upkeep seals it.
    fn unsealed_head(&mut self, chain: &str) -> Result<ChainHead, Error> {
        let head = self.get_cloned(&ChainHead::key(chain))?.unwrap_or_default();
        if head.is_sealed() {
            self.set_index_member(UNSEALED_INDEX, chain, true);
        }
        Ok(head)
    }

    fn write<T>(&mut self, key: Key<T>, record: Option<Arc<dyn AnyRecord>>, ttl_ms: Option<u64>) {
        self.effects
            .writes
            .insert(key.into_name(), PendingWrite { record, ttl_ms });
    }
}

impl Batch {
    pub fn new(partition_key: &str, now: Time) -> Self {
        Self {
            partition_key: partition_key.into(),
            now,
            subscriptions: None,
            loaded: HashMap::default(),
            effects: TxnEffects::default(),
        }
    }

    /// Adds records to the batch. A key that is already loaded keeps the value that was read first.
    pub fn load(&mut self, names: Vec<String>, records: Vec<Option<StoredRecord>>) {
        self.loaded.reserve(names.len());
        for (name, stored) in names.into_iter().zip(records) {
            let decoded = None;
            self.loaded
                .entry(name)
                .or_insert(LoadedRecord { stored, decoded });
        }
    }

    /// Runs one transaction, and keeps its effects if it returns true and needed no unloaded key.
    /// Returns the keys that must be loaded before it runs again.
    pub fn run(&mut self, transaction: impl FnOnce(&mut Txn<'_>) -> bool) -> Vec<String> {
        let mut txn = Txn {
            batch: self,
            effects: TxnEffects::default(),
            unloaded: Vec::new(),
        };
        let succeeded = transaction(&mut txn);
        let (effects, unloaded) = (txn.effects, txn.unloaded);
        if succeeded && unloaded.is_empty() {
            self.effects.merge(effects);
        }
        unloaded
    }

    pub fn has_effects(&self) -> bool {
        let effects = &self.effects;
        !(effects.writes.is_empty()
            && effects.appends.is_empty()
            && effects.index_changes.is_empty())
            || effects.await_replica
    }

    /// Builds the commit. It requires every record that was read to be unchanged, including the
    /// kill switches.
    pub fn into_commit(self, partition: Partition) -> Result<Commit, Error> {
        let mut commit = Commit::new(partition, RecordVersion(crypto::random()));
        for (name, loaded) in self.loaded {
            commit
                .expected_versions
                .push((name, loaded.stored.map(|stored| stored.version)));
        }
        for (key, PendingWrite { record, ttl_ms }) in self.effects.writes {
            let value = record
                .map(|record| AnyRecord::encode(&*record))
                .transpose()?;
            commit.writes.push(RecordWrite { key, value, ttl_ms });
        }
        commit.appends = self.effects.appends;
        commit.index_changes = self.effects.index_changes;
        commit.await_replica = self.effects.await_replica;
        Ok(commit)
    }
}

impl TxnEffects {
    fn merge(&mut self, later: Self) {
        self.writes.extend(later.writes);
        self.index_changes.extend(later.index_changes);
        self.await_replica |= later.await_replica;
        for append in later.appends {
            match self
                .appends
                .iter_mut()
                .find(|earlier| earlier.log == append.log)
            {
                Some(earlier) => earlier.entries.extend(append.entries),
                None => self.appends.push(append),
            }
        }
    }
}
