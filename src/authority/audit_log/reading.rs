//! Reads single entries and pages of an audit chain, and verifies a whole chain.

use std::sync::Arc;

use futures_util::TryStreamExt;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::AuditLogService;
use crate::audit::{ChainLink, ChainVerifier};
use crate::crypto::Sha256;
use crate::error::Error;
use crate::model::manager::Manager;

const PAGE_SIZE: u64 = 50;
/// Allows one verification at a time, because each keeps a core busy and requests need the others.
static VERIFY_PERMITS: Semaphore = Semaphore::const_new(1);

/// A parsed audit entry, with its place in its chain.
pub struct ChainEntry {
    pub chain: String,
    pub position: u64,
    pub hash: Sha256,
    pub entry: Value,
}

pub struct ChainPage {
    /// The number of entries in the whole chain.
    pub length: u64,
    /// Newest first.
    pub entries: Vec<ChainEntry>,
}

impl AuditLogService {
    /// Reads up to `count` entries of a chain with their hashes, starting exactly at `position`.
    pub async fn entries_at(
        &self,
        chain: &str,
        position: u64,
        count: usize,
    ) -> Result<Vec<(Sha256, Value)>, Error> {
        let stored = self.archive.stored_entries(chain, position, count).await?;
        let parsed = stored.iter().map(|bytes| {
            let (hash, entry) = bytes.split_first_chunk()?;
            Some((*hash, serde_json::from_slice(entry).ok()?))
        });
        parsed
            .collect::<Option<_>>()
            .ok_or_else(|| Error::internal("an audit entry is unreadable"))
    }

    /// Reads the page that ends at position `until`, or by default at the newest entry.
    pub async fn chain_page(
        &self,
        by: &Manager,
        chain: &str,
        until: Option<u64>,
    ) -> Result<ChainPage, Error> {
        let length = self
            .principal_records
            .chain_head(by, chain)
            .await?
            .link
            .position;
        let last = until.map_or(length, |until| until.min(length));
        let count = last.min(PAGE_SIZE);
        let mut entries = self
            .read_entries(chain, last - count + 1, count as usize)
            .await?;
        entries.reverse();
        Ok(ChainPage { length, entries })
    }

    /// Verifies every hash and signature, as `attp audit verify` does for an export. The inner
    /// result is the chain's last link, or a description of where the chain is broken.
    pub async fn verify_chain(
        self: &Arc<Self>,
        by: &Manager,
        chain: String,
    ) -> Result<Result<ChainLink, String>, Error> {
        let mut pages = std::pin::pin!(self.export_chain(by, chain, 1).await?);
        let _permit = VERIFY_PERMITS
            .try_acquire()
            .map_err(|_| Error::conflict("another chain is being verified; try again shortly"))?;
        let mut verifier =
            ChainVerifier::new(&self.signing_keys.key_set(false)?).map_err(Error::internal)?;
        while let Some(page) = pages.try_next().await? {
            let checked = tokio::task::spawn_blocking(move || {
                let mut lines = page
                    .split(|byte| *byte == b'\n')
                    .filter(|it| !it.is_empty());
                lines
                    .try_for_each(|line| verifier.verify_line(line))
                    .map(|()| verifier)
            });
            verifier = match checked.await.map_err(Error::internal)? {
                Ok(verifier) => verifier,
                Err(error) => return Ok(Err(error.to_string())),
            };
        }
        Ok(verifier
            .finish()
            .map(|(_, end)| end)
            .map_err(|error| error.to_string()))
    }

    /// Reads one entry. Returns `None` if neither the store nor the archive has it.
    pub async fn find_entry(
        &self,
        chain: &str,
        position: u64,
    ) -> Result<Option<ChainEntry>, Error> {
        Ok(self.read_entries(chain, position, 1).await?.pop())
    }

    async fn read_entries(
        &self,
        chain: &str,
        from: u64,
        count: usize,
    ) -> Result<Vec<ChainEntry>, Error> {
        if count == 0 {
            return Ok(Vec::new());
        }
        let found = self
            .entries_at(chain, from, count)
            .await?
            .into_iter()
            .zip(from..);
        let entry = |((hash, entry), position)| ChainEntry {
            chain: chain.to_owned(),
            position,
            hash,
            entry,
        };
        Ok(found.map(entry).collect())
    }
}
