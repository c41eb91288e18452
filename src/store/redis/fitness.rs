//! What a server says of itself, and whether that makes it fit to hold kills and spend.

use super::errors::{unavailable, unusable};
use super::options::Address;
use crate::store::StoreError;

/// The answer to `INFO`. Managed services disable `CONFIG`, but not this.
pub struct Info(pub String);

impl Info {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    /// Not those that are still loading their first copy, which cannot take over.
    pub fn replicas_online(&self) -> usize {
        let online = |line: &&str| line.starts_with("slave") && line.contains(",state=online");
        self.0.lines().filter(online).count()
    }

    pub fn is_cluster_node(&self) -> bool {
        self.field("cluster_enabled") == Some("1")
    }

    pub fn check_fit(&self, address: &Address) -> Result<(), StoreError> {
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

    pub fn durability_warning(&self, address: &Address) -> Option<String> {
        (self.field("aof_enabled") == Some("0")).then(|| {
            format!(
                "Redis at {address} has no append-only file: when it restarts, it forgets every \
                 kill and all spend since its last snapshot. Set `appendonly yes`"
            )
        })
    }
}
