//! Tells the authority how a call's actions ended.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::HeaderMap;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::protocols::{Need, Verdict};
use crate::guard::refusal::header_text;
use crate::guard::{Permit, Place};

/// How long a reply waits for its outcome to be reported. The report goes on after that.
const REPORT_WAIT: Duration = Duration::from_secs(2);
const REPORTS_AT_ONCE: usize = 16;
/// Reports that no reply waits for leave together, so that they share one of the authority's
/// commits and most calls do not queue behind one.
const GATHER: Duration = Duration::from_millis(25);
/// Longer than the pauses between a report's tries.
const FINISH_WAIT: Duration = Duration::from_secs(7);

#[derive(Clone)]
pub struct Outcomes {
    /// Whether the reply to a successful payment waits until that is recorded.
    wait_for_success: bool,
    started: Instant,
    /// Each report that is under way holds a receiver.
    running: watch::Sender<()>,
}

/// An allowed action that awaits its outcome.
pub struct Grant {
    pub need: Need,
    pub permit: Permit,
}

/// The actions of a call that has not been forwarded. If it is dropped, as when the caller hangs
/// up while a further action is decided, their amounts are given back.
pub struct Unsent<'a> {
    outcomes: &'a Outcomes,
    pub grants: Vec<Grant>,
}

struct Ended {
    permit: Permit,
    succeeded: bool,
    financial: bool,
}

impl Outcomes {
    pub fn new(wait_for_success: bool) -> Self {
        Self {
            wait_for_success,
            started: Instant::now(),
            running: watch::Sender::new(()),
        }
    }

    /// Reports each action whose end is clear, in a task that outlives a caller who hangs up.
    /// Gives the places of the receipts that the reply may name.
    ///
    /// It waits only where money is at stake: for a refund, so that the caller can spend it at
    /// once, and unless told not to for a payment's success.
    pub async fn settle(
        &self,
        grants: Vec<Grant>,
        verdict: impl Fn(&Need) -> Verdict,
    ) -> Vec<Place> {
        let ended = grants.into_iter().filter_map(|grant| {
            let verdict = verdict(&grant.need);
            Ended::of(grant, verdict)
        });
        let ended: Vec<_> = ended.collect();
        if ended.is_empty() {
            return Vec::new();
        }
        let waits = |it: &Ended| it.financial && (self.wait_for_success || !it.succeeded);
        if ended.iter().any(waits) {
            let reported = timeout(REPORT_WAIT, self.report(ended, None)).await;
            return reported.ok().and_then(Result::ok).unwrap_or_default();
        }
        let financial = ended.iter().any(|it| it.financial);
        let places = ended.iter().filter(|_| financial).filter_map(Ended::place);
        let places = places.collect();
        let into_period = self.started.elapsed().as_micros() % GATHER.as_micros();
        self.report(
            ended,
            Some(GATHER - Duration::from_micros(into_period as u64)),
        );
        places
    }

    pub fn unsent(&self) -> Unsent<'_> {
        Unsent {
            outcomes: self,
            grants: Vec::new(),
        }
    }

    /// Lets the reports that are under way arrive, before the process ends.
    pub async fn finish(&self) {
        if timeout(FINISH_WAIT, self.running.closed()).await.is_err() {
            tracing::warn!("some outcomes could not be reported, and their amounts stay spent");
        }
    }

    fn report(
        &self,
        ended: Vec<Ended>,
        pause: Option<Duration>,
    ) -> tokio::task::JoinHandle<Vec<Place>> {
        let running = self.running.subscribe();
        tokio::spawn(async move {
            let _running = running;
            if let Some(pause) = pause {
                tokio::time::sleep(pause).await;
            }
            let reports = stream::iter(ended).map(Ended::report);
            let places: Vec<_> = reports.buffered(REPORTS_AT_ONCE).collect().await;
            places.into_iter().flatten().collect()
        })
    }
}

impl Unsent<'_> {
    pub fn take(&mut self) -> Vec<Grant> {
        std::mem::take(&mut self.grants)
    }
}

impl Drop for Unsent<'_> {
    fn drop(&mut self) {
        let refused = |grant| Ended::of(grant, Verdict::Refused);
        let ended: Vec<_> = self.take().into_iter().filter_map(refused).collect();
        if !ended.is_empty() {
            self.outcomes.report(ended, None);
        }
    }
}

impl Ended {
    fn of(Grant { need, permit }: Grant, verdict: Verdict) -> Option<Self> {
        let succeeded = match verdict {
            Verdict::Success => true,
            Verdict::Refused => false,
            Verdict::Errored if need.rule.refund_on_error => false,
            Verdict::Errored | Verdict::Unknown => return None,
        };
        Some(Self {
            permit,
            succeeded,
            financial: need.rule.magnitude.is_some(),
        })
    }

    fn place(&self) -> Option<Place> {
        self.permit.place.clone().filter(|_| self.succeeded)
    }

    async fn report(self) -> Option<Place> {
        let reported = if self.succeeded {
            self.permit.succeeded_at().await
        } else {
            self.permit.failed().await.map(|()| None)
        };
        reported
            .inspect_err(|error| tracing::warn!(%error, "an amount stays spent"))
            .ok()
            .flatten()
    }
}

/// Names each receipt by its place in the audit chain.
pub fn add_receipts(headers: &mut HeaderMap, places: &[Place]) {
    for Place { position, hash } in places {
        let reference = format!("\"{hash}\";position={position}");
        headers.append("x-attp-receipt", header_text(&reference));
    }
}
