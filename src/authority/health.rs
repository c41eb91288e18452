//! What monitoring asks about.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::authority::reports::ReportService;
use crate::authority::signing_keys::SigningKeyService;
use crate::authority::stops::FreezeService;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::model::review_queue::ReviewQueue;
use crate::txn::Transactions;

const MOST_REVIEWS_COUNTED: usize = 100;

/// Answers readiness probes and the metrics endpoint.
pub struct HealthService {
    transactions: Arc<Transactions>,
    signing_keys: Arc<SigningKeyService>,
    freeze: Arc<FreezeService>,
    reports: Arc<ReportService>,
}

/// The state of the whole fleet, which every replica sees alike.
#[derive(Clone, Copy, Debug)]
pub struct FleetStatus {
    pub frozen: bool,
    pub vote_pending: bool,
    /// Agents at L0 to L4.
    pub levels: [i64; 5],
    pub stopped_agents: i64,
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

    /// Whether there is a key to sign with, and the store answers and holds our data.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.signing_keys.confirm_keys().await?;
        self.signing_keys.signer()?;
        self.check_store().await
    }

    pub fn store_failures(&self) -> Counter {
        self.transactions.store_failures()
    }

    async fn check_store(&self) -> Result<(), Error> {
        self.transactions.check_writable(None).await?;
        self.transactions
            .read(crate::audit::SYSTEM_CHAIN, Vec::new())
            .await
            .map(drop)
    }

    pub async fn fleet_status(&self) -> Result<FleetStatus, Error> {
        let all = Manager::Operator(String::new());
        let ((), freeze, overview, held) = tokio::try_join!(
            self.check_store(),
            self.freeze.finish_freeze(),
            self.reports.overview(&all),
            self.reports
                .count_waiting(&all, ReviewQueue::Held, MOST_REVIEWS_COUNTED),
        )?;
        Ok(FleetStatus {
            frozen: freeze.frozen,
            vote_pending: freeze.pending.is_some(),
            levels: overview.tally.levels,
            stopped_agents: overview.tally.stopped,
            reviews_waiting: held as i64,
        })
    }
}
