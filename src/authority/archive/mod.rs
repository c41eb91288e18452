//! Moves the old, sealed part of an audit chain from the store to files, and reads it back.
//!
//! A *segment* is one file. It holds exactly the lines that an export has for its positions. A
//! segment is first made durable, then recorded in the store, and only then are its entries trimmed
//! from the store's logs. So if a reader reads from the store and *afterwards* finds that those
//! positions are not yet archived, nothing was trimmed from what it read.

mod folder;
mod reading;
#[cfg(test)]
mod tests;
mod writing;

use std::sync::Arc;

use crate::authority::principals::PrincipalRepository;
use crate::clock::Clock;
use crate::error::Error;
use crate::model::archive::{ArchiveProgress, ArchiveSegment, segment_log};
use crate::trust::Policy;
use crate::txn::Transactions;
pub use folder::ArchiveFolder;
pub use writing::{ArchiveRequest, ArchiveResponse};

/// Moves old audit entries to files, and reads a chain across the store and those files.
pub struct ArchiveService {
    policy: Arc<Policy>,
    folder: ArchiveFolder,
    clock: Clock,
    transactions: Arc<Transactions>,
    principal_records: Arc<PrincipalRepository>,
}

impl ArchiveService {
    pub fn new(
        policy: Arc<Policy>,
        folder: ArchiveFolder,
        clock: Clock,
        transactions: Arc<Transactions>,
        principal_records: Arc<PrincipalRepository>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            folder,
            clock,
            transactions,
            principal_records,
        })
    }

    /// How far `chain` has been archived.
    pub async fn progress(&self, chain: &str) -> Result<ArchiveProgress, Error> {
        let found = self
            .transactions
            .get(chain, &ArchiveProgress::key(chain))
            .await?;
        Ok(found.unwrap_or_default())
    }

    /// Loads up to `limit` of a chain's segment records, starting at segment number `from`. Fails
    /// if that segment does not exist, so the result is never empty.
    async fn segments(
        &self,
        chain: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<ArchiveSegment>, Error> {
        let log = segment_log(chain);
        let stored = self.transactions.read_log(chain, &log, from, limit).await?;
        if stored.first().is_none_or(|(number, _)| *number != from) {
            return Err(Error::internal(format!("{log:?} lacks its entry {from}")));
        }
        let parsed = stored.iter().map(|(_, it)| rmp_serde::from_slice(it));
        parsed.collect::<Result<_, _>>().map_err(Error::internal)
    }

    async fn segment(&self, chain: &str, number: u64) -> Result<ArchiveSegment, Error> {
        Ok(self.segments(chain, number, 1).await?.swap_remove(0))
    }
}
