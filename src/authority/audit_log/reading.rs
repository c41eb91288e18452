//! Audit entries to read: a page of a chain, an agent's recent decisions, and a chain's check.

use std::sync::Arc;

use futures_util::TryStreamExt;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::AuditLogService;
use crate::audit::{ChainLink, ChainVerifier};
use crate::crypto::Sha256;
use crate::error::Error;
use crate::model::manager::Manager;

const PAGE: u64 = 50;
/// A check keeps a core busy, and requests need the others.
static CHECKS: Semaphore = Semaphore::const_new(1);

pub struct ChainEntry {
    pub chain: String,
    pub position: u64,
    pub hash: Sha256,
    pub entry: Value,
}

pub struct ChainPage {
    pub length: u64,
    /// Newest first.
    pub entries: Vec<ChainEntry>,
}

impl AuditLogService {
    /// Up to `count` entries of a chain with their hashes, from exactly `position`.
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

    /// The entries that end at position `until`, or else with the newest.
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
        let count = last.min(PAGE);
        let mut entries = self
            .entries(chain, last - count + 1, count as usize)
            .await?;
        entries.reverse();
        Ok(ChainPage { length, entries })
    }

    /// Checks every hash and signature, as `attp audit verify` would an export. The inner result is
    /// the chain's end, or where it is broken.
    pub async fn verify_chain(
        self: &Arc<Self>,
        by: &Manager,
        chain: String,
    ) -> Result<Result<ChainLink, String>, Error> {
        let mut pages = std::pin::pin!(self.export_chain(by, chain, 1).await?);
        let _turn = CHECKS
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
                Err(broken) => return Ok(Err(broken.to_string())),
            };
        }
        Ok(verifier
            .finish()
            .map(|(_, end)| end)
            .map_err(|broken| broken.to_string()))
    }

    /// `None` if it has left the store.
    pub async fn entry(&self, chain: &str, position: u64) -> Result<Option<ChainEntry>, Error> {
        Ok(self.entries(chain, position, 1).await?.pop())
    }

    async fn entries(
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
