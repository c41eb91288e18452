//! Counters for per-minute rate limits.

use std::net::IpAddr;

use serde::Deserialize;

use crate::array_form::array_form;
use crate::clock::{MINUTE_MS, Time};
use crate::txn::Key;

array_form! {
    /// A fixed-window rate limiter. Each one-minute window starts with its first event.
    #[derive(Clone, Copy, Debug, Default, Deserialize)]
    pub struct MinuteCount {
        /// The start of the current window.
        since: Time,
        pub(super) count: u32,
    }
}

impl MinuteCount {
    /// Counts the failed console logins from one network.
    pub fn logins_key(network: &str) -> Key<Self> {
        Key::new("logins", network)
    }

    /// Counts the public trust queries of one caller.
    pub fn queries_key(caller: &str) -> Key<Self> {
        Key::new("queries", caller)
    }

    /// Counts `events` more events. If that would exceed `limit`, counts none and returns the
    /// seconds until the window ends.
    pub fn try_acquire(&mut self, events: u32, limit: u32, now: Time) -> Result<(), u32> {
        if now.ms_since(self.since) >= MINUTE_MS {
            *self = Self {
                since: now,
                count: 0,
            };
        }
        if self.count.saturating_add(events) > limit {
            let wait_ms = (MINUTE_MS - now.ms_since(self.since)).clamp(1, MINUTE_MS);
            return Err(wait_ms.cast_unsigned().div_ceil(1_000) as u32);
        }
        self.count += events;
        Ok(())
    }

    /// Undoes the counting of one event.
    pub fn release_one(&mut self) {
        self.count = self.count.saturating_sub(1);
    }
}

/// The network that a rate limit applies to: an IPv4 address, or an IPv6 /64, because one IPv6 host
/// usually has a whole /64.
pub fn network_of(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("{:x}/64", address.to_bits() >> 64),
    }
}
