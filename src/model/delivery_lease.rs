//! The lease that picks the one replica that delivers to an event receiver.

use serde::{Deserialize, Serialize};

use crate::txn::Key;

/// Names the replica that delivers to a receiver, until the record expires. If two replicas ever
/// deliver at once, the only effect is duplicate events.
#[derive(Serialize, Deserialize)]
pub struct DeliveryLease {
    /// The random id of the replica that holds the lease.
    pub holder: [u8; 8],
    /// The number of undelivered events, which the other replicas report in their metrics.
    pub backlog: u64,
}

impl DeliveryLease {
    pub fn key(receiver: &str) -> Key<Self> {
        Key::new("courier", receiver)
    }
}
