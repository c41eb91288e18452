//! Readiness and fleet-wide status, for probes and metrics.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::authority::reports::ReportService;
use crate::authority::signing_keys::SigningKeyService;
use crate::authority::stops::FreezeService;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::model::review_queue::ReviewQueue;
use crate::txn::Transactions;

const MAX_REVIEWS_COUNTED: usize = 100;

/// Answers readiness probes and the metrics endpoint.
pub struct HealthService {
    transactions: Arc<Transactions>,
    signing_keys: Arc<SigningKeyService>,
    freeze: Arc<FreezeService>,
    reports: Arc<ReportService>,
}

/// The state of the whole fleet. It comes from the store, so it is the same on every replica.
#[derive(Clone, Copy, Debug)]
pub struct FleetStatus {
    pub frozen: bool,
    /// Whether a vote to freeze or unfreeze awaits a second operator.
    pub vote_pending: bool,
    /// The number of agents at each level, L0 to L4.
    pub levels: [i64; 5],
    pub stopped_agents: i64,
    /// The number of held actions, counted up to `MAX_REVIEWS_COUNTED`.
    pub reviews_waiting: i64,
}

impl HealthService {
    pub fn new(
        transactions: Arc<Transactions>,
        signing_keys: Arc<SigningKeyService>,
        freeze: Arc<FreezeService>,
        reports: Arc<ReportService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            transactions,
            signing_keys,
            freeze,
            reports,
        })
    }

    /// Fails unless this replica has a usable signing key, and the store responds and holds this
    /// authority's data.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.signing_keys.ensure_keys_fresh().await?;
        self.signing_keys.signer()?;
        self.check_store().await
    }

    pub fn store_failures(&self) -> Counter {
        self.transactions.store_failures()
    }

    pub async fn fleet_status(&self) -> Result<FleetStatus, Error> {
        let operator = Manager::Operator(String::new());
        let ((), freeze, overview, held) = tokio::try_join!(
            self.check_store(),
            self.freeze.finish_freeze(),
            self.reports.overview(&operator),
            self.reports
                .count_waiting_reviews(&operator, ReviewQueue::Held, MAX_REVIEWS_COUNTED),
        )?;
        Ok(FleetStatus {
            frozen: freeze.frozen,
            vote_pending: freeze.pending.is_some(),
            levels: overview.tally.levels,
            stopped_agents: overview.tally.stopped,
            reviews_waiting: held as i64,
        })
    }

    async fn check_store(&self) -> Result<(), Error> {
        self.transactions.check_writable(None).await?;
        self.transactions
            .read(crate::audit::SYSTEM_CHAIN, Vec::new())
            .await
            .map(drop)
    }
}
