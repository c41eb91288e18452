//! Archives a chain one segment per request, so that a request is short however long the chain is.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::ArchiveService;
use crate::audit::{self, ChainLink};
use crate::clock::{DAY_MS, Time};
use crate::error::Error;
use crate::model::archive::{ArchiveProgress, ArchiveSegment, segment_log};
use crate::model::manager::Manager;
use crate::txn::chain::{checkpoint_log, entry_log};

/// The target size of a segment. It is small because reading one entry reads the whole file.
const SEGMENT_BYTES: usize = if cfg!(test) { 4 << 10 } else { 4 << 20 };
const PAGE_SIZE: usize = 500;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ArchiveRequest {
    /// A principal's id, or `system`.
    chain: String,
    /// By default the policy's `outcome_days`.
    older_than_days: Option<u32>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Moved)]
pub struct ArchiveResponse {
    /// The path of the new file, relative to `archive_dir`. Null when nothing is left to archive.
    file: Option<String>,
    /// The number of entries in the new file.
    entries: u64,
    /// The last position that is in the archive.
    archived_until: u64,
}

/// The fields of a stored checkpoint that archiving needs.
#[derive(Deserialize)]
struct CheckpointHeader {
    #[serde(flatten)]
    link: ChainLink,
    at: Time,
}

impl ArchiveService {
    /// Moves the oldest unarchived entries of a chain to one new file, if they are old enough.
    pub async fn archive_next_segment(
        &self,
        by: &Manager,
        request: ArchiveRequest,
    ) -> Result<ArchiveResponse, Error> {
        let (chain, folder) = (&request.chain, &self.folder);
        if !folder.is_shared_by_all_replicas() {
            return Err(Error::conflict(
                "with Redis, set archive_dir to an existing, lasting folder that all replicas share",
            ));
        }
        self.principal_records.chain_head(by, chain).await?;
        let before = self.progress(chain).await?;
        if before.segments > 0 {
            // If the previous segment is not visible, this replica has a different directory.
            // Refuse, so that the chain's files are not split across directories.
            let last = self.segment(chain, before.segments).await?;
            folder.check_present(vec![last]).await?;
            // The previous request may have been interrupted before it trimmed the logs.
            self.trim_logs(chain, before).await?;
        }
        let days = request.older_than_days;
        let days = days.unwrap_or(self.policy.outcome_days);
        let cutoff = self.clock.now().plus_ms(-i64::from(days) * DAY_MS);
        let collected = self.collect_lines(chain, before, cutoff).await;
        if self.progress(chain).await? != before {
            return Err(concurrent_archiving_error());
        }
        let (lines, after) = collected?;
        let mut response = ArchiveResponse {
            file: None,
            entries: after.end.position - before.end.position,
            archived_until: after.end.position,
        };
        if response.entries > 0 {
            let positions = (before.end.position + 1, after.end.position);
            let segment = folder.write(chain, positions, lines).await?;
            self.record_segment(chain, before, after, &segment).await?;
            self.trim_logs(chain, after).await?;
            tracing::info!(%by, chain, file = segment.file, "archived");
            response.file = Some(segment.file);
        }
        Ok(response)
    }

    /// Collects the export lines of the next segment, and returns them with the progress after that
    /// segment. Takes only entries covered by a checkpoint no later than `cutoff`, and verifies
    /// every hash.
    async fn collect_lines(
        &self,
        chain: &str,
        mut progress: ArchiveProgress,
        cutoff: Time,
    ) -> Result<(Vec<u8>, ArchiveProgress), Error> {
        let (mut lines, mut entries) = (Vec::new(), VecDeque::new());
        let (entry_log, checkpoint_log) = (entry_log(chain), checkpoint_log(chain));
        progress.segments += 1;
        loop {
            let from = progress.checkpoints + 1;
            let checkpoints = self
                .transactions
                .read_log(chain, &checkpoint_log, from, PAGE_SIZE)
                .await?;
            if checkpoints.is_empty() {
                return Ok((lines, progress));
            }
            for (number, stored) in checkpoints {
                let value = serde_json::from_slice(&stored).map_err(Error::internal)?;
                let checkpoint = CheckpointHeader::deserialize(&value).map_err(Error::internal)?;
                if checkpoint.at > cutoff {
                    return Ok((lines, progress));
                }
                while progress.end.position < checkpoint.link.position {
                    if lines.len() >= SEGMENT_BYTES {
                        return Ok((lines, progress));
                    }
                    let position = progress.end.position + 1;
                    if entries.is_empty() {
                        entries.extend(
                            self.transactions
                                .read_log(chain, &entry_log, position, PAGE_SIZE)
                                .await?,
                        );
                    }
                    let (_, entry) = entries.pop_front().unwrap_or_default();
                    let link = progress.end.verify_next(&entry);
                    progress.end = link.ok_or_else(|| broken_chain_error(chain, position))?;
                    audit::write_entry_line(&mut lines, chain, position, &entry);
                }
                if checkpoint.link != progress.end {
                    return Err(broken_chain_error(chain, progress.end.position));
                }
                audit::write_checkpoint_line(&mut lines, &value);
                progress.checkpoints = number;
            }
        }
    }

    /// Records the segment and the new progress in the store, unless another request has advanced
    /// the progress since `before`.
    async fn record_segment(
        &self,
        chain: &str,
        before: ArchiveProgress,
        after: ArchiveProgress,
        segment: &ArchiveSegment,
    ) -> Result<(), Error> {
        let entry = rmp_serde::to_vec_named(segment).map_err(Error::internal)?;
        let keys = vec![ArchiveProgress::key(chain).into_name()];
        let recorded = self.transactions.transact(chain, keys, move |txn| {
            let chain = txn.partition_key().to_owned();
            if txn
                .get_cloned(&ArchiveProgress::key(&chain))?
                .unwrap_or_default()
                != before
            {
                return Err(concurrent_archiving_error());
            }
            txn.append_log(segment_log(&chain), before.segments, entry.clone());
            txn.put(ArchiveProgress::key(&chain), after);
            Ok(())
        });
        recorded.await
    }

    /// Removes archived entries and checkpoints from the store. Each log keeps its last archived
    /// entry, because an append checks the entry before it.
    async fn trim_logs(&self, chain: &str, archived: ArchiveProgress) -> Result<(), Error> {
        let trims = vec![
            (entry_log(chain), archived.end.position),
            (checkpoint_log(chain), archived.checkpoints),
        ];
        let expected = (ArchiveProgress::key(chain), archived);
        let trimmed = self.transactions.trim_logs(chain, expected, trims).await?;
        trimmed.then_some(()).ok_or_else(concurrent_archiving_error)
    }
}

fn concurrent_archiving_error() -> Error {
    Error::conflict("this chain is being archived by someone else; try again when that has ended")
}

fn broken_chain_error(chain: &str, position: u64) -> Error {
    Error::conflict(format!(
        "the chain {chain:?} is broken at or before position {position}, and is archived no \
         further; export it and run `attp audit verify`"
    ))
}
