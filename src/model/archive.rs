//! How far each audit chain is archived, and in which files.

use serde::{Deserialize, Serialize};

use crate::audit::ChainLink;
use crate::crypto::Sha256;
use crate::txn::Key;

/// How far a chain has been archived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ArchiveProgress {
    pub end: ChainLink,
    /// How many of its stored checkpoints.
    pub checkpoints: u64,
    /// The length of the log of segments.
    pub segments: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArchiveSegment {
    pub first: u64,
    pub last: u64,
    /// Within the archive's folder.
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

pub fn segment_log(chain: &str) -> String {
    format!("segments:{chain}")
}
