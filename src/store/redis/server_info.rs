//! Parses a server's `INFO`, and checks that the server can safely hold kills and spend.

use super::errors::{unavailable, unusable};
use super::options::RedisAddress;
use crate::store::StoreError;

/// The reply to `INFO`. It is used instead of `CONFIG GET`, which managed services disable.
pub struct ServerInfo(pub String);

impl ServerInfo {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    /// Excludes replicas that are still in their initial sync, which cannot be promoted.
    pub fn replicas_online(&self) -> usize {
        let online = |line: &&str| line.starts_with("slave") && line.contains(",state=online");
        self.0.lines().filter(online).count()
    }

    /// Changes when the server's role changes or it syncs from another server.
    pub fn replication_id(&self) -> Option<String> {
        self.field("master_replid").map(str::to_owned)
    }

    pub fn is_cluster_node(&self) -> bool {
        self.field("cluster_enabled") == Some("1")
    }

    /// Refuses a Sentinel, a replica, and a server that may evict keys.
    pub fn check_usable_primary(&self, address: &RedisAddress) -> Result<(), StoreError> {
        if self.field("sentinel_masters").is_some() {
            return Err(unusable(
                address,
                "is a Sentinel; name the primary that it watches in redis.sentinel_primary",
            ));
        }
        if self.field("role") == Some("slave") {
            return Err(unavailable(
                address,
                "it is a read-only replica, which may not have seen the latest kill; `store` must \
                 lead to the primary",
            ));
        }
        match self.field("maxmemory_policy") {
            None | Some("noeviction") => Ok(()),
            Some(policy) => Err(unusable(
                address,
                format!(
                    "has maxmemory-policy {policy}, so it may evict kills and spend; set \
                     `maxmemory-policy noeviction`"
                ),
            )),
        }
    }

    pub fn durability_warning(&self, address: &RedisAddress) -> Option<String> {
        (self.field("aof_enabled") == Some("0")).then(|| {
            format!(
                "Redis at {address} has no append-only file: when it restarts, it forgets every \
                 kill and all spend since its last snapshot. Set `appendonly yes`"
            )
        })
    }
}
