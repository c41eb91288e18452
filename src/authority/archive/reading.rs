//! Reading a chain wherever its entries are.

use std::ops::RangeInclusive;

use super::ArchiveService;
use crate::audit;
use crate::error::Error;
use crate::model::archive::{ArchiveProgress, ArchiveSegment};
use crate::txn::chain::entry_log;

const CHECKED_AT_ONCE: usize = 500;

impl ArchiveService {
    /// Up to `count` entries as the log keeps them, from exactly `from` and with no gap.
    pub async fn stored_entries(
        &self,
        chain: &str,
        from: u64,
        count: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (log, mut entries) = (entry_log(chain), Vec::new());
        loop {
            let (next, wanted) = (from + entries.len() as u64, count - entries.len());
            let page = self.transactions.log(chain, &log, next, wanted).await?;
            let (found, before) = (page.len(), entries.len());
            let in_place = page.into_iter().zip(next..);
            let in_place = in_place.take_while(|((position, _), wanted)| position == wanted);
            entries.extend(in_place.map(|((_, entry), _)| entry));
            // A trimmed log keeps its last entry, so what was trimmed always shows as a gap.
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

    /// The export's lines for as many of `positions` as one file has, and the last such position.
    pub async fn archived_lines(
        &self,
        chain: &str,
        archived: ArchiveProgress,
        positions: RangeInclusive<u64>,
    ) -> Result<(Vec<u8>, u64), Error> {
        let number = self
            .segment_number(chain, archived, *positions.start())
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

    /// Fails unless every file from `position` on is there, so that an export can say so before
    /// it has begun to answer.
    pub async fn check_archive(&self, chain: &str, position: u64) -> Result<(), Error> {
        let archived = self.progress(chain).await?;
        if position > archived.end.position {
            return Ok(());
        }
        let mut number = self.segment_number(chain, archived, position).await?;
        while number <= archived.segments {
            let segments = self.segments(chain, number, CHECKED_AT_ONCE).await?;
            number += segments.len() as u64;
            self.folder.check_present(segments).await?;
        }
        Ok(())
    }

    /// The number of the segment that has an archived position.
    async fn segment_number(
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
