//! The requirements for a tier or a badge.

use super::TrackRecord;
use crate::clock::{DAY_MS, Time};

/// How long a manual review stays valid (section 4.2).
pub const REVIEW_DAYS: u32 = 365;

/// Requirements that must all hold. A field at its default value requires nothing.
#[derive(Clone, Debug, Default)]
pub struct AwardCriteria {
    pub sessions: u64,
    pub success_percent: u8,
    pub domains: usize,
    /// The minimum number of sessions on a single domain.
    pub domain_sessions: u64,
    pub task: Option<TaskRequirement>,
    /// Requires an Ed25519 key.
    pub key: bool,
    /// Requires a manual review that is still valid.
    pub review: bool,
}

/// A minimum number of completed sessions that include an event of one type.
#[derive(Clone, Debug)]
pub struct TaskRequirement {
    pub event: String,
    pub sessions: u64,
}

impl AwardCriteria {
    pub(super) fn are_met(&self, record: &TrackRecord, at: Time) -> bool {
        let review_ms = i64::from(REVIEW_DAYS) * DAY_MS;
        let reviewed = |reviewed_at: Time| at.ms_since(reviewed_at) < review_ms;
        let done = |task: &TaskRequirement| {
            let count = record.tasks.get(&task.event);
            count.is_some_and(|count| count.completed >= task.sessions)
        };
        record.total >= self.sessions
            && record.successful * 100 >= record.total.max(1) * u64::from(self.success_percent)
            && record.domains.len() >= self.domains
            && (self.domain_sessions == 0
                || record.domains.values().any(|n| *n >= self.domain_sessions))
            && self.task.as_ref().is_none_or(done)
            && (!self.key || record.key_at.is_some())
            && (!self.review || record.reviewed_at.is_some_and(reviewed))
    }

    /// When the required review or task last happened. `None` if the criteria require neither.
    pub(super) fn last_performed_at(&self, record: &TrackRecord) -> Option<Time> {
        let task = (self.task.as_ref()).and_then(|task| record.tasks.get(&task.event));
        let reviewed_at = record.reviewed_at.filter(|_| self.review);
        reviewed_at.or(task.map(|task| task.last_completed_at))
    }

    /// A badge's `criteria`, in the notation of the draft's examples.
    pub fn describe(&self) -> String {
        let at_least = |what: &str, n: u64| (n > 0).then(|| format!("{what} >= {n}"));
        let rate = f64::from(self.success_percent) / 100.0;
        let parts = [
            (rate > 0.0).then(|| format!("success_rate >= {rate:.2}")),
            at_least("total_sessions", self.sessions),
            at_least("len(domains_worked)", self.domains as u64),
            at_least("max(sessions_per_domain)", self.domain_sessions),
            self.task.as_ref().and_then(|task| {
                at_least(&format!("completed_with({})", task.event), task.sessions)
            }),
            self.key
                .then(|| "has_cryptographic_identity == true".into()),
            self.review.then(|| "manual_review == approved".into()),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        parts.join(" AND ")
    }
}
