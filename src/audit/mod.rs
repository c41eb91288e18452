//! The hash chain of attp-01 section 11.2: its links, checkpoints and verification. Pure.

mod entry_type;
mod verify;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::clock::Time;
use crate::crypto::{self, CryptoError, Sha256, Signer, signed_json};
pub use entry_type::{AuditEntryType, AuditEvent};
pub use verify::Verifier;

/// The chain of events that belong to no principal. No principal may take this name.
pub const SYSTEM_CHAIN: &str = "system";

/// The end of a chain: the position and hash of its last entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub position: u64,
    #[serde(with = "hex")]
    pub hash: Sha256,
}

impl Default for Link {
    /// The start of every chain.
    fn default() -> Self {
        Self {
            position: 0,
            hash: crypto::sha256("ATTP-GENESIS"),
        }
    }
}

impl Link {
    /// The link that follows this one for an entry in canonical form.
    pub fn next(self, canonical_entry: &[u8]) -> Self {
        Self {
            position: self.position + 1,
            hash: crypto::sha256_of_parts(&[&self.hash, canonical_entry]),
        }
    }

    /// The link of an entry as the log keeps it, if that is the one after this.
    pub fn followed_by(self, stored: &[u8]) -> Option<Self> {
        let (hash, entry) = stored.split_first_chunk()?;
        Some(self.next(entry)).filter(|link| link.hash == *hash)
    }

    /// An entry as the log keeps it: its hash, then exactly the bytes that were hashed.
    pub fn stored(self, canonical_entry: &[u8]) -> Vec<u8> {
        [&self.hash, canonical_entry].concat()
    }

    /// The authority's signed statement that `chain` ended here at `at`.
    pub fn checkpoint(
        self,
        chain: &str,
        at: Time,
        signer: &dyn Signer,
    ) -> Result<Value, CryptoError> {
        let statement = serde_json::json!({
            "chain": chain, "position": self.position, "hash": hex::encode(self.hash), "at": at,
        });
        signed_json::sign(signer, &statement)
    }
}

/// Appends the exported line of a stored entry, without parsing or changing the entry.
pub fn write_entry_line(out: &mut Vec<u8>, chain: &str, position: u64, stored: &[u8]) {
    let (hash, entry) = stored
        .split_at_checked(size_of::<Sha256>())
        .unwrap_or((stored, b"null"));
    let (chain, hash) = (Value::from(chain), hex::encode(hash));
    out.extend(
        format!(r#"{{"chain":{chain},"position":{position},"hash":"{hash}","entry":"#).bytes(),
    );
    out.extend(entry);
    out.extend(b"}\n");
}

/// Undoes [`write_entry_line`]. `None` for any other line.
pub fn stored_from_line(line: &[u8]) -> Option<Vec<u8>> {
    #[derive(Deserialize)]
    struct Line<'a> {
        #[serde(with = "hex")]
        hash: Sha256,
        #[serde(borrow)]
        entry: &'a RawValue,
    }
    let Line { hash, entry } = serde_json::from_slice(line).ok()?;
    Some([&hash, entry.get().as_bytes()].concat())
}

/// Of a line that this module wrote.
pub fn is_checkpoint_line(line: &[u8]) -> bool {
    line.starts_with(b"{\"checkpoint\"")
}

pub fn write_checkpoint_line(out: &mut Vec<u8>, checkpoint: &Value) {
    out.extend(format!("{{\"checkpoint\":{checkpoint}}}\n").bytes());
}
