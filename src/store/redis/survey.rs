//! A look at every primary, at start and for `attp check`.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::{RedisStore, commit};
use crate::store::{Partition, StoreError};

pub struct Survey {
    /// The primaries and their replicas, in words.
    pub found: String,
    /// What can be lost with these servers' settings.
    pub warnings: Vec<String>,
}

impl RedisStore {
    /// Fails unless every partition can be served.
    pub async fn survey(&self) -> Result<Survey, StoreError> {
        let touched = Partition::all().map(|partition| self.connector.touch(partition));
        let mut touched = join_all(touched).await;
        // A node that is down must not hide one that needs an operator.
        touched.sort_by_key(|link| !matches!(link, Err(StoreError::Unusable(_))));
        let mut primaries = BTreeMap::new();
        for link in touched {
            let link = link?;
            primaries.insert(link.address.clone(), link);
        }
        let (mut found, mut warnings) = (Vec::new(), Vec::new());
        for (address, link) in primaries {
            let info = link.info().await?;
            info.check_fit(&address)?;
            let replicas = info.replicas_online();
            commit::check_online(&address, replicas, self.wait_for_replicas)?;
            warnings.extend(info.durability_warning(&address));
            if replicas > 0 && link.may_not_wait().await {
                warnings.push(format!(
                    "Redis at {address} has an ACL that is too narrow: without WAIT, no stop is \
                     confirmed, and each gets 503"
                ));
            }
            found.push(match replicas {
                0 => address.to_string(),
                1 => format!("{address} with 1 replica"),
                _ => format!("{address} with {replicas} replicas"),
            });
        }
        Ok(Survey {
            found: found.join(", "),
            warnings,
        })
    }
}
