//! What people read about a fleet: counts, search, an agent's recent past, and hints of a ring.
//!
//! No decision depends on any of it. Requests keep it up inside records that they write anyway,
//! and no reading of it grows with the fleet or a chain.

mod agent_history;
mod overview;
mod search;
mod sybil_hints;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::authority::agents::AgentRepository;
use crate::authority::audit_log::AuditLogService;
use crate::authority::directory::Directory;
use crate::authority::registry::RegistryService;
use crate::authority::sources::IdentitySources;
use crate::clock::Clock;
use crate::error::Error;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use overview::SpendAgainstLimit;
pub use search::AgentFilter;
use sybil_hints::HintScan;

/// How far upkeep has come in its slow rounds of the fleet.
#[derive(Default)]
pub struct ScanProgress {
    agents_from: String,
    pub marks: HintScan,
}

/// Answers the console's questions about the fleet.
pub struct ReportService {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    clock: Clock,
    transactions: Arc<Transactions>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
    audit_log: Arc<AuditLogService>,
    registry: Arc<RegistryService>,
}

impl ReportService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        clock: Clock,
        transactions: Arc<Transactions>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
        audit_log: Arc<AuditLogService>,
        registry: Arc<RegistryService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            clock,
            transactions,
            directory,
            agents,
            audit_log,
            registry,
        })
    }

    /// One bounded step of each round.
    pub async fn advance_scans(&self, rounds: &mut ScanProgress) -> Result<(), Error> {
        self.reindex_agents(&mut rounds.agents_from).await?;
        self.scan_for_sybil_hints(&mut rounds.marks).await
    }
}
