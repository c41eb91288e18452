//! How much one process takes on, and how much it has taken on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::body::{BodyBudget, BodyError};
use crate::error::{Error, ErrorKind};

/// For the store, the lists, the logs and the fewest spare connections.
const OTHER_FILES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_requests: usize,
    pub max_connections: usize,
    pub max_buffered_bytes: usize,
    pub header_timeout_seconds: u32,
    pub send_timeout_seconds: u32,
    /// Also the most that one connection buffers in either direction.
    pub max_head_bytes: usize,
    pub files_per_connection: usize,
}

#[derive(Debug)]
pub struct Load {
    pub limits: Limits,
    /// Those that count against `max_requests`.
    pub requests: AtomicUsize,
    pub connections: AtomicUsize,
    /// Those accepted past `max_connections`, for one request each.
    pub spare_connections: AtomicUsize,
    pub bodies: Arc<BodyBudget>,
    shed: [AtomicU64; Shed::ALL.len()],
    closed: [AtomicU64; Closed::ALL.len()],
}

/// The limit for which a request was turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shed {
    Requests,
    Connections,
    Bodies,
}

/// Why we ended a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closed {
    SlowHeaders,
    SlowReader,
    Idle,
    Evicted,
}

impl Limits {
    pub const AUTHORITY: Self = Self {
        max_requests: 1_024,
        max_connections: 4_096,
        max_buffered_bytes: 64 << 20,
        header_timeout_seconds: 10,
        send_timeout_seconds: 60,
        max_head_bytes: 64 << 10,
        files_per_connection: 1,
    };

    /// Its calls wait for an upstream that may be slow, and carry tokens in their headers.
    pub const GATEWAY: Self = Self {
        max_requests: 8_192,
        max_connections: 8_192,
        max_buffered_bytes: 256 << 20,
        max_head_bytes: 128 << 10,
        files_per_connection: 2,
        ..Self::AUTHORITY
    };

    pub fn spare_connections(&self) -> usize {
        (self.max_connections / 4).clamp(64, 1_024)
    }

    /// A process that is out of files can accept nothing, not even a kill.
    fn within_files(self, files: usize) -> Self {
        let fit = files.saturating_sub(OTHER_FILES) / self.files_per_connection;
        let room = (fit / 5 * 4).max(fit.saturating_sub(1_024)).max(16);
        Self {
            max_connections: self.max_connections.min(room),
            ..self
        }
    }
}

impl Load {
    /// Raises the process's limit on open files as far as it may.
    pub fn new(wanted: Limits) -> Arc<Self> {
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let limits = wanted.within_files(files.try_into().unwrap_or(usize::MAX));
        if limits != wanted {
            tracing::warn!(
                files,
                max_connections = limits.max_connections,
                "the limit on open files lowers max_connections; raise it with ulimit -Hn"
            );
        }
        Arc::new(Self {
            limits,
            requests: AtomicUsize::new(0),
            connections: AtomicUsize::new(0),
            spare_connections: AtomicUsize::new(0),
            bodies: BodyBudget::new(limits.max_buffered_bytes),
            shed: Default::default(),
            closed: Default::default(),
        })
    }

    pub fn is_crowded(&self) -> bool {
        self.connections.load(Relaxed) >= self.limits.max_connections
    }

    /// Counts a request that is turned away, and gives its answer.
    pub fn shed(&self, why: Shed) -> Error {
        if let Some(count) = self.shed.get(why as usize) {
            count.fetch_add(1, Relaxed);
        }
        why.into()
    }

    pub fn shed_count(&self, why: Shed) -> u64 {
        match why {
            Shed::Bodies => self.bodies.refusals(),
            _ => self.shed.get(why as usize).map_or(0, |it| it.load(Relaxed)),
        }
    }

    pub fn note_closed(&self, why: Closed) {
        if let Some(count) = self.closed.get(why as usize) {
            count.fetch_add(1, Relaxed);
        }
    }

    pub fn closed_count(&self, why: Closed) -> u64 {
        let count = self.closed.get(why as usize);
        count.map_or(0, |it| it.load(Relaxed))
    }
}

impl Shed {
    pub const ALL: [Self; 3] = [Self::Requests, Self::Connections, Self::Bodies];

    /// Its key in `[http]`.
    pub fn limit(self) -> &'static str {
        match self {
            Self::Requests => "max_requests",
            Self::Connections => "max_connections",
            Self::Bodies => "max_buffered_bytes",
        }
    }
}

impl From<Shed> for Error {
    fn from(why: Shed) -> Self {
        let hint = match why {
            Shed::Requests => "too many requests are in flight; try again shortly".into(),
            Shed::Connections => "too many connections are open; try again shortly".into(),
            Shed::Bodies => BodyError::Overloaded.to_string(),
        };
        Self::new(ErrorKind::Unavailable, hint).with_code(crate::error::ErrorCode::Overloaded)
    }
}

impl Closed {
    pub const ALL: [Self; 4] = [
        Self::SlowHeaders,
        Self::SlowReader,
        Self::Idle,
        Self::Evicted,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::SlowHeaders => "slow_headers",
            Self::SlowReader => "slow_reader",
            Self::Idle => "idle",
            Self::Evicted => "evicted",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_and_their_spares_fit_the_limit_on_files() {
        for wanted in [Limits::AUTHORITY, Limits::GATEWAY] {
            for files in [1_024, 4_096, 10_240, 20_000] {
                let limits = wanted.within_files(files);
                let connections = limits.max_connections + limits.spare_connections();
                assert!(connections * limits.files_per_connection + 128 <= files);
                assert!(limits.max_connections >= 256);
            }
            assert_eq!(wanted.within_files(20_000), wanted);
        }
    }
}
