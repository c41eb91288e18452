//! One step of archiving: at most one file, so that a request is short whatever the chain's length.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::ArchiveService;
use crate::audit::{self, ChainLink};
use crate::clock::{DAY_MS, Time};
use crate::error::Error;
use crate::model::archive::{ArchiveProgress, ArchiveSegment, segment_log};
use crate::model::manager::Manager;
use crate::txn::chain::{checkpoint_log, entry_log};

/// A whole file is read to find one entry.
const SEGMENT_BYTES: usize = if cfg!(test) { 4 << 10 } else { 4 << 20 };
const PAGE: usize = 500;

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
    /// The new file, within `archive_dir`. Null when nothing is left to move.
    file: Option<String>,
    /// How many entries it has.
    entries: u64,
    /// The last position that is in the archive.
    archived_until: u64,
}

#[derive(Deserialize)]
struct Checkpoint {
    #[serde(flatten)]
    link: ChainLink,
    at: Time,
}

impl ArchiveService {
    pub async fn archive_next_segment(
        &self,
        by: &Manager,
        request: ArchiveRequest,
    ) -> Result<ArchiveResponse, Error> {
        let (chain, folder) = (&request.chain, &self.folder);
        if !folder.reaches_every_replica() {
            return Err(Error::conflict(
                "with Redis, set archive_dir to an existing, lasting folder that all replicas share",
            ));
        }
        self.principal_records.chain_head(by, chain).await?;
        let before = self.progress(chain).await?;
        if before.segments > 0 {
            // A replica with a folder of its own must not scatter the chain.
            let last = self.segment(chain, before.segments).await?;
            folder.check_present(vec![last]).await?;
            // The step before may have been interrupted.
            self.trim(chain, before).await?;
        }
        let days = request.older_than_days;
        let days = days.unwrap_or(self.policy.outcome_days);
        let cutoff = self.clock.now().plus_ms(-i64::from(days) * DAY_MS);
        let gathered = self.collect_lines(chain, before, cutoff).await;
        if self.progress(chain).await? != before {
            return Err(overtaken());
        }
        let (lines, after) = gathered?;
        let mut moved = ArchiveResponse {
            file: None,
            entries: after.end.position - before.end.position,
            archived_until: after.end.position,
        };
        if moved.entries > 0 {
            let positions = (before.end.position + 1, after.end.position);
            let segment = folder.write(chain, positions, lines).await?;
            self.record_segment(chain, before, after, &segment).await?;
            self.trim(chain, after).await?;
            tracing::info!(%by, chain, file = segment.file, "archived");
            moved.file = Some(segment.file);
        }
        Ok(moved)
    }

    /// The next lines that a checkpoint from before `cutoff` covers, with every hash checked.
    async fn collect_lines(
        &self,
        chain: &str,
        mut done: ArchiveProgress,
        cutoff: Time,
    ) -> Result<(Vec<u8>, ArchiveProgress), Error> {
        let (mut lines, mut entries) = (Vec::new(), VecDeque::new());
        let (entry_log, checkpoint_log) = (entry_log(chain), checkpoint_log(chain));
        done.segments += 1;
        loop {
            let from = done.checkpoints + 1;
            let checkpoints = self
                .transactions
                .log(chain, &checkpoint_log, from, PAGE)
                .await?;
            if checkpoints.is_empty() {
                return Ok((lines, done));
            }
            for (number, stored) in checkpoints {
                let value = serde_json::from_slice(&stored).map_err(Error::internal)?;
                let checkpoint = Checkpoint::deserialize(&value).map_err(Error::internal)?;
                if checkpoint.at > cutoff {
                    return Ok((lines, done));
                }
                while done.end.position < checkpoint.link.position {
                    if lines.len() >= SEGMENT_BYTES {
                        return Ok((lines, done));
                    }
                    let position = done.end.position + 1;
                    if entries.is_empty() {
                        entries.extend(
                            self.transactions
                                .log(chain, &entry_log, position, PAGE)
                                .await?,
                        );
                    }
                    let (_, entry) = entries.pop_front().unwrap_or_default();
                    let link = done.end.verify_next(&entry);
                    done.end = link.ok_or_else(|| broken(chain, position))?;
                    audit::write_entry_line(&mut lines, chain, position, &entry);
                }
                if checkpoint.link != done.end {
                    return Err(broken(chain, done.end.position));
                }
                audit::write_checkpoint_line(&mut lines, &value);
                done.checkpoints = number;
            }
        }
    }

    async fn record_segment(
        &self,
        chain: &str,
        before: ArchiveProgress,
        after: ArchiveProgress,
        segment: &ArchiveSegment,
    ) -> Result<(), Error> {
        let entry = rmp_serde::to_vec_named(segment).map_err(Error::internal)?;
        let keys = vec![ArchiveProgress::key(chain).into_name()];
        let listed = self.transactions.transact(chain, keys, move |txn| {
            let chain = txn.partition_key().to_owned();
            if txn
                .cloned(&ArchiveProgress::key(&chain))?
                .unwrap_or_default()
                != before
            {
                return Err(overtaken());
            }
            txn.append(segment_log(&chain), before.segments, entry.clone());
            txn.put(ArchiveProgress::key(&chain), after);
            Ok(())
        });
        listed.await
    }

    /// Each log keeps its last archived entry, because an append checks the entry before it.
    async fn trim(&self, chain: &str, archived: ArchiveProgress) -> Result<(), Error> {
        let trims = vec![
            (entry_log(chain), archived.end.position),
            (checkpoint_log(chain), archived.checkpoints),
        ];
        let warrant = (ArchiveProgress::key(chain), archived);
        let trimmed = self.transactions.trim(chain, warrant, trims).await?;
        trimmed.then_some(()).ok_or_else(overtaken)
    }
}

fn overtaken() -> Error {
    Error::conflict("this chain is being archived by someone else; try again when that has ended")
}

fn broken(chain: &str, position: u64) -> Error {
    Error::conflict(format!(
        "the chain {chain:?} is broken at or before position {position}, and is archived no \
             further; export it and run `attp audit verify`"
    ))
}
