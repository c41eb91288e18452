//! Where an audit chain is kept.

use serde::{Deserialize, Serialize};

use super::Transactions;
use super::record::{Key, Record};
use super::tally::Tally;
use crate::audit::ChainLink;
use crate::crypto;
use crate::error::Error;
use crate::store::{Commit, CommitOutcome, Partition, RecordVersion};

/// Per partition: the chains whose newest entries no stored checkpoint covers.
pub const UNSEALED_INDEX: &str = "unsealed";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChainHead {
    pub link: ChainLink,
    /// The position that the newest stored checkpoint covers.
    pub sealed: u64,
    /// The length of the log of checkpoints.
    pub checkpoints: u64,
    /// What has been counted since the chain was last sealed.
    #[serde(default, skip_serializing_if = "Tally::is_empty")]
    pub tally: Tally,
}

impl ChainHead {
    pub fn key(chain: &str) -> Key<Self> {
        Key::new("head", chain)
    }

    /// While this is false, the chain is in [`UNSEALED_INDEX`].
    pub fn is_sealed(&self) -> bool {
        self.sealed == self.link.position && self.tally.is_empty()
    }
}

impl Transactions {
    /// Drops the entries of each log that are before the position given with it, but only from data
    /// in which `key` holds `warrant`: a failover may have lost that. False if it does not.
    pub async fn trim<T: Record + PartialEq>(
        &self,
        partition_key: &str,
        (key, warrant): (Key<T>, T),
        trims: Vec<(String, u64)>,
    ) -> Result<bool, Error> {
        let read = self
            .read(partition_key, vec![key.name().to_owned()])
            .await?;
        if read.get(&key)? != Some(warrant) {
            return Ok(false);
        }
        let mut commit = Commit::new(
            Partition::for_key(partition_key),
            RecordVersion(crypto::random()),
        );
        let version = read
            .records
            .first()
            .and_then(|it| Some(it.as_ref()?.version));
        commit.expected_versions.push((key.into_name(), version));
        commit.trims = trims;
        Ok(self.store.commit(commit).await? == CommitOutcome::Committed)
    }
}

pub fn entry_log(chain: &str) -> String {
    format!("audit:{chain}")
}

pub fn checkpoint_log(chain: &str) -> String {
    format!("checkpoints:{chain}")
}
