//! Where an audit chain is kept.

use serde::{Deserialize, Serialize};

use super::Key;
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
}

impl Head {
    pub fn key(chain: &str) -> Key<Self> {
        Key::new("head", chain)
    }
}

pub fn entry_log(chain: &str) -> String {
    format!("audit:{chain}")
}

pub fn checkpoint_log(chain: &str) -> String {
    format!("checkpoints:{chain}")
}
