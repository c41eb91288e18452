//! Reads a chain's entries, whether they are in the store or in the archive.

use std::ops::RangeInclusive;

use super::ArchiveService;
use crate::audit;
use crate::error::Error;
use crate::model::archive::{ArchiveProgress, ArchiveSegment};
use crate::txn::chain::entry_log;

const CHECK_BATCH_SIZE: usize = 500;

impl ArchiveService {
    /// Reads up to `count` consecutive entries, in their stored form, starting exactly at `from`.
    pub async fn stored_entries(
        &self,
        chain: &str,
        from: u64,
        count: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (log, mut entries) = (entry_log(chain), Vec::new());
        loop {
            let (next, wanted) = (from + entries.len() as u64, count - entries.len());
            let page = self
                .transactions
                .read_log(chain, &log, next, wanted)
                .await?;
            let (found, before) = (page.len(), entries.len());
            let consecutive = page.into_iter().zip(next..);
            let consecutive = consecutive.take_while(|((position, _), wanted)| position == wanted);
            entries.extend(consecutive.map(|((_, entry), _)| entry));
            // A trimmed log keeps its last entry, so trimmed entries always show as a gap. A page
            // with no gap therefore needs nothing from the archive.
            if entries.len() - before == found {
                return Ok(entries);
            }
            let (next, archived) = (from + entries.len() as u64, self.progress(chain).await?);
            if !(1..=archived.end.position).contains(&next) {
                return Ok(entries);
            }
            let positions = next..=from + count as u64 - 1;
            let (lines, _) = self.archived_lines(chain, archived, positions).await?;
            let lines = lines.split(|byte| *byte == b'\n');
            entries.extend(lines.filter_map(audit::parse_entry_line));
            if entries.len() == count || from + entries.len() as u64 == next {
                return Ok(entries);
            }
        }
    }

    /// Reads the export lines for `positions` from the one segment that holds the first of them.
    /// Also returns the last position read, which is short of the range's end if the segment ends
    /// first.
    pub async fn archived_lines(
        &self,
        chain: &str,
        archived: ArchiveProgress,
        positions: RangeInclusive<u64>,
    ) -> Result<(Vec<u8>, u64), Error> {
        let number = self
            .find_segment_number(chain, archived, *positions.start())
            .await?;
        let segment = self.segment(chain, number).await?;
        let file = self.folder.read(&segment).await?;
        if positions.contains(&segment.first) && positions.contains(&segment.last) {
            return Ok((file, segment.last));
        }
        let (mut lines, mut position) = (Vec::new(), segment.first - 1);
        for line in file.split_inclusive(|byte| *byte == b'\n') {
            position += u64::from(!audit::is_checkpoint_line(line));
            if positions.contains(&position) {
                lines.extend(line);
            }
        }
        Ok((lines, segment.last.min(*positions.end())))
    }

    /// Checks that every segment file from `position` on is present, so that an export can fail
    /// before it starts to stream its response.
    pub async fn check_archive(&self, chain: &str, position: u64) -> Result<(), Error> {
        let archived = self.progress(chain).await?;
        if position > archived.end.position {
            return Ok(());
        }
        let mut number = self.find_segment_number(chain, archived, position).await?;
        while number <= archived.segments {
            let segments = self.segments(chain, number, CHECK_BATCH_SIZE).await?;
            number += segments.len() as u64;
            self.folder.check_present(segments).await?;
        }
        Ok(())
    }

    /// Finds the number of the segment that holds an archived position, by binary search.
    async fn find_segment_number(
        &self,
        chain: &str,
        archived: ArchiveProgress,
        position: u64,
    ) -> Result<u64, Error> {
        let (mut low, mut high) = (1, archived.segments);
        while low < high {
            let middle = low.midpoint(high);
            let ArchiveSegment { last, .. } = self.segment(chain, middle).await?;
            if last < position {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}
