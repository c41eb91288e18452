//! The server's current load, and its counts of shed requests and closed connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::HttpLimits;
use crate::body::{BodyBudget, BodyError};

#[derive(Debug)]
pub struct ServerLoad {
    pub limits: HttpLimits,
    /// Requests that hold a permit, and so count against `max_requests`.
    pub requests: AtomicUsize,
    /// Open connections, not counting spare ones.
    pub connections: AtomicUsize,
    /// Connections accepted beyond `max_connections`, for one request each.
    pub spare_connections: AtomicUsize,
    pub body_budget: Arc<BodyBudget>,
    shed: [AtomicU64; ShedReason::ALL.len()],
    closed: [AtomicU64; CloseReason::ALL.len()],
}

/// The limit that caused a request to be shed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShedReason {
    Requests,
    Connections,
    BufferedBytes,
}

/// Why the server closed a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    SlowHeaders,
    SlowReader,
    Idle,
    Evicted,
}

impl ServerLoad {
    /// Also raises the process's limit on open files to the hard limit, and lowers
    /// `max_connections` if that is not enough.
    pub fn new(configured: HttpLimits) -> Arc<Self> {
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let limits = configured.clamp_to_file_limit(files.try_into().unwrap_or(usize::MAX));
        if limits != configured {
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
            body_budget: BodyBudget::new(limits.max_buffered_bytes),
            shed: Default::default(),
            closed: Default::default(),
        })
    }

    pub(super) fn is_at_connection_limit(&self) -> bool {
        self.connections.load(Relaxed) >= self.limits.max_connections
    }

    /// For a handler to call when it refuses a request that got no permit.
    pub fn record_shed(&self, reason: ShedReason) {
        if let Some(count) = self.shed.get(reason as usize) {
            count.fetch_add(1, Relaxed);
        }
    }

    pub fn shed_count(&self, reason: ShedReason) -> u64 {
        match reason {
            ShedReason::BufferedBytes => self.body_budget.refusals(),
            _ => (self.shed.get(reason as usize)).map_or(0, |it| it.load(Relaxed)),
        }
    }

    pub(super) fn record_closed(&self, reason: CloseReason) {
        if let Some(count) = self.closed.get(reason as usize) {
            count.fetch_add(1, Relaxed);
        }
    }

    pub fn closed_count(&self, reason: CloseReason) -> u64 {
        let count = self.closed.get(reason as usize);
        count.map_or(0, |it| it.load(Relaxed))
    }
}

impl ShedReason {
    pub const ALL: [Self; 3] = [Self::Requests, Self::Connections, Self::BufferedBytes];

    /// The limit's key in the `[http]` table.
    pub fn config_key(self) -> &'static str {
        match self {
            Self::Requests => "max_requests",
            Self::Connections => "max_connections",
            Self::BufferedBytes => "max_buffered_bytes",
        }
    }

    /// The explanation in the 503 response.
    pub fn message(self) -> String {
        match self {
            Self::Requests => "too many requests are in flight; try again shortly".into(),
            Self::Connections => "too many connections are open; try again shortly".into(),
            Self::BufferedBytes => BodyError::Overloaded.to_string(),
        }
    }
}

impl CloseReason {
    pub const ALL: [Self; 4] = [
        Self::SlowHeaders,
        Self::SlowReader,
        Self::Idle,
        Self::Evicted,
    ];

    /// The value of the `reason` label in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::SlowHeaders => "slow_headers",
            Self::SlowReader => "slow_reader",
            Self::Idle => "idle",
            Self::Evicted => "evicted",
        }
    }
}
