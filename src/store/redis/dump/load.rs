//! Replacing all that Redis holds. Meanwhile each partition has a mark in place of its identity,
//! so no replica can use it. Afterwards it has a new identity, so that no replica goes on with what
//! it has cached.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use redis::cmd;

use super::{Found, PAGE, Primaries};
use crate::clock::Clock;
use crate::store::redis::{Kind, RedisStore, identity, key};
use crate::store::{Fact, Item, Items, Partition, StoreError};

/// How a mark begins.
pub const RESTORING: &str = "restoring:";
const BATCH_BYTES: usize = 256 << 10;
const FIRST: Partition = Partition(0);

struct Loader<'a> {
    primaries: &'a Primaries,
    mark: &'a str,
    /// For each partition, the steps that wait and their size.
    batches: HashMap<u8, (Vec<Step>, usize)>,
}

/// As load.lua takes it.
struct Step {
    key: String,
    verb: &'static str,
    first: Vec<u8>,
    second: String,
}

impl RedisStore {
    /// What an interrupted restore has left does not count.
    pub async fn holds_data(&self) -> Result<bool, StoreError> {
        let primaries = Primaries::of(self).await?;
        let get = cmd("GET").arg(identity::completion_key()).clone();
        let complete: Option<String> = primaries.send(FIRST, &get).await?;
        if complete.is_some_and(|it| it.starts_with(RESTORING)) {
            return Ok(false);
        }
        let mut scan = primaries.scan();
        while let Some(keys) = scan.next_page().await? {
            if keys
                .iter()
                .any(|it| !it.is(Kind::Meta) && !it.is(Kind::Receipt))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A user who may spoil the old data but not load the new must be refused before either.
    pub async fn check_may_load(&self) -> Result<(), StoreError> {
        const TRIAL: &str = "redis.call('SET', KEYS[1], '') redis.call('PEXPIRE', KEYS[1], 1000) \
                             return redis.call('UNLINK', KEYS[1])";
        let key = super::key(FIRST, Kind::Meta, "trial");
        let trial = cmd("EVAL").arg(TRIAL).arg(1).arg(key).clone();
        Primaries::of(self).await?.send(FIRST, &trial).await
    }

    /// Keys that are not attp's stay.
    pub async fn load(&self, clock: &Clock, items: Items<'_>) -> Result<(), StoreError> {
        let (primaries, identity) = (Primaries::of(self).await?, identity::fresh()?);
        let mark = format!("{RESTORING}{identity}");
        let set = async |partition, key: String| {
            let set = cmd("SET").arg(key).arg(&mark).clone();
            primaries.send::<()>(partition, &set).await
        };
        set(FIRST, identity::completion_key()).await?;
        set(FIRST, identity::key(FIRST)).await?;
        try_join_all(Partition::all().map(|it| set(it, identity::key(it)))).await?;

        let mut loader = Loader {
            primaries: &primaries,
            mark: &mark,
            batches: HashMap::new(),
        };
        let mut scan = primaries.scan();
        while let Some(keys) = scan.next_page().await? {
            for found in keys.iter().filter(|found| !is_marked(found)) {
                let step = Step::new(found.key(), "delete", Vec::new());
                loader.push(found.partition, step).await?;
            }
        }
        for item in items {
            let item = item?;
            loader.push(item.partition, Step::of(item, clock)).await?;
        }
        for partition in Partition::all() {
            loader.flush(partition).await?;
        }
        primaries.check_unchanged().await?;

        let replica = &self.connector.replica;
        let mut last = vec![(FIRST, identity::kid_key(), &replica.kid)];
        last.push((FIRST, identity::completion_key(), &identity));
        last.extend(Partition::all().map(|it| (it, identity::key(it), &identity)));
        for (partition, key, value) in last {
            let step = Step::new(key, "set", value.as_bytes().into());
            loader.push(partition, step).await?;
        }
        // The first partition goes last: a replica learns the identity from it.
        for partition in Partition::all().skip(1).chain([FIRST]) {
            loader.flush(partition).await?;
        }
        identity::write_note(&replica.directory.join(identity::NOTE_FILE), &identity)
    }
}

fn is_marked(found: &Found) -> bool {
    [identity::key(found.partition), identity::completion_key()].contains(&found.key())
}

impl Loader<'_> {
    async fn push(&mut self, partition: Partition, step: Step) -> Result<(), StoreError> {
        let (steps, bytes) = self.batches.entry(partition.0).or_default();
        *bytes += step.key.len() + step.first.len();
        steps.push(step);
        if steps.len() >= PAGE || *bytes >= BATCH_BYTES {
            self.flush(partition).await?;
        }
        Ok(())
    }

    async fn flush(&mut self, partition: Partition) -> Result<(), StoreError> {
        let (steps, _) = self.batches.remove(&partition.0).unwrap_or_default();
        let mut call = cmd("EVAL");
        call.arg(include_str!("load.lua")).arg(1 + steps.len());
        call.arg(identity::key(partition));
        for step in &steps {
            call.arg(&step.key);
        }
        call.arg(self.mark);
        for step in &steps {
            call.arg(step.verb).arg(&step.first).arg(&step.second);
        }
        let ours: Option<u8> = self.primaries.send(partition, &call).await?;
        let taken = "another restore has begun on this Redis, or it was emptied";
        (ours.map(drop)).ok_or_else(|| StoreError::Unusable(taken.into()))
    }
}

impl Step {
    fn new(key: String, verb: &'static str, first: Vec<u8>) -> Self {
        Self {
            key,
            verb,
            first,
            second: String::new(),
        }
    }

    fn of(item: Item, clock: &Clock) -> Self {
        let key = |kind| key(item.partition, kind, &item.name);
        let now_ms = clock.now().ms();
        match item.fact {
            Fact::Record {
                version,
                expires_ms,
            } if expires_ms.is_none_or(|at| at > now_ms) => Self {
                second: expires_ms.map_or(String::new(), |at| (at - now_ms).to_string()),
                ..Self::new(
                    key(Kind::Record),
                    "set",
                    [&version[..], &item.bytes].concat(),
                )
            },
            Fact::Record { .. } | Fact::NoRecord => {
                Self::new(key(Kind::Record), "delete", Vec::new())
            }
            Fact::Entry { position } => Self {
                second: format!("{position}-0"),
                ..Self::new(key(Kind::Log), "append", item.bytes)
            },
            Fact::Member { member, present } => {
                let verb = if present { "add" } else { "remove" };
                Self::new(key(Kind::Index), verb, member.into())
            }
        }
    }
}
