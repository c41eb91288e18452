//! Where an audit chain is kept.

use serde::{Deserialize, Serialize};

use super::Key;
use super::tally::Tally;
use crate::audit::Link;

/// Per partition: the chains whose newest entries no stored checkpoint covers.
pub const UNSEALED_INDEX: &str = "unsealed";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Head {
    pub link: Link,
    /// The position that the newest stored checkpoint covers.
    pub sealed: u64,
    /// The length of the log of checkpoints.
    pub checkpoints: u64,
    /// What has been counted since the chain was last sealed.
    #[serde(default, skip_serializing_if = "Tally::is_empty")]
    pub tally: Tally,
}

impl Head {
    pub fn key(chain: &str) -> Key<Self> {
        Key::new("head", chain)
    }

    /// While this is false, the chain is in [`UNSEALED_INDEX`].
    pub fn is_sealed(&self) -> bool {
        self.sealed == self.link.position && self.tally.is_empty()
    }
}

pub fn entry_log(chain: &str) -> String {
    format!("audit:{chain}")
}

pub fn checkpoint_log(chain: &str) -> String {
    format!("checkpoints:{chain}")
}
