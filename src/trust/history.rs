//! What an agent has done lately. Every part is bounded, so a decision costs the same after a
//! million actions as after a thousand.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::anomaly::Ledger;
use super::detectors::{Amounts, Burst, Counterparties, Hours, Probes};
use super::marks::Marks;
use super::window::CallWindow;
use super::{AnomalyKind, Attempt, Policy};
use crate::clock::{HOUR_MS, Time};

/// An agent's baseline and the state of its detectors. Only actions and outcomes need it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    amounts: Amounts,
    counterparties: Counterparties,
    hours: Hours,
    burst: Burst,
    pub(super) probes: Probes,
    self_dealing: Marks,
    fined_at: VecDeque<Time>,
    pub(super) usual: Marks,
    pub(super) good: Marks,
    pub(super) calls: CallWindow,
    pub(super) ledger: Ledger,
}

/// How an action compares with the baseline.
pub(super) struct Comparison {
    pub kinds: Vec<AnomalyKind>,
    pub usual_amount: bool,
    counterparty: Option<u32>,
}

/// What payment-trust-00 section 10.2 shows of a history.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TrackRecord {
    /// Allowed actions, ever.
    transaction_count: u64,
    /// Good outcomes among the recent ones, from 0 to 1.
    success_rate: f64,
    operational_days: u32,
}

impl History {
    pub fn track_record(&self, standing: &super::Standing) -> TrackRecord {
        let good = self.good.ratio();
        TrackRecord {
            transaction_count: self.usual.pushed(),
            success_rate: super::change::shown(f64::from(good.hits) / f64::from(good.of.max(1))),
            operational_days: standing.active_days(),
        }
    }
    /// Runs the detectors that see every attempt, allowed or not.
    pub(super) fn watch(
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

    /// Runs the detectors that see only an action within its limits.
    pub(super) fn compare(&self, attempt: &Attempt, now: Time, policy: &Policy) -> Comparison {
        let counterparty = attempt.counterparty.map(Counterparties::digest);
        let (mut kinds, mut usual_amount) = (Vec::new(), true);
        if let Some(baseline) = self.amounts.baseline(attempt.cents, policy) {
            usual_amount = !baseline.is_passed_by(policy.usual_sigmas);
            if baseline.is_outsized(policy) {
                kinds.push(AnomalyKind::Magnitude);
            }
            if baseline.is_passed_by(policy.counterparty_sigmas)
                && counterparty.is_some_and(|digest| !self.counterparties.knows(digest))
            {
                kinds.push(AnomalyKind::Counterparty);
            }
        }
        if self.hours.is_odd(now, policy) {
            kinds.push(AnomalyKind::Temporal);
        }
        Comparison {
            kinds,
            usual_amount,
            counterparty,
        }
    }

    /// Adds an allowed action to the baseline, and says whether to flag it as self-dealing.
    pub(super) fn learn(
        &mut self,
        attempt: &Attempt,
        comparison: &Comparison,
        flagged: bool,
        now: Time,
        policy: &Policy,
    ) -> bool {
        self.self_dealing
            .push(attempt.self_dealing, policy.history_length);
        if attempt.self_dealing {
            // It must not shape the baseline either, or an owner could make anything look usual.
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

    /// Uses up one of the period's fines for passing a limit, if one is left.
    pub(super) fn take_fine(&mut self, now: Time, policy: &Policy) -> bool {
        let period_ms = i64::from(policy.penalty_hours) * HOUR_MS;
        self.fined_at.retain(|at| now.ms_since(*at) < period_ms);
        let left = self.fined_at.len() < policy.over_limit_fines.into();
        if left {
            self.fined_at.push_back(now);
        }
        left
    }
}
