//! Pins a dump or a restore to the primaries on which it started.
//!
//! A scan misses keys that migrate, and a failover can undo writes. So nothing here follows a
//! redirection or reconnects: the operation fails, and must be run again from the start.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::{Cmd, FromRedisValue, cmd};

use super::PAGE_SIZE;
use crate::store::redis::node::{NodeChannel, NodeConnection};
use crate::store::redis::{KeyKind, RedisStore, errors, redis_key};
use crate::store::{Partition, StoreError};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(20);

pub struct PinnedPrimaries {
    /// Indexed by partition.
    by_partition: Vec<Arc<NodeConnection>>,
    /// Each distinct server, with its replication id at the start.
    servers: Vec<(Arc<NodeConnection>, Option<String>)>,
}

pub struct KeyScan<'a> {
    servers: &'a [(Arc<NodeConnection>, Option<String>)],
    cursor: u64,
}

/// The parts of an `attp:{PARTITION}:KIND:NAME` key.
pub struct ParsedKey {
    pub partition: Partition,
    pub kind: KeyKind,
    pub name: String,
}

impl PinnedPrimaries {
    pub async fn pin(store: &RedisStore) -> Result<Self, StoreError> {
        let (mut by_partition, mut servers) = (Vec::new(), Vec::<(Arc<NodeConnection>, _)>::new());
        for partition in Partition::all() {
            let lookup = store.client.router.primary(partition);
            let lookup = tokio::time::timeout(COMMAND_TIMEOUT, lookup).await;
            let node = lookup.map_err(|_| store.client.router.close_after_timeout(partition))??;
            if servers.iter().all(|(it, _)| it.address != node.address) {
                servers.push((node.clone(), fetch_replication_id(&node).await?));
            }
            by_partition.push(node);
        }
        let primaries = Self {
            by_partition,
            servers,
        };
        primaries.check_unchanged().await.map(|()| primaries)
    }

    pub async fn send<T: FromRedisValue>(
        &self,
        partition: Partition,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let node = self.by_partition.get(usize::from(partition.0));
        send(node.ok_or_else(topology_changed_error)?, command).await
    }

    pub fn scan(&self) -> KeyScan<'_> {
        KeyScan {
            servers: &self.servers,
            cursor: 0,
        }
    }

    /// Fails if a server's replication id has changed, or a slot has started to migrate.
    pub async fn check_unchanged(&self) -> Result<(), StoreError> {
        for (node, first) in &self.servers {
            if fetch_replication_id(node).await? != *first {
                return Err(topology_changed_error());
            }
        }
        // Probe with a key that never exists: a node redirects requests for missing keys as soon as
        // their slot starts to migrate.
        let probes = Partition::all().map(async |partition| {
            let mut probe = cmd("EXISTS");
            probe.arg(redis_key(partition, KeyKind::Meta, "absent"));
            self.send::<()>(partition, &probe).await
        });
        try_join_all(probes).await.map(drop)
    }
}

impl KeyScan<'_> {
    /// `SCAN` may return a key more than once.
    pub async fn next_page(&mut self) -> Result<Option<Vec<ParsedKey>>, StoreError> {
        let Some(((node, _), rest)) = self.servers.split_first() else {
            return Ok(None);
        };
        let mut scan = cmd("SCAN");
        scan.arg(self.cursor).arg(&["MATCH", "attp:*"]);
        let (cursor, keys): (u64, Vec<Vec<u8>>) =
            send(node, scan.arg("COUNT").arg(PAGE_SIZE)).await?;
        self.cursor = cursor;
        if cursor == 0 {
            self.servers = rest;
        }
        let keys = keys.iter().filter_map(|key| str::from_utf8(key).ok());
        Ok(Some(keys.filter_map(ParsedKey::parse).collect()))
    }
}

impl ParsedKey {
    pub fn parse(text: &str) -> Option<Self> {
        let (number, rest) = text.strip_prefix("attp:{")?.split_once("}:")?;
        let (letter, name) = rest.split_once(':')?;
        let kinds = [
            KeyKind::Record,
            KeyKind::Log,
            KeyKind::Index,
            KeyKind::Receipt,
            KeyKind::Meta,
        ];
        Some(Self {
            partition: Partition::all().nth(number.parse().ok()?)?,
            kind: kinds
                .into_iter()
                .find(|it| letter.as_bytes() == [*it as u8])?,
            name: name.into(),
        })
    }
}

async fn send<T: FromRedisValue>(node: &NodeConnection, command: &Cmd) -> Result<T, StoreError> {
    match tokio::time::timeout(COMMAND_TIMEOUT, node.send(NodeChannel::Main, command)).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) if error.is_cluster_error() => Err(topology_changed_error()),
        Ok(Err(error)) => Err(node.to_store_error(&error)),
        Err(_) => Err(errors::timed_out(&node.address)),
    }
}

async fn fetch_replication_id(node: &NodeConnection) -> Result<Option<String>, StoreError> {
    let info = node.info().await?;
    info.check_usable_primary(&node.address)?;
    Ok(info.replication_id())
}

fn topology_changed_error() -> StoreError {
    StoreError::Unavailable(
        "Redis is failing over or moving a slot; run this again when that has ended".into(),
    )
}
