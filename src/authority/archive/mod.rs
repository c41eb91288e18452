//! Moving the old, sealed part of a chain to files, and reading it from there.
//!
//! A *segment* is one file, with exactly the lines that an export has for its positions. It is made
//! durable, then listed in the store, and only then trimmed from the store's logs. So a reader that
//! finds a position unlisted *after* reading it has read it whole.

mod folder;
mod moving;
mod reading;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use super::ledger::Key;
use super::{Authority, Error};
use crate::audit::Link;
use crate::crypto::Sha256;
pub use folder::ArchiveFolder;
pub use moving::{ArchiveRequest, Moved};

/// How far a chain has been archived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Archived {
    pub end: Link,
    /// How many of its stored checkpoints.
    pub checkpoints: u64,
    /// The length of the log of segments.
    segments: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Segment {
    first: u64,
    last: u64,
    /// Within the archive's folder.
    file: String,
    bytes: u64,
    #[serde(with = "hex")]
    sha256: Sha256,
}

impl Archived {
    fn key(chain: &str) -> Key<Self> {
        Key::new("archived", chain)
    }
}

impl Authority {
    pub(super) async fn archived(&self, chain: &str) -> Result<Archived, Error> {
        let found = self.ledger.get(chain, &Archived::key(chain)).await?;
        Ok(found.unwrap_or_default())
    }

    /// At least one, from the `from`th of a chain.
    async fn segments(&self, chain: &str, from: u64, limit: usize) -> Result<Vec<Segment>, Error> {
        let log = segment_log(chain);
        let stored = self.ledger.log(chain, &log, from, limit).await?;
        if stored.first().is_none_or(|(number, _)| *number != from) {
            return Err(Error::internal(format!("{log:?} lacks its entry {from}")));
        }
        let parsed = stored.iter().map(|(_, it)| rmp_serde::from_slice(it));
        parsed.collect::<Result<_, _>>().map_err(Error::internal)
    }

    async fn segment(&self, chain: &str, number: u64) -> Result<Segment, Error> {
        Ok(self.segments(chain, number, 1).await?.swap_remove(0))
    }
}

fn segment_log(chain: &str) -> String {
    format!("segments:{chain}")
}
