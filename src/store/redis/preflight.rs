//! Checks every Redis primary, at startup and for `attp check`.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::{RedisStore, commit};
use crate::store::{Partition, StoreError};

pub struct PreflightReport {
    /// A human-readable list of the primaries, with the number of replicas of each.
    pub summary: String,
    /// Server settings that risk data loss or make stops fail. The store also logs these itself.
    pub warnings: Vec<String>,
}

impl RedisStore {
    /// Fails unless every partition can be served.
    pub async fn check_primaries(&self) -> Result<PreflightReport, StoreError> {
        let verified = Partition::all().map(|partition| self.client.verify_partition(partition));
        let mut verified = join_all(verified).await;
        // Report `Unusable` first, so that a node that is down does not hide a misconfigured one.
        verified.sort_by_key(|node| !matches!(node, Err(StoreError::Unusable(_))));
        let mut primaries = BTreeMap::new();
        for node in verified {
            let node = node?;
            primaries.insert(node.address.clone(), node);
        }
        let (mut summary, mut warnings) = (Vec::new(), Vec::new());
        for (address, node) in primaries {
            let info = node.info().await?;
            info.check_usable_primary(&address)?;
            let replicas = info.replicas_online();
            commit::check_replicas_online(&address, replicas, self.wait_for_replicas)?;
            warnings.extend(info.durability_warning(&address));
            if replicas > 0 && node.is_wait_denied().await {
                let warning = format!(
                    "Redis at {address} has an ACL that is too narrow: without WAIT, no stop is \
                     confirmed, and each gets 503"
                );
                // Only this check looks for it. The durability warning is logged on connecting.
                tracing::warn!("{warning}");
                warnings.push(warning);
            }
            summary.push(match replicas {
                0 => address.to_string(),
                1 => format!("{address} with 1 replica"),
                _ => format!("{address} with {replicas} replicas"),
            });
        }
        Ok(PreflightReport {
            summary: summary.join(", "),
            warnings,
        })
    }
}
