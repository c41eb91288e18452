//! Streams an audit chain as JSON lines, from the archive and the store.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use serde_json::Value;

use super::AuditLogService;
use crate::audit;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::txn::chain::{ChainHead, checkpoint_log, entry_log};

pub(super) const PAGE_SIZE: usize = 500;

/// An export in progress. It covers the chain as it was when the export began.
struct ChainExport {
    service: Arc<AuditLogService>,
    chain: String,
    head: ChainHead,
    next_position: u64,
    /// The number of the next stored checkpoint to load.
    next_checkpoint: u64,
    /// Checkpoints that are loaded but not yet written.
    checkpoints: VecDeque<Value>,
}

impl AuditLogService {
    /// Streams the chain as JSON lines, starting at position `from`. Each stored checkpoint follows
    /// the entry that it covers, and the last line is a freshly signed checkpoint. An export that
    /// fails midway lacks that last line.
    pub async fn export_chain(
        self: &Arc<Self>,
        by: &Manager,
        chain: String,
        from: u64,
    ) -> Result<impl Stream<Item = Result<Vec<u8>, Error>> + use<>, Error> {
        let export = ChainExport {
            service: self.clone(),
            head: self.principal_records.chain_head(by, &chain).await?,
            chain,
            next_position: from.max(1),
            next_checkpoint: 1,
            checkpoints: VecDeque::new(),
        };
        self.archive
            .check_archive(&export.chain, export.next_position)
            .await?;
        let pages = stream::try_unfold(Some(export), |export| async move {
            match export {
                Some(export) => export.next_page().await.map(Some),
                None => Ok(None),
            }
        });
        // The status 200 has already been sent, so the caller sees only a truncated body. Log the
        // cause here.
        Ok(pages.inspect_err(|error| tracing::error!(cause = %error, "an export broke off")))
    }
}

impl ChainExport {
    /// Returns the next page of lines, and the export itself unless that page was the last.
    async fn next_page(mut self) -> Result<(Vec<u8>, Option<Self>), Error> {
        let (first, end) = (self.next_position, self.head.link);
        if first > end.position {
            return Ok((self.final_checkpoint_line()?, None));
        }
        let mut archived = self.service.archive.progress(&self.chain).await?;
        if first > archived.end.position {
            self.next_checkpoint = self.next_checkpoint.max(archived.checkpoints + 1);
            let lines = self.page_from_store().await?;
            archived = self.service.archive.progress(&self.chain).await?;
            if first > archived.end.position && lines.is_empty() {
                // The store has lost entries. End with the checkpoint of the chain's head, so that
                // a verifier detects the loss.
                return Ok((self.final_checkpoint_line()?, None));
            } else if first > archived.end.position {
                return Ok((lines, Some(self)));
            }
        }
        let found =
            self.service
                .archive
                .archived_lines(&self.chain, archived, first..=end.position);
        let (lines, last) = found.await?;
        (self.next_position, self.next_checkpoint) = (last + 1, 1);
        self.checkpoints.clear();
        Ok((lines, Some(self)))
    }

    /// A freshly signed checkpoint of the head at which the export began.
    fn final_checkpoint_line(&self) -> Result<Vec<u8>, Error> {
        let (now, signer) = (
            self.service.clock.now(),
            self.service.signing_keys.signer()?,
        );
        let (mut line, end) = (Vec::new(), self.head.link);
        audit::write_checkpoint_line(&mut line, &end.sign_checkpoint(&self.chain, now, &*signer)?);
        Ok(line)
    }

    async fn page_from_store(&mut self) -> Result<Vec<u8>, Error> {
        let (mut lines, end) = (Vec::new(), self.head.link);
        let log = entry_log(&self.chain);
        let mut entries = self
            .service
            .transactions
            .read_log(&self.chain, &log, self.next_position, PAGE_SIZE)
            .await?;
        entries.retain(|(position, _)| *position <= end.position);
        for (position, stored) in entries {
            audit::write_entry_line(&mut lines, &self.chain, position, &stored);
            if let Some(checkpoint) = self.take_checkpoint_at(position).await? {
                audit::write_checkpoint_line(&mut lines, &checkpoint);
            }
            self.next_position = position + 1;
        }
        Ok(lines)
    }

    /// Takes the stored checkpoint at `position`, if there is one, and discards earlier ones.
    async fn take_checkpoint_at(&mut self, position: u64) -> Result<Option<Value>, Error> {
        loop {
            if self.checkpoints.is_empty() && self.next_checkpoint <= self.head.checkpoints {
                let log = checkpoint_log(&self.chain);
                let page = self
                    .service
                    .transactions
                    .read_log(&self.chain, &log, self.next_checkpoint, PAGE_SIZE)
                    .await?;
                self.next_checkpoint = page.last().map_or(u64::MAX, |(last, _)| last + 1);
                for (_, stored) in page {
                    self.checkpoints
                        .push_back(serde_json::from_slice(&stored).map_err(Error::internal)?);
                }
            }
            let covered = self
                .checkpoints
                .front()
                .and_then(|next| next.get("position")?.as_u64());
            match covered {
                Some(covered) if covered < position => drop(self.checkpoints.pop_front()),
                Some(covered) if covered == position => return Ok(self.checkpoints.pop_front()),
                _ => return Ok(None),
            }
        }
    }
}
