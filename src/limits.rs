//! Documented limits that more than one layer enforces.

pub const MAX_AGENT_ID_BYTES: usize = 2048;
pub const MAX_COUNTERPARTY_CHARS: usize = 1_024;
pub const MAX_ACTION_ID_CHARS: usize = 255;
/// The size of an action's `details`, as compact JSON.
pub const MAX_DETAILS_BYTES: usize = 8 * 1024;
/// The number of agents or evaluations in one request.
pub const MAX_BATCH: usize = 100;
/// The largest integer that survives JSON and its canonical form (RFC 8785 section 3.2.2.3).
pub const MAX_MAGNITUDE: u64 = (1 << 53) - 1;
