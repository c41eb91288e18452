//! What a use case sees of the store while it decides.

use std::any::Any;
use std::sync::Arc;

use serde::Serialize;

use super::chain::{ChainHead, UNSEALED_INDEX, entry_log};
use super::outbox::Subscription;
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

/// One request's view of its principal's records, with the effects of the requests before it in
/// the batch. Its own effects count only if it returns `Ok`.
pub struct Txn<'a> {
    batch: &'a mut Batch,
    effects: TxnEffects,
    unloaded: Vec<String>,
}

/// The records that a batch has read, and what its requests have done so far.
pub struct Batch {
    partition_key: Arc<str>,
    now: Time,
    /// Absent when no receiver of events is configured.
    pub subscriptions: Option<Arc<[Subscription]>>,
    loaded: HashMap<String, LoadedRecord>,
    effects: TxnEffects,
}

struct LoadedRecord {
    stored: Option<StoredRecord>,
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
    record: Option<Arc<dyn AnyRecord>>,
    keep_ms: Option<u64>,
}

impl Txn<'_> {
    /// Later than the read that was made for this request.
    pub fn now(&self) -> Time {
        self.batch.now
    }

    /// The principal, which also names the audit chain.
    pub fn partition_key(&self) -> &str {
        &self.batch.partition_key
    }

    /// The partition key, in a transaction on a principal's records.
    pub fn principal_id(&self) -> PrincipalId {
        PrincipalId::new(self.batch.partition_key.clone())
    }

    pub(super) fn subscriptions(&self) -> Option<Arc<[Subscription]>> {
        self.batch.subscriptions.clone()
    }

    /// A key that was not named in advance ends this run with an error. The ledger then loads
    /// it and runs the request again, so pass the error on with `?`.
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

    /// A copy to change and [`put`](Self::put) back.
    pub fn cloned<T: Record + Clone>(&mut self, key: &Key<T>) -> Result<Option<T>, Error> {
        Ok(self.get(key)?.map(Arc::unwrap_or_clone))
    }

    /// Without an earlier `get` of the key, this overwrites whatever is there.
    pub fn put<T: Record>(&mut self, key: Key<T>, record: T) {
        self.write(key, Some(Arc::new(record)), None);
    }

    /// The store may drop the record after `until`. A rule that depends on that time checks it
    /// itself, since the store's clock is not ours.
    pub fn put_until<T: Record>(&mut self, key: Key<T>, record: T, until: Time) {
        let keep_ms = until.ms_since(self.now()).max(1).cast_unsigned();
        self.write(key, Some(Arc::new(record)), Some(keep_ms));
    }

    pub fn delete<T: Record>(&mut self, key: Key<T>) {
        self.write(key, None, None);
    }

    /// For a stop, which must outlive a failover: the answer waits for a replica of the store, if
    /// it has one. Call it also when the stop is found in place, since an earlier request may have
    /// written it and then waited in vain.
    pub fn await_replica(&mut self) {
        self.effects.await_replica = true;
    }

    /// Forgets all that this request has written so far.
    pub fn discard(&mut self) {
        self.effects = TxnEffects::default();
    }

    /// Adds to or removes from an ordered index of this partition.
    pub fn index(&mut self, index: &str, member: &str, present: bool) {
        self.effects.index_changes.push(IndexChange {
            index: index.to_owned(),
            member: member.to_owned(),
            present,
        });
    }

    /// Appends to a log of `length` entries. Keep the length in a record written alongside.
    pub fn append(&mut self, log: String, length: u64, entry: Vec<u8>) {
        self.effects.appends.push(LogAppend {
            log,
            last_position: length,
            last_entry_prefix: Vec::new(),
            entries: vec![entry],
        });
    }

    /// The end of this principal's audit chain.
    pub fn audit_head(&mut self) -> Result<ChainLink, Error> {
        let head = self.get(&ChainHead::key(self.partition_key()))?;
        Ok(head.map_or_else(ChainLink::default, |head| head.link))
    }

    /// Changes nothing, but commits only if an audit entry could.
    pub(super) fn probe(&mut self) -> Result<(), Error> {
        let end = self.audit_head()?;
        self.extend_chain(end, Vec::new());
        // A real write, which a full disk refuses.
        self.put_until(Key::new("probe", ""), (), self.now().plus_ms(1_000));
        Ok(())
    }

    fn extend_chain(&mut self, end: ChainLink, entries: Vec<Vec<u8>>) {
        self.effects.appends.push(LogAppend {
            log: entry_log(self.partition_key()),
            last_position: end.position,
            // Section 11.2: integrity is verified on every append.
            last_entry_prefix: end.hash.to_vec(),
            entries,
        });
    }

    /// Appends `entry` to this principal's audit chain exactly as it is. Its `type` member must be
    /// `entry_type`.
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
        self.announce(entry_type, link, &canonical)?;
        head.link = link;
        self.put(ChainHead::key(&chain), head);
        Ok(link)
    }

    /// Audits an event, adding the time and the agent if there is one.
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
    pub fn tally(&mut self, change: impl FnOnce(&mut Tally)) -> Result<(), Error> {
        let chain = self.partition_key().to_owned();
        let mut head = self.unsealed_head(&chain)?;
        change(&mut head.tally);
        self.put(ChainHead::key(&chain), head);
        Ok(())
    }

    /// A copy of the head, for a change that upkeep will have to seal.
    fn unsealed_head(&mut self, chain: &str) -> Result<ChainHead, Error> {
        let head = self.cloned(&ChainHead::key(chain))?.unwrap_or_default();
        if head.is_sealed() {
            self.index(UNSEALED_INDEX, chain, true);
        }
        Ok(head)
    }

    fn write<T>(&mut self, key: Key<T>, record: Option<Arc<dyn AnyRecord>>, keep_ms: Option<u64>) {
        self.effects
            .writes
            .insert(key.into_name(), PendingWrite { record, keep_ms });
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

    pub fn load(&mut self, names: Vec<String>, records: Vec<Option<StoredRecord>>) {
        self.loaded.reserve(names.len());
        for (name, stored) in names.into_iter().zip(records) {
            let decoded = None;
            self.loaded
                .entry(name)
                .or_insert(LoadedRecord { stored, decoded });
        }
    }

    /// Runs one request, which says whether its effects count. Returns the keys that it lacked.
    pub fn run(&mut self, request: impl FnOnce(&mut Txn<'_>) -> bool) -> Vec<String> {
        let mut txn = Txn {
            batch: self,
            effects: TxnEffects::default(),
            unloaded: Vec::new(),
        };
        let succeeded = request(&mut txn);
        let (effects, unloaded) = (txn.effects, txn.unloaded);
        if succeeded && unloaded.is_empty() {
            self.effects.absorb(effects);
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

    /// Expects every record that was read to be unchanged, the kill switches among them.
    pub fn into_commit(self, partition: Partition) -> Result<Commit, Error> {
        let mut commit = Commit::new(partition, RecordVersion(crypto::random()));
        for (name, loaded) in self.loaded {
            commit
                .expected_versions
                .push((name, loaded.stored.map(|stored| stored.version)));
        }
        for (key, PendingWrite { record, keep_ms }) in self.effects.writes {
            let value = record
                .map(|record| AnyRecord::encode(&*record))
                .transpose()?;
            commit.writes.push(RecordWrite {
                key,
                value,
                ttl_ms: keep_ms,
            });
        }
        commit.appends = self.effects.appends;
        commit.index_changes = self.effects.index_changes;
        commit.await_replica = self.effects.await_replica;
        Ok(commit)
    }
}

impl TxnEffects {
    fn absorb(&mut self, later: Self) {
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
