//! The lease that picks the one replica that delivers to an event receiver.

use serde::{Deserialize, Serialize};

use crate::txn::Key;

/// Names the one replica that sends to a receiver, until the store drops it. Were two to send at
/// once, events would only be repeated.
#[derive(Serialize, Deserialize)]
pub struct DeliveryLease {
    pub holder: [u8; 8],
    /// For the other replicas' metrics.
    pub backlog: u64,
}

impl DeliveryLease {
    pub fn key(receiver: &str) -> Key<Self> {
        Key::new("courier", receiver)
    }
}
