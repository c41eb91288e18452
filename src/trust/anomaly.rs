//! What flagged actions cost, and how an operator takes that back.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Change, Effects, History, Policy, Standing};
use crate::array_form::array_form;
use crate::clock::{HOUR_MS, Time};

/// How many undismissed anomalies are told apart. Older ones block a promotion for their full
/// time, even if dismissed.
const OPEN_ANOMALIES: usize = 64;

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

/// What was odd about one attempt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Anomaly {
    /// Counts the agent's anomalies.
    #[serde(rename = "anomaly")]
    pub id: u64,
    pub kinds: Vec<AnomalyKind>,
    pub critical: bool,
    /// What it cost.
    pub points: f64,
}

/// An anomaly with all that its dismissal needs. Whoever keeps it must dismiss it only once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flag {
    pub anomaly: Anomaly,
    at: Time,
    charge: Charge,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Charge {
    pub points: f64,
    pub harm: f64,
    /// The standing's counts of recovered points and of pardons at the time.
    pub recovered: f64,
    pub pardons: u32,
}

array_form! {
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub(super) struct Ledger {
        count: u64,
        /// When each kind was last charged; `None` stands for a critical anomaly.
        charged: Vec<(Option<AnomalyKind>, Time)>,
        pardons: u32,
        open: VecDeque<(u64, Time, bool)>,
        /// The latest anomaly, and the latest critical one, that `open` had no room for.
        older: (Option<Time>, Option<Time>),
    }
}

impl Flag {
    /// Returns the points, and stops the anomaly from blocking a promotion. A level that it
    /// cost is earned again, or granted.
    pub fn dismiss(
        &self,
        standing: &mut Standing,
        history: &mut History,
        now: Time,
        policy: &Policy,
    ) -> Vec<Change> {
        let ledger = &mut history.ledger;
        ledger.open.retain(|(id, ..)| *id != self.anomaly.id);
        let left = ledger.open.iter().fold(ledger.older, latest);
        standing.refund_anomaly((self.anomaly.id, self.at, &self.charge), left, now, policy)
    }
}

impl Ledger {
    /// Records and charges the `kinds` of one attempt, of which self-dealing is none.
    pub fn record(
        &mut self,
        kinds: Vec<AnomalyKind>,
        standing: &mut Standing,
        now: Time,
        policy: &Policy,
    ) -> (Flag, Effects) {
        let critical = kinds.len() >= policy.critical_kinds.into();
        let (mut points, mut harm) = (0.0, 0.0);
        if critical && self.is_chargeable(None, now, policy) {
            (points, harm) = (policy.critical_cost, policy.critical_harm);
        }
        for kind in &kinds {
            points += match kind {
                AnomalyKind::Probing => policy.probing_cost,
                _ if !critical && self.is_chargeable(Some(*kind), now, policy) => {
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
        if self.open.len() >= OPEN_ANOMALIES {
            self.older = self.open.pop_front().iter().fold(self.older, latest);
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
            Flag {
                anomaly,
                at: now,
                charge,
            },
            effects,
        )
    }

    fn is_chargeable(&mut self, kind: Option<AnomalyKind>, now: Time, policy: &Policy) -> bool {
        let period_ms = i64::from(policy.penalty_hours) * HOUR_MS;
        self.charged.retain(|(_, at)| now.ms_since(*at) < period_ms);
        let due = self.charged.iter().all(|(charged, _)| *charged != kind);
        if due {
            self.charged.push((kind, now));
        }
        due
    }
}

fn latest(
    (any, critical): (Option<Time>, Option<Time>),
    (_, at, is_critical): &(u64, Time, bool),
) -> (Option<Time>, Option<Time>) {
    (any.max(Some(*at)), critical.max(is_critical.then_some(*at)))
}
