//! The stored records: their fields, their keys, and how each is loaded and saved.
//!
//! Records are MessagePack maps with field names, and every release must read what earlier ones
//! wrote. So field names, variant names, key prefixes, and index and log names never change, even
//! where a better name exists. `tests/stored/` has data from earlier releases that checks this.
//!
//! # Adding a stored field
//!
//! - Give it a default that is right for records written without it: `#[serde(default)]` on the
//!   field, unless the struct has that attribute already.
//! - In a record that every request loads, such as [`agent::Agent`], also add
//!   `skip_serializing_if`, so that an unused field takes no space.
//! - Never add it inside an `array_form!` struct. Those are stored as arrays, so their fields and
//!   their order are fixed. Put the field in the enclosing record instead.

pub mod accounts;
pub mod activity;
pub mod agent;
pub mod agent_keys;
pub mod agent_state;
pub mod archive;
pub mod attestation;
pub mod challenge;
pub mod clearance;
pub mod decision;
pub mod delivery_lease;
pub mod directory;
pub mod escrow;
pub mod freeze;
pub mod holds;
pub mod idempotency;
pub mod key_ring;
pub mod kill_switch;
pub mod login_session;
pub mod manager;
pub mod principal;
pub mod rate_count;
pub mod released_id;
pub mod replay;
pub mod review_queue;
pub mod search_index;
pub mod sybil_signals;
pub mod tombstone;
pub mod totals;
pub mod track_record;
pub mod work_session;

use crate::crypto;

/// Key prefixes of the records that a backup must capture consistently across all partitions.
/// Claims (commits that only create one absent key) are handled separately and need no entry here.
pub const CROSS_PARTITION_KEY_PREFIXES: &[&str] =
    &["freeze:", "freeze-control:", "directory-change:"];

/// The hex SHA-256 of an id, for keys that remain in the store after the agent is deleted.
pub fn hashed_id(id: &str) -> String {
    hex::encode(crypto::sha256(id))
}
