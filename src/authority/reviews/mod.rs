//! Human review of held actions, anomalies and sanctions matches.

mod clearances;
mod queue;
mod rulings;

use std::sync::Arc;

use crate::authority::agents::AgentRepository;
use crate::authority::audit_log::AuditLogService;
use crate::clock::Clock;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use clearances::{ClearancePage, ListEntry};
pub use queue::{ReviewPage, ReviewQuery, ReviewView};

/// Lists the decisions that await review, and applies reviewers' rulings.
pub struct ReviewService {
    policy: Arc<Policy>,
    clock: Clock,
    transactions: Arc<Transactions>,
    agents: Arc<AgentRepository>,
    audit_log: Arc<AuditLogService>,
}

impl ReviewService {
    pub fn new(
        policy: Arc<Policy>,
        clock: Clock,
        transactions: Arc<Transactions>,
        agents: Arc<AgentRepository>,
        audit_log: Arc<AuditLogService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            clock,
            transactions,
            agents,
            audit_log,
        })
    }
}
