//! How an audit chain is stored: a head record, a log of entries and a log of signed checkpoints.
//! To *seal* a chain is to store a checkpoint for its newest entry and move its tally to the
//! totals.

use serde::{Deserialize, Serialize};

use super::Transactions;
use super::record::{Key, Record};
use super::tally::Tally;
use crate::audit::ChainLink;
use crate::crypto;
use crate::error::Error;
use crate::store::{Commit, CommitOutcome, Partition, RecordVersion};

/// The index of a partition's chains that have changed since they were last sealed.
pub const UNSEALED_INDEX: &str = "unsealed";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChainHead {
    /// The position and hash of the chain's last entry.
    pub link: ChainLink,
    /// The position that the newest stored checkpoint covers.
    pub sealed: u64,
    /// The number of entries in the chain's [`checkpoint_log`].
    pub checkpoints: u64,
    /// The overview counts since the chain was last sealed.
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
    /// Trims each log in `trims` to start at the position given with it, provided that `key` still
    /// holds `expected`. That record justifies the trim, and a failover may have lost it. Returns
    /// whether the logs were trimmed.
    pub async fn trim_logs<T: Record + PartialEq>(
        &self,
        partition_key: &str,
        (key, expected): (Key<T>, T),
        trims: Vec<(String, u64)>,
    ) -> Result<bool, Error> {
        let snapshot = self
            .read(partition_key, vec![key.name().to_owned()])
            .await?;
        if snapshot.get(&key)? != Some(expected) {
            return Ok(false);
        }
        let mut commit = Commit::new(
            Partition::for_key(partition_key),
            RecordVersion(crypto::random()),
        );
        let version = snapshot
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
