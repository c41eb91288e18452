//! Kill switches: stopping one agent, all of a principal's agents, or every agent (the freeze).

mod freeze;
mod kills;

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::authority::agents::AgentRepository;
use crate::authority::principals::PrincipalRepository;
use crate::clock::Clock;
use crate::txn::Transactions;
pub use freeze::FreezeStatus;
pub use kills::{StopStatus, wait_for_next_second};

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

/// Metrics: the number of kills made by this process.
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

impl FreezeService {
    pub fn new(clock: Clock, transactions: Arc<Transactions>) -> Arc<Self> {
        Arc::new(Self {
            clock,
            transactions,
        })
    }
}
