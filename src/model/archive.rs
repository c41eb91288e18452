//! How far each audit chain is archived, and in which files.

use serde::{Deserialize, Serialize};

use crate::audit::ChainLink;
use crate::crypto::Sha256;
use crate::txn::Key;

/// How far a chain has been archived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ArchiveProgress {
    /// The last archived entry's position and hash.
    pub end: ChainLink,
    /// How many of the chain's stored checkpoints have been archived.
    pub checkpoints: u64,
    /// The number of entries in the chain's [`segment_log`].
    pub segments: u64,
}

/// One archive file, which holds a range of a chain's entries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArchiveSegment {
    /// The position of the file's first entry.
    pub first: u64,
    /// The position of the file's last entry.
    pub last: u64,
    /// The file's path, relative to the archive folder.
    pub file: String,
    pub bytes: u64,
    #[serde(with = "hex")]
    pub sha256: Sha256,
}

impl ArchiveProgress {
    pub fn key(chain: &str) -> Key<Self> {
        Key::new("archived", chain)
    }
}

/// The name of the log that lists a chain's [`ArchiveSegment`]s.
pub fn segment_log(chain: &str) -> String {
    format!("segments:{chain}")
}
