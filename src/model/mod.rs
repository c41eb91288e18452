//! The stored records: their fields, their keys, and how each is loaded and saved.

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

/// How the names of the records begin that must agree across partitions, apart from claims.
pub const SPANNING_RECORDS: &[&str] = &["freeze:", "freeze-control:", "directory-change:"];

/// An id as it is written in keys that outlive what it names.
pub fn hashed_id(id: &str) -> String {
    hex::encode(crypto::sha256(id))
}
