//! The allowed actions of one call, from their decision until the authority is told how they ended.
//!
//! Every protocol ends here. A [`Verdict`] says whether the call certainly did not run, may have
//! run or ran, and spend, idempotency key and approval are given back only in the first case.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::HeaderMap;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::protocols::Need;
use crate::guard::execution::{EXECUTION, Execution};
use crate::guard::refusal::{DECISION_ID, header_text};
use crate::guard::transport::SendProgress;
use crate::guard::{Guard, Permit, Place, Refusal};

/// How long a reply waits for its outcome to be reported. The report goes on after that.
const REPORT_WAIT: Duration = Duration::from_secs(2);
const REPORTS_AT_ONCE: usize = 16;
/// Reports that no reply waits for leave together, so that they share one of the authority's
/// commits and most calls do not queue behind one.
const GATHER: Duration = Duration::from_millis(25);
/// The messages of a longer stream are decided and stay spent, but get no outcome.
const MAX_GRANTS: usize = 10_000;
/// Clients bound the size of headers and trailers.
const MAX_NAMED_RECEIPTS: usize = 100;

/// How an action ended, as far as the gateway saw.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Success,
    /// The service clearly declined to carry it out.
    Refused,
    /// It was never sent, or the service asked for it again, elsewhere or with more input. Unlike a
    /// refusal, that does not count against the agent.
    NotStarted,
    /// A well-formed error that SDKs also make of a crash, which may have come after the money moved.
    Errored,
    Unknown,
}

/// Sends outcomes to the authority.
#[derive(Clone)]
pub struct Outcomes {
    guard: Guard,
    /// Whether the reply to a successful payment waits until that is recorded.
    wait_for_success: bool,
    started: Instant,
}

/// The actions of one call that await their outcome. Clones share them.
///
/// If the last clone is dropped before a byte of the call was written, as when the caller hangs up,
/// they are cancelled. After that they stay pending unless they are [settled](Self::settle).
#[derive(Clone)]
pub struct OpenActions(Arc<Open>);

struct Open {
    outcomes: Outcomes,
    progress: SendProgress,
    grants: Mutex<Vec<Grant>>,
}

struct Grant {
    need: Need,
    permit: Permit,
}

/// What a reply tells the caller about its actions.
#[derive(Default)]
pub struct Settled {
    /// `None` if there were none.
    pub execution: Option<Execution>,
    pub receipts: Vec<Place>,
}

impl Verdict {
    fn execution(self, need: &Need) -> Execution {
        match self {
            Self::Success => Execution::Ran,
            Self::Refused | Self::NotStarted => Execution::NotRun,
            Self::Errored if need.rule.refund_on_error => Execution::NotRun,
            Self::Errored | Self::Unknown => Execution::MayHaveRun,
        }
    }
}

impl Outcomes {
    pub fn new(guard: Guard, wait_for_success: bool) -> Self {
        Self {
            guard,
            wait_for_success,
            started: Instant::now(),
        }
    }

    pub fn open(&self) -> OpenActions {
        OpenActions(Arc::new(Open {
            outcomes: self.clone(),
            progress: SendProgress::default(),
            grants: Mutex::default(),
        }))
    }

    /// In a task that outlives a caller who hangs up.
    fn report(&self, ended: Vec<(Grant, Verdict)>, gather: bool) -> Option<JoinHandle<Vec<Place>>> {
        let into_period = self.started.elapsed().as_micros() % GATHER.as_micros();
        self.guard.0.reports.spawn(async move {
            if gather {
                tokio::time::sleep(GATHER - Duration::from_micros(into_period as u64)).await;
            }
            let reports = stream::iter(ended).map(|(grant, verdict)| grant.report(verdict));
            let places: Vec<_> = reports.buffered(REPORTS_AT_ONCE).collect().await;
            places.into_iter().flatten().collect()
        })
    }
}

impl OpenActions {
    pub fn add(&self, need: &Need, permit: Permit) {
        let mut grants = self.grants();
        if grants.len() < MAX_GRANTS {
            let need = need.without_action();
            grants.push(Grant { need, permit });
        }
    }

    pub fn progress(&self) -> &SendProgress {
        &self.0.progress
    }

    pub fn count(&self) -> usize {
        self.grants().len()
    }

    pub fn move_money(&self) -> bool {
        self.grants().iter().any(|it| it.need.rule.moves_money())
    }

    /// Whether their end is worth waiting for when the caller has gone.
    pub fn outlast_caller(&self) -> bool {
        self.grants().iter().any(Grant::is_at_stake)
    }

    pub fn decision_ids(&self) -> Option<String> {
        let grants = self.grants();
        let ids: Vec<_> = grants
            .iter()
            .filter_map(|it| it.permit.decision_id())
            .collect();
        (!ids.is_empty()).then(|| ids.join(", "))
    }

    pub fn name_decisions(&self, headers: &mut HeaderMap) {
        if let Some(ids) = self.decision_ids() {
            headers.insert(DECISION_ID, header_text(&ids));
        }
    }

    /// Reports each action that has a clear end. One with an unknown end stays open.
    ///
    /// It waits for what is given back, so that the caller can try again at once, and unless
    /// told not to for a payment's success.
    pub async fn settle(&self, verdict: impl Fn(&Need) -> Verdict) -> Settled {
        let (outcomes, mut settled) = (&self.0.outcomes, Settled::default());
        let (mut ended, mut waits) = (Vec::new(), false);
        {
            let mut grants = self.grants();
            for grant in std::mem::take(&mut *grants) {
                let verdict = verdict(&grant.need);
                let execution = verdict.execution(&grant.need);
                settled.execution = Some(settled.execution.unwrap_or(execution).and(execution));
                match execution {
                    Execution::MayHaveRun if verdict == Verdict::Unknown => grants.push(grant),
                    Execution::MayHaveRun => {}
                    Execution::NotRun => {
                        waits |= grant.is_at_stake();
                        ended.push((grant, verdict));
                    }
                    Execution::Ran => {
                        waits |= grant.need.rule.moves_money() && outcomes.wait_for_success;
                        ended.push((grant, verdict));
                    }
                }
            }
        }
        if ended.is_empty() {
            return settled;
        }
        if waits {
            let report = outcomes.report(ended, false);
            let reported = timeout(REPORT_WAIT, async { report?.await.ok() }).await;
            settled.receipts = reported.ok().flatten().unwrap_or_default();
            return settled;
        }
        let paid = ended.iter().filter(|(grant, verdict)| {
            *verdict == Verdict::Success && grant.need.rule.moves_money()
        });
        settled.receipts = paid.filter_map(|(it, _)| it.permit.place.clone()).collect();
        outcomes.report(ended, true);
        settled
    }

    /// Gives everything back, for a call that is not forwarded after all.
    pub async fn cancel(&self) {
        self.settle(|_| Verdict::NotStarted).await;
    }

    fn grants(&self) -> MutexGuard<'_, Vec<Grant>> {
        self.0.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let grants = self
            .grants
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        if !grants.is_empty() && !self.progress.may_have_arrived() {
            let unsent = grants.drain(..).map(|grant| (grant, Verdict::NotStarted));
            self.outcomes.report(unsent.collect(), false);
        }
    }
}

impl Grant {
    /// A refund, a key or an approval depends on its outcome.
    fn is_at_stake(&self) -> bool {
        self.need.rule.moves_money() || self.permit.is_retriable
    }

    async fn report(self, verdict: Verdict) -> Option<Place> {
        let moves_money = self.need.rule.moves_money();
        let reported: Result<_, Refusal> = match verdict {
            Verdict::Success => self.permit.report_success().await,
            Verdict::NotStarted => self.permit.cancel().await.map(|()| None),
            _ => self.permit.report_failure().await.map(|()| None),
        };
        let warn = |error: &_| tracing::warn!(%error, "an outcome was refused, so its action stays pending");
        let place = reported.inspect_err(warn).ok().flatten();
        place.filter(|_| moves_money)
    }
}

impl Settled {
    /// Says whether the call ran, and names each receipt by its place in the audit chain.
    pub fn describe(&self, headers: &mut HeaderMap) {
        headers.extend(self.execution.map(|it| (EXECUTION, it.into())));
        for Place { position, hash } in self.receipts.iter().take(MAX_NAMED_RECEIPTS) {
            let reference = format!("\"{hash}\";position={position}");
            headers.append("x-attp-receipt", header_text(&reference));
        }
    }
}
