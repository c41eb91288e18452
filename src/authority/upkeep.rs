//! The periodic work that no request drives.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::authority::audit_log::AuditLogService;
use crate::authority::reports::{ReportService, ScanProgress};
use crate::authority::reviews::ReviewService;
use crate::authority::stops::FreezeService;
use crate::identity::IdentityVerifier;

/// Often enough for a checkpoint to follow every entry within a minute.
const UPKEEP_EVERY: Duration = Duration::from_secs(20);
/// The part of that over which the checkpoints are spread.
const SEAL_GENTLY_FOR: Duration = Duration::from_secs(10);

/// Runs the periodic work of the other services.
pub struct Upkeep {
    verifier: Arc<IdentityVerifier>,
    audit_log: Arc<AuditLogService>,
    freeze: Arc<FreezeService>,
    reviews: Arc<ReviewService>,
    reports: Arc<ReportService>,
}

impl Upkeep {
    pub fn new(
        verifier: Arc<IdentityVerifier>,
        audit_log: Arc<AuditLogService>,
        freeze: Arc<FreezeService>,
        reviews: Arc<ReviewService>,
        reports: Arc<ReportService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            verifier,
            audit_log,
            freeze,
            reviews,
            reports,
        })
    }

    /// The work that no request drives. It never ends, and every replica may run it.
    pub async fn run(self: Arc<Self>) {
        self.verifier.start_key_refresh();
        let mut rounds = ScanProgress::default();
        // After a start, checkpoints may be overdue.
        let mut gently_for = Duration::ZERO;
        loop {
            let freeze = self.freeze.finish_freeze().await.map(drop);
            let reviews = self.reviews.expire_reviews().await;
            let began = Instant::now();
            let sealed = self.audit_log.seal_chains(began + gently_for).await;
            let paused = began.elapsed().min(gently_for);
            gently_for = SEAL_GENTLY_FOR;
            for error in [freeze, reviews, sealed]
                .into_iter()
                .filter_map(Result::err)
            {
                tracing::warn!(%error, "upkeep failed and will be tried again");
            }
            if let Err(error) = self.reports.advance_scans(&mut rounds).await {
                tracing::warn!(%error, "the round of the fleet failed and will go on later");
            }
            tokio::time::sleep(UPKEEP_EVERY - paused).await;
        }
    }
}
