//! Replaces all of attp's data in Redis with a backup.
//!
//! During the restore, each partition's identity key holds a restore marker, so no replica can use
//! the partition. Afterwards the data set has a new identity, so no replica continues with stale
//! cached state.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use redis::cmd;

use super::{PAGE_SIZE, ParsedKey, PinnedPrimaries};
use crate::clock::Clock;
use crate::store::redis::{FIRST_PARTITION, KeyKind, RedisStore, dataset, redis_key};
use crate::store::{DumpItem, DumpItemKind, DumpSource, Partition, StoreError};

/// The prefix of a restore marker.
pub const RESTORING_PREFIX: &str = "restoring:";
const BATCH_BYTES: usize = 256 << 10;

struct RestoreBatcher<'a> {
    primaries: &'a PinnedPrimaries,
    marker: &'a str,
    /// For each partition, the pending operations and their size in bytes.
    batches: HashMap<u8, (Vec<RestoreOperation>, usize)>,
}

/// One operation of restore.lua, which documents the verbs and their two arguments.
struct RestoreOperation {
    key: String,
    verb: &'static str,
    first: Vec<u8>,
    second: String,
}

impl RedisStore {
    /// Whether a restore would destroy data. What an interrupted restore left behind does not
    /// count.
    pub async fn holds_data(&self) -> Result<bool, StoreError> {
        let primaries = PinnedPrimaries::pin(self).await?;
        let get = cmd("GET").arg(dataset::completion_key()).clone();
        let complete: Option<String> = primaries.send(FIRST_PARTITION, &get).await?;
        if complete.is_some_and(|it| it.starts_with(RESTORING_PREFIX)) {
            return Ok(false);
        }
        let mut scan = primaries.scan();
        while let Some(keys) = scan.next_page().await? {
            if keys
                .iter()
                .any(|it| !it.is(KeyKind::Meta) && !it.is(KeyKind::Receipt))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Checks that the ACL allows a restore's commands, before anything is changed. Otherwise a
    /// user could invalidate the old data and then fail to load the new.
    pub async fn check_may_restore(&self) -> Result<(), StoreError> {
        const PROBE_SCRIPT: &str = "redis.call('SET', KEYS[1], '') redis.call('PEXPIRE', KEYS[1], 1000) \
                             return redis.call('UNLINK', KEYS[1])";
        let key = redis_key(FIRST_PARTITION, KeyKind::Meta, "trial");
        let probe = cmd("EVAL").arg(PROBE_SCRIPT).arg(1).arg(key).clone();
        PinnedPrimaries::pin(self)
            .await?
            .send(FIRST_PARTITION, &probe)
            .await
    }

    /// Deletes attp's keys and writes `items`. Other keys are left alone.
    pub async fn restore(&self, clock: &Clock, items: DumpSource<'_>) -> Result<(), StoreError> {
        let (primaries, identity) = (PinnedPrimaries::pin(self).await?, dataset::new_identity()?);
        let marker = format!("{RESTORING_PREFIX}{identity}");
        let set = async |partition, key: String| {
            let set = cmd("SET").arg(key).arg(&marker).clone();
            primaries.send::<()>(partition, &set).await
        };
        set(FIRST_PARTITION, dataset::completion_key()).await?;
        set(FIRST_PARTITION, dataset::identity_key(FIRST_PARTITION)).await?;
        try_join_all(
            Partition::all().map(|partition| set(partition, dataset::identity_key(partition))),
        )
        .await?;

        let mut batcher = RestoreBatcher {
            primaries: &primaries,
            marker: &marker,
            batches: HashMap::new(),
        };
        let mut scan = primaries.scan();
        while let Some(keys) = scan.next_page().await? {
            for parsed in keys.iter().filter(|parsed| !holds_restore_marker(parsed)) {
                let operation = RestoreOperation::new(parsed.key(), "delete", Vec::new());
                batcher.push(parsed.partition, operation).await?;
            }
        }
        for item in items {
            let item = item?;
            batcher
                .push(item.partition, RestoreOperation::from_item(item, clock))
                .await?;
        }
        for partition in Partition::all() {
            batcher.flush(partition).await?;
        }
        primaries.check_unchanged().await?;

        let replica = &self.client.replica;
        let mut final_writes = vec![(FIRST_PARTITION, dataset::kid_key(), &replica.kid)];
        final_writes.push((FIRST_PARTITION, dataset::completion_key(), &identity));
        final_writes.extend(Partition::all().map(|it| (it, dataset::identity_key(it), &identity)));
        for (partition, key, value) in final_writes {
            let operation = RestoreOperation::new(key, "set", value.as_bytes().into());
            batcher.push(partition, operation).await?;
        }
        // Flush the first partition last, because replicas read the identity from it.
        for partition in Partition::all().skip(1).chain([FIRST_PARTITION]) {
            batcher.flush(partition).await?;
        }
        dataset::write_state_file(&replica.directory.join(dataset::IDENTITY_FILE), &identity)
    }
}

fn holds_restore_marker(parsed: &ParsedKey) -> bool {
    [
        dataset::identity_key(parsed.partition),
        dataset::completion_key(),
    ]
    .contains(&parsed.key())
}

impl RestoreBatcher<'_> {
    async fn push(
        &mut self,
        partition: Partition,
        operation: RestoreOperation,
    ) -> Result<(), StoreError> {
        let (operations, bytes) = self.batches.entry(partition.0).or_default();
        *bytes += operation.key.len() + operation.first.len();
        operations.push(operation);
        if operations.len() >= PAGE_SIZE || *bytes >= BATCH_BYTES {
            self.flush(partition).await?;
        }
        Ok(())
    }

    async fn flush(&mut self, partition: Partition) -> Result<(), StoreError> {
        let (operations, _) = self.batches.remove(&partition.0).unwrap_or_default();
        let mut call = cmd("EVAL");
        call.arg(include_str!("restore.lua"))
            .arg(1 + operations.len());
        call.arg(dataset::identity_key(partition));
        for operation in &operations {
            call.arg(&operation.key);
        }
        call.arg(self.marker);
        for operation in &operations {
            call.arg(operation.verb)
                .arg(&operation.first)
                .arg(&operation.second);
        }
        let applied: Option<u8> = self.primaries.send(partition, &call).await?;
        let message = "another restore has begun on this Redis, or it was emptied";
        (applied.map(drop)).ok_or_else(|| StoreError::Unusable(message.into()))
    }
}

impl RestoreOperation {
    fn new(key: String, verb: &'static str, first: Vec<u8>) -> Self {
        Self {
            key,
            verb,
            first,
            second: String::new(),
        }
    }

    fn from_item(item: DumpItem, clock: &Clock) -> Self {
        let key = |kind| redis_key(item.partition, kind, &item.name);
        let now_ms = clock.now().ms();
        match item.fact {
            DumpItemKind::Record {
                version,
                expires_ms,
            } if expires_ms.is_none_or(|at| at > now_ms) => Self {
                second: expires_ms.map_or(String::new(), |at| (at - now_ms).to_string()),
                ..Self::new(
                    key(KeyKind::Record),
                    "set",
                    [&version[..], &item.bytes].concat(),
                )
            },
            DumpItemKind::Record { .. } | DumpItemKind::NoRecord => {
                Self::new(key(KeyKind::Record), "delete", Vec::new())
            }
            DumpItemKind::Entry { position } => Self {
                second: format!("{position}-0"),
                ..Self::new(key(KeyKind::Log), "append", item.bytes)
            },
            DumpItemKind::Member { member, present } => {
                let verb = if present { "add" } else { "remove" };
                Self::new(key(KeyKind::Index), verb, member.into())
            }
        }
    }
}
