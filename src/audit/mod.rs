//! The audit hash chain (attp-01 section 11.2): links, checkpoints, the export format and
//! verification. It does no I/O.

mod entry_type;
mod verify;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::clock::Time;
use crate::crypto::{self, CryptoError, Sha256, Signer, signed_json};
pub use entry_type::{AuditEntryType, AuditEvent};
pub use verify::ChainVerifier;

/// The chain for events that belong to no principal. No principal may have this id.
pub const SYSTEM_CHAIN: &str = "system";

/// The position and hash of an entry. The link of the last entry identifies the whole chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainLink {
    pub position: u64,
    #[serde(with = "hex")]
    pub hash: Sha256,
}

impl Default for ChainLink {
    /// The genesis link, with which every chain starts.
    fn default() -> Self {
        Self {
            position: 0,
            hash: crypto::sha256("ATTP-GENESIS"),
        }
    }
}

impl ChainLink {
    /// The link that results from appending an entry, given in its RFC 8785 form.
    pub fn next(self, canonical_entry: &[u8]) -> Self {
        Self {
            position: self.position + 1,
            hash: crypto::sha256_of_parts(&[&self.hash, canonical_entry]),
        }
    }

    /// The link of a stored entry, or `None` if its hash shows that it does not follow this link.
    pub fn verify_next(self, stored: &[u8]) -> Option<Self> {
        let (hash, entry) = stored.split_first_chunk()?;
        Some(self.next(entry)).filter(|link| link.hash == *hash)
    }

    /// The stored form of the entry with this link: the hash, then exactly the bytes that were
    /// hashed.
    pub fn to_stored_entry(self, canonical_entry: &[u8]) -> Vec<u8> {
        [&self.hash, canonical_entry].concat()
    }

    /// Signs a checkpoint: a statement that this link was the end of `chain` at the time `at`.
    pub fn sign_checkpoint(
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

/// Appends the export line for a stored entry, without parsing or changing the entry.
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

/// The inverse of [`write_entry_line`]: returns the stored entry, or `None` for any other line.
pub fn parse_entry_line(line: &[u8]) -> Option<Vec<u8>> {
    #[derive(Deserialize)]
    struct EntryLine<'a> {
        #[serde(with = "hex")]
        hash: Sha256,
        #[serde(borrow)]
        entry: &'a RawValue,
    }
    let EntryLine { hash, entry } = serde_json::from_slice(line).ok()?;
    Some([&hash, entry.get().as_bytes()].concat())
}

/// Reliable only for lines that this module wrote, because it matches a prefix.
pub fn is_checkpoint_line(line: &[u8]) -> bool {
    line.starts_with(b"{\"checkpoint\"")
}

pub fn write_checkpoint_line(out: &mut Vec<u8>, checkpoint: &Value) {
    out.extend(format!("{{\"checkpoint\":{checkpoint}}}\n").bytes());
}
