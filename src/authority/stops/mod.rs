//! Stopping agents: one at a time, by principal, or all at once.

mod freeze;
mod kills;

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::authority::agents::AgentRepository;
use crate::authority::principals::PrincipalRepository;
use crate::clock::Clock;
use crate::txn::Transactions;
pub use freeze::FreezeStatus;
pub use kills::{StopStatus, wait_out_second_of};

/// Kills and reactivates agents and principals.
pub struct StopService {
    principal_records: Arc<PrincipalRepository>,
    agents: Arc<AgentRepository>,
    clock: Clock,
    kills: KillCounters,
}

/// Freezes and unfreezes every agent at once.
pub struct FreezeService {
    clock: Clock,
    transactions: Arc<Transactions>,
}

impl FreezeService {
    pub fn new(clock: Clock, transactions: Arc<Transactions>) -> Arc<Self> {
        Arc::new(Self {
            clock,
            transactions,
        })
    }
}

/// The kills that this process has made, for the metrics.
#[derive(Clone, Debug, Default)]
pub struct KillCounters {
    pub agents: Counter,
    pub principals: Counter,
}

impl StopService {
    pub fn new(
        principal_records: Arc<PrincipalRepository>,
        agents: Arc<AgentRepository>,
        clock: Clock,
    ) -> Arc<Self> {
        Arc::new(Self {
            principal_records,
            agents,
            clock,
            kills: KillCounters::default(),
        })
    }

    pub fn kill_counters(&self) -> KillCounters {
        self.kills.clone()
    }
}
