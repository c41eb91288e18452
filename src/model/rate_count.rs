//! Counters for rate limits of one minute.

use std::net::IpAddr;

use serde::Deserialize;

use crate::array_form::array_form;
use crate::clock::{MINUTE_MS, Time};
use crate::txn::Key;

array_form! {
    /// Events in the minute that began with the first of them.
    #[derive(Clone, Copy, Debug, Default, Deserialize)]
    pub struct MinuteCount {
        since: Time,
        pub(super) count: u32,
    }
}

impl MinuteCount {
    /// The failed console logins from one network.
    pub fn logins_key(network: &str) -> Key<Self> {
        Key::new("logins", network)
    }

    /// The public trust queries of one caller.
    pub fn queries_key(caller: &str) -> Key<Self> {
        Key::new("queries", caller)
    }

    /// Counts `more` events, or gives the seconds to wait if that would pass `limit`.
    pub fn admit(&mut self, more: u32, limit: u32, now: Time) -> Result<(), u32> {
        if now.ms_since(self.since) >= MINUTE_MS {
            *self = Self {
                since: now,
                count: 0,
            };
        }
        if self.count.saturating_add(more) > limit {
            let wait_ms = (MINUTE_MS - now.ms_since(self.since)).clamp(1, MINUTE_MS);
            return Err(wait_ms.cast_unsigned().div_ceil(1_000) as u32);
        }
        self.count += more;
        Ok(())
    }

    pub fn take_back(&mut self) {
        self.count = self.count.saturating_sub(1);
    }
}

/// One IPv6 host usually has a whole /64.
pub fn network_of(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("{:x}/64", address.to_bits() >> 64),
    }
}
