//! Reports about a fleet: totals, agent search, an agent's recent history, and Sybil hints.
//!
//! No decision depends on these reports. Requests maintain their data inside records that they
//! write anyway, and the cost of reading a report does not grow with the fleet or with a chain.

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
pub use crate::txn::tally::{HourlyCounts, Tally};
pub use overview::SpendAgainstLimit;
pub use search::AgentFilter;
use sybil_hints::SybilScan;

/// The cursors of the background scans of the fleet, which upkeep advances step by step.
#[derive(Default)]
pub struct ScanProgress {
    reindex_cursor: String,
    sybil_scan: SybilScan,
}

/// Builds the reports that the console shows.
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

    /// Advances each background scan by one batch.
    pub async fn advance_scans(&self, scans: &mut ScanProgress) -> Result<(), Error> {
        self.reindex_agents(&mut scans.reindex_cursor).await?;
        self.scan_for_sybil_hints(&mut scans.sybil_scan).await
    }
}
