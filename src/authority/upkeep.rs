//! Periodic background work: completing a freeze, expiring reviews, sealing audit chains and
//! scanning the fleet.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::authority::audit_log::AuditLogService;
use crate::authority::reports::{ReportService, ScanProgress};
use crate::authority::reviews::ReviewService;
use crate::authority::stops::FreezeService;
use crate::identity::IdentityVerifier;

/// Short enough that every audit entry is covered by a checkpoint within a minute.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(20);
/// The part of each interval during which sealing is paced, to spread its commits.
const SEAL_PACING_WINDOW: Duration = Duration::from_secs(10);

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

    /// Runs the background work forever. It is safe to run on every replica at once.
    pub async fn run(self: Arc<Self>) {
        self.verifier.start_key_refresh();
        let mut scans = ScanProgress::default();
        // The first pass is not paced, because checkpoints may be overdue after a restart.
        let mut pacing_window = Duration::ZERO;
        loop {
            let freeze = self.freeze.finish_freeze().await.map(drop);
            let reviews = self.reviews.expire_reviews().await;
            let started = Instant::now();
            let sealed = self.audit_log.seal_chains(started + pacing_window).await;
            let paced_for = started.elapsed().min(pacing_window);
            pacing_window = SEAL_PACING_WINDOW;
            for error in [freeze, reviews, sealed]
                .into_iter()
                .filter_map(Result::err)
            {
                tracing::warn!(%error, "upkeep failed and will be tried again");
            }
            if let Err(error) = self.reports.advance_scans(&mut scans).await {
                tracing::warn!(%error, "the round of the fleet failed and will go on later");
            }
            tokio::time::sleep(UPKEEP_INTERVAL - paced_for).await;
        }
    }
}
