//! An agent's recent behaviour, against which anomalies are detected. Every part is bounded, so the
//! cost of a decision does not grow with the number of past actions.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::anomaly::AnomalyLog;
use super::bit_history::BitHistory;
use super::detectors::{
    ActiveHours, AmountHistory, KnownCounterparties, ProbingRun, VelocityWindow,
};
use super::window::CallWindow;
use super::{ActionInput, AnomalyKind, Policy};
use crate::clock::Time;

/// An agent's baseline and the state of its detectors. It is needed only for actions and their
/// outcomes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BehaviourHistory {
    amounts: AmountHistory,
    counterparties: KnownCounterparties,
    hours: ActiveHours,
    /// The recent attempts, for the velocity detector.
    burst: VelocityWindow,
    pub(super) probes: ProbingRun,
    /// For each recent allowed action, whether it was with an agent of the same principal.
    self_dealing: BitHistory,
    /// When the recent penalties for exceeding a limit were charged.
    fined_at: VecDeque<Time>,
    /// For each recent allowed action, whether it had a usual amount and no anomaly.
    pub(super) usual: BitHistory,
    /// For each recent outcome, whether it was a success of an action with no anomaly.
    pub(super) good: BitHistory,
    pub(super) calls: CallWindow,
    /// The recent anomalies, and the points that they cost.
    pub(super) ledger: AnomalyLog,
}

/// How an action compares with the baseline.
pub(super) struct BaselineComparison {
    pub kinds: Vec<AnomalyKind>,
    pub usual_amount: bool,
    /// The digest of the counterparty's name.
    counterparty: Option<u32>,
}

/// The summary of a history that payment-trust-00 section 10.2 publishes.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HistorySummary {
    /// The lifetime count of allowed actions, without self-dealing.
    transaction_count: u64,
    /// The share of recent outcomes that were good, from 0 to 1.
    success_rate: f64,
    operational_days: u32,
}

impl BehaviourHistory {
    pub fn summary(&self, standing: &super::TrustStanding) -> HistorySummary {
        let good = self.good.ratio();
        HistorySummary {
            transaction_count: self.usual.pushed(),
            success_rate: super::change::round_points(
                f64::from(good.hits) / f64::from(good.of.max(1)),
            ),
            operational_days: standing.active_days(),
        }
    }

    /// Runs the velocity and probing detectors, which see every attempt, allowed or not.
    pub(super) fn observe_attempt(
        &mut self,
        cents: u64,
        per_action_cents: u64,
        now: Time,
        policy: &Policy,
    ) -> Vec<AnomalyKind> {
        let mut kinds = Vec::new();
        if self.burst.add(now, policy) && self.hours.days() >= policy.velocity_active_days {
            kinds.push(AnomalyKind::Velocity);
        }
        if self
            .probes
            .add(cents, per_action_cents, self.amounts.largest(), now, policy)
        {
            kinds.push(AnomalyKind::Probing);
        }
        kinds
    }

    /// Runs the magnitude, counterparty and temporal detectors, which see only an action within its
    /// limits.
    pub(super) fn compare_with_baseline(
        &self,
        attempt: &ActionInput,
        now: Time,
        policy: &Policy,
    ) -> BaselineComparison {
        let counterparty = attempt.counterparty.map(KnownCounterparties::digest);
        let (mut kinds, mut usual_amount) = (Vec::new(), true);
        if let Some(baseline) = self.amounts.deviation_of(attempt.cents, policy) {
            usual_amount = !baseline.exceeds_sigmas(policy.usual_sigmas);
            if baseline.is_magnitude_anomaly(policy) {
                kinds.push(AnomalyKind::Magnitude);
            }
            if baseline.exceeds_sigmas(policy.counterparty_sigmas)
                && counterparty.is_some_and(|digest| !self.counterparties.contains(digest))
            {
                kinds.push(AnomalyKind::Counterparty);
            }
        }
        if self.hours.is_unusual_hour(now, policy) {
            kinds.push(AnomalyKind::Temporal);
        }
        BaselineComparison {
            kinds,
            usual_amount,
            counterparty,
        }
    }

    /// Adds an allowed action to the baseline. Returns whether to flag it as self-dealing.
    pub(super) fn add_to_baseline(
        &mut self,
        attempt: &ActionInput,
        comparison: &BaselineComparison,
        flagged: bool,
        now: Time,
        policy: &Policy,
    ) -> bool {
        self.self_dealing
            .push(attempt.self_dealing, policy.history_length);
        if attempt.self_dealing {
            // Self-dealing stays out of the baseline, or a principal could make any behaviour look
            // usual.
            let share = self.self_dealing.ratio();
            return f64::from(share.hits) / f64::from(share.of) > policy.self_dealing_share;
        }
        self.usual
            .push(comparison.usual_amount && !flagged, policy.history_length);
        self.amounts.add(attempt.cents, policy);
        self.hours.add(now);
        if let Some(digest) = comparison.counterparty {
            self.counterparties.add(digest, policy);
        }
        false
    }

    /// Counts a penalty for exceeding a limit. Returns false if the period's maximum is reached.
    pub(super) fn try_count_penalty(&mut self, now: Time, policy: &Policy) -> bool {
        let period_ms = policy.penalty_period_ms();
        self.fined_at.retain(|at| now.ms_since(*at) < period_ms);
        let can_fine = self.fined_at.len() < policy.over_limit_fines.into();
        if can_fine {
            self.fined_at.push_back(now);
        }
        can_fine
    }
}
