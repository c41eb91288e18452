//! Tracks a call's allowed actions from the decision until their outcome is reported.
//!
//! All protocols share this code. A [`CallVerdict`] says whether the call certainly did not run,
//! may have run, or ran. Spend, idempotency key and approval are released only in the first case.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::HeaderMap;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::protocols::RuleMatch;
use crate::guard::execution::{EXECUTION, Execution};
use crate::guard::refusal::{DECISION_ID, encode_header_text};
use crate::guard::transport::SendProgress;
use crate::guard::{AuditPosition, Guard, Permit, Refusal};

/// How long a reply is delayed for its outcome report. The report then continues in the background.
const REPORT_WAIT: Duration = Duration::from_secs(2);
const MAX_CONCURRENT_REPORTS: usize = 16;
/// Reports that no reply waits for are sent together at this interval. They then share one commit
/// at the authority, and fewer calls have to wait behind a commit.
const BATCH_INTERVAL: Duration = Duration::from_millis(25);
/// Later messages of a stream are still decided and stay spent, but get no outcome report.
const MAX_PENDING_ACTIONS: usize = 10_000;
/// The most `x-attp-receipt` headers on a reply. Clients limit the size of headers and trailers.
const MAX_RECEIPT_HEADERS: usize = 100;

/// How an action ended, as far as the gateway saw.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallVerdict {
    Success,
    /// The upstream clearly refused to carry it out.
    Refused,
    /// The call was never sent, or the upstream asked for it to be repeated elsewhere or with more
    /// input. Unlike `Refused`, this does not count against the agent.
    NotStarted,
    /// A well-formed error reply. SDKs also send one after a crash, when money may have moved.
    Errored,
    Unknown,
}

/// Sends outcomes to the authority.
#[derive(Clone)]
pub struct OutcomeReporter {
    guard: Guard,
    /// Whether the reply to a successful payment waits until that is recorded.
    wait_for_success: bool,
    started: Instant,
}

/// The actions of one call that await their outcome. Clones share them.
///
/// If the last clone is dropped before any byte of the request was written, as when the caller
/// disconnects, the actions are cancelled. After the first byte they stay pending until they are
/// [settled](Self::settle).
#[derive(Clone)]
pub struct PendingActions(Arc<PendingActionsInner>);

struct PendingActionsInner {
    reporter: OutcomeReporter,
    progress: SendProgress,
    pending: Mutex<Vec<PendingAction>>,
}

struct PendingAction {
    rule_match: RuleMatch,
    permit: Permit,
}

/// What a reply tells the caller about its actions.
#[derive(Default)]
pub struct SettlementSummary {
    /// `None` if the call had no pending actions.
    pub execution: Option<Execution>,
    pub receipts: Vec<AuditPosition>,
}

impl CallVerdict {
    fn execution(self, rule_match: &RuleMatch) -> Execution {
        match self {
            Self::Success => Execution::Ran,
            Self::Refused | Self::NotStarted => Execution::NotRun,
            Self::Errored if rule_match.rule.refund_on_error => Execution::NotRun,
            Self::Errored | Self::Unknown => Execution::MayHaveRun,
        }
    }
}

impl OutcomeReporter {
    pub fn new(guard: Guard, wait_for_success: bool) -> Self {
        Self {
            guard,
            wait_for_success,
            started: Instant::now(),
        }
    }

    pub fn start_call(&self) -> PendingActions {
        PendingActions(Arc::new(PendingActionsInner {
            reporter: self.clone(),
            progress: SendProgress::default(),
            pending: Mutex::default(),
        }))
    }

    /// Reports in a background task, which continues if the caller disconnects.
    fn report(
        &self,
        ended: Vec<(PendingAction, CallVerdict)>,
        batched: bool,
    ) -> Option<JoinHandle<Vec<AuditPosition>>> {
        let into_period = self.started.elapsed().as_micros() % BATCH_INTERVAL.as_micros();
        self.guard.0.reports.spawn(async move {
            if batched {
                tokio::time::sleep(BATCH_INTERVAL - Duration::from_micros(into_period as u64))
                    .await;
            }
            let reports = stream::iter(ended).map(|(action, verdict)| action.report(verdict));
            let places: Vec<_> = reports.buffered(MAX_CONCURRENT_REPORTS).collect().await;
            places.into_iter().flatten().collect()
        })
    }
}

impl PendingActions {
    pub fn add(&self, rule_match: &RuleMatch, permit: Permit) {
        let mut pending = self.pending();
        if pending.len() < MAX_PENDING_ACTIONS {
            let rule_match = rule_match.without_action();
            pending.push(PendingAction { rule_match, permit });
        }
    }

    pub fn progress(&self) -> &SendProgress {
        &self.0.progress
    }

    pub fn count(&self) -> usize {
        self.pending().len()
    }

    pub fn moves_money(&self) -> bool {
        self.pending()
            .iter()
            .any(|it| it.rule_match.rule.moves_money())
    }

    /// Whether to keep waiting for the outcome after the caller disconnects.
    pub fn must_outlive_caller(&self) -> bool {
        self.pending().iter().any(PendingAction::outcome_matters)
    }

    pub fn decision_ids(&self) -> Option<String> {
        let pending = self.pending();
        let ids: Vec<_> = pending
            .iter()
            .filter_map(|it| it.permit.decision_id())
            .collect();
        (!ids.is_empty()).then(|| ids.join(", "))
    }

    pub fn insert_decision_ids(&self, headers: &mut HeaderMap) {
        if let Some(ids) = self.decision_ids() {
            headers.insert(DECISION_ID, encode_header_text(&ids));
        }
    }

    /// Reports each action whose outcome is clear. An action with an `Unknown` verdict stays
    /// pending.
    ///
    /// Waits for a report that releases spend, a key or an approval, so that the caller can retry
    /// at once. Also waits for the report of a successful payment, if `wait_for_success` is set.
    pub async fn settle(&self, verdict: impl Fn(&RuleMatch) -> CallVerdict) -> SettlementSummary {
        let (reporter, mut settled) = (&self.0.reporter, SettlementSummary::default());
        let (mut ended, mut must_wait) = (Vec::new(), false);
        {
            let mut pending = self.pending();
            for action in std::mem::take(&mut *pending) {
                let verdict = verdict(&action.rule_match);
                let execution = verdict.execution(&action.rule_match);
                settled.execution = Some(settled.execution.unwrap_or(execution).combine(execution));
                match execution {
                    Execution::MayHaveRun if verdict == CallVerdict::Unknown => {
                        pending.push(action)
                    }
                    Execution::MayHaveRun => {}
                    Execution::NotRun => {
                        must_wait |= action.outcome_matters();
                        ended.push((action, verdict));
                    }
                    Execution::Ran => {
                        must_wait |=
                            action.rule_match.rule.moves_money() && reporter.wait_for_success;
                        ended.push((action, verdict));
                    }
                }
            }
        }
        if ended.is_empty() {
            return settled;
        }
        if must_wait {
            let report = reporter.report(ended, false);
            let reported = timeout(REPORT_WAIT, async { report?.await.ok() }).await;
            settled.receipts = reported.ok().flatten().unwrap_or_default();
            return settled;
        }
        let paid = ended.iter().filter(|(action, verdict)| {
            *verdict == CallVerdict::Success && action.rule_match.rule.moves_money()
        });
        settled.receipts = paid
            .filter_map(|(it, _)| it.permit.audit_position.clone())
            .collect();
        reporter.report(ended, true);
        settled
    }

    /// Cancels all the actions, for a call that is not forwarded after all.
    pub async fn cancel(&self) {
        self.settle(|_| CallVerdict::NotStarted).await;
    }

    fn pending(&self) -> MutexGuard<'_, Vec<PendingAction>> {
        self.0
            .pending
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for PendingActionsInner {
    fn drop(&mut self) {
        let pending = self
            .pending
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        if !pending.is_empty() && !self.progress.may_have_arrived() {
            let unsent = pending
                .drain(..)
                .map(|action| (action, CallVerdict::NotStarted));
            self.reporter.report(unsent.collect(), false);
        }
    }
}

impl PendingAction {
    /// Whether a refund, an idempotency key or an approval depends on the outcome.
    fn outcome_matters(&self) -> bool {
        self.rule_match.rule.moves_money() || self.permit.is_retriable
    }

    async fn report(self, verdict: CallVerdict) -> Option<AuditPosition> {
        let moves_money = self.rule_match.rule.moves_money();
        let reported: Result<_, Refusal> = match verdict {
            CallVerdict::Success => self.permit.report_success().await,
            CallVerdict::NotStarted => self.permit.cancel().await.map(|()| None),
            _ => self.permit.report_failure().await.map(|()| None),
        };
        let warn = |error: &_| tracing::warn!(%error, "an outcome was refused, so its action stays pending");
        let place = reported.inspect_err(warn).ok().flatten();
        place.filter(|_| moves_money)
    }
}

impl SettlementSummary {
    /// Adds headers that say whether the call ran, and give each receipt's audit chain position.
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        headers.extend(self.execution.map(|it| (EXECUTION, it.into())));
        for AuditPosition { position, hash } in self.receipts.iter().take(MAX_RECEIPT_HEADERS) {
            let reference = format!("\"{hash}\";position={position}");
            headers.append("x-attp-receipt", encode_header_text(&reference));
        }
    }
}
