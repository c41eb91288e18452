//! Records anomalies, charges their penalties, and refunds them when an operator dismisses one.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{BehaviourHistory, Policy, TrustChange, TrustEffects, TrustStanding};
use crate::array_form::array_form;
use crate::clock::Time;

/// How many undismissed anomalies are tracked individually. An older one blocks promotion for the
/// full period, even if it is dismissed.
const MAX_OPEN_ANOMALIES: usize = 64;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum AnomalyKind {
    Magnitude,
    Velocity,
    Temporal,
    Counterparty,
    Probing,
    SelfDealing,
}

/// The anomalies detected in one attempted action.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Anomaly {
    /// The anomaly's sequence number for this agent.
    #[serde(rename = "anomaly")]
    pub id: u64,
    pub kinds: Vec<AnomalyKind>,
    pub critical: bool,
    /// The points deducted.
    pub points: f64,
}

/// An anomaly, with what is needed to dismiss it. The caller must dismiss it at most once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AnomalyFlag {
    pub anomaly: Anomaly,
    at: Time,
    charge: AnomalyPenalty,
}

/// What an anomaly cost, kept so that a dismissal can refund it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct AnomalyPenalty {
    pub points: f64,
    pub harm: f64,
    /// The standing's `recovered` and `pardons` when the penalty was charged.
    pub recovered: f64,
    pub pardons: u32,
}

array_form! {
    /// An agent's recent anomalies.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub(super) struct AnomalyLog {
        /// The number of anomalies so far, which is also the latest one's id.
        count: u64,
        /// When each kind was last charged; `None` stands for a critical anomaly.
        charged: Vec<(Option<AnomalyKind>, Time)>,
        /// The standing's `pardons` at the last anomaly. A newer grant clears `open` and `older`.
        pardons: u32,
        /// The undismissed anomalies, oldest first: id, time, and whether it is critical.
        open: VecDeque<(u64, Time, bool)>,
        /// The times of the latest anomaly and the latest critical one that were evicted from
        /// `open`.
        older: (Option<Time>, Option<Time>),
    }
}

impl AnomalyFlag {
    /// Refunds the points, and stops the anomaly from blocking a promotion. A level that it cost
    /// must be earned or granted again.
    pub fn dismiss(
        &self,
        standing: &mut TrustStanding,
        history: &mut BehaviourHistory,
        now: Time,
        policy: &Policy,
    ) -> Vec<TrustChange> {
        let ledger = &mut history.ledger;
        ledger.open.retain(|(id, ..)| *id != self.anomaly.id);
        let remaining = ledger.open.iter().fold(ledger.older, fold_latest);
        standing.refund_anomaly(
            (self.anomaly.id, self.at, &self.charge),
            remaining,
            now,
            policy,
        )
    }
}

impl AnomalyLog {
    /// Records and charges the anomalies of one attempt. `kinds` must not include self-dealing.
    pub fn record(
        &mut self,
        kinds: Vec<AnomalyKind>,
        standing: &mut TrustStanding,
        now: Time,
        policy: &Policy,
    ) -> (AnomalyFlag, TrustEffects) {
        let critical = kinds.len() >= policy.critical_kinds.into();
        let (mut points, mut harm) = (0.0, 0.0);
        if critical && self.try_count_charge(None, now, policy) {
            (points, harm) = (policy.critical_cost, policy.critical_harm);
        }
        for kind in &kinds {
            points += match kind {
                AnomalyKind::Probing => policy.probing_cost,
                _ if !critical && self.try_count_charge(Some(*kind), now, policy) => {
                    policy.anomaly_cost
                }
                _ => continue,
            };
            harm += policy.anomaly_harm;
        }
        self.count += 1;
        if self.pardons != standing.pardons() {
            (self.pardons, self.open, self.older) =
                (standing.pardons(), VecDeque::new(), (None, None));
        }
        if self.open.len() >= MAX_OPEN_ANOMALIES {
            self.older = self.open.pop_front().iter().fold(self.older, fold_latest);
        }
        self.open.push_back((self.count, now, critical));
        let mut anomaly = Anomaly {
            id: self.count,
            kinds,
            critical,
            points,
        };
        let (charge, effects) = standing.charge_anomaly(&mut anomaly, harm, now, policy);
        (
            AnomalyFlag {
                anomaly,
                at: now,
                charge,
            },
            effects,
        )
    }

    /// Counts a charge for `kind`. Returns false if it was already charged in this penalty period.
    fn try_count_charge(&mut self, kind: Option<AnomalyKind>, now: Time, policy: &Policy) -> bool {
        let period_ms = policy.penalty_period_ms();
        self.charged.retain(|(_, at)| now.ms_since(*at) < period_ms);
        let due = self.charged.iter().all(|(charged, _)| *charged != kind);
        if due {
            self.charged.push((kind, now));
        }
        due
    }
}

/// Folds an anomaly into the times of the latest anomaly and the latest critical one.
fn fold_latest(
    (any, critical): (Option<Time>, Option<Time>),
    (_, at, is_critical): &(u64, Time, bool),
) -> (Option<Time>, Option<Time>) {
    (any.max(Some(*at)), critical.max(is_critical.then_some(*at)))
}
