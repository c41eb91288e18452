//! Tests that run whole histories through the trust model, and their shared fixtures.

mod model;
mod scenarios;

use serde_json::{Value, json};

use super::simulation::SimulationReport;
use super::*;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, Time};

/// `hour` may be fractional.
fn at(day: i64, hour: f64) -> Time {
    Time::from_ms((20_000 + day) * DAY_MS + (hour * HOUR_MS as f64) as i64)
}

struct TestSimulation<'a>(Simulation<'a>);

impl<'a> TestSimulation<'a> {
    /// A simulation with one agent, "a", of the principal "p".
    fn with_agent(level: Level, policy: &'a Policy) -> Self {
        let mut sim = Self(Simulation::new(policy));
        sim.send(
            at(0, 9.0),
            json!({"event": "enrol", "principal": "p", "level": level}),
        );
        sim
    }

    fn send(&mut self, at: Time, mut event: Value) -> SimulationReport {
        event["at"] = json!(at);
        if event["agent"].is_null() {
            event["agent"] = json!("a");
        }
        self.0
            .apply(&serde_json::from_value(event).unwrap())
            .unwrap()
    }

    fn query(&mut self, at: Time) -> SimulationReport {
        self.send(at, json!({"event": "query"}))
    }

    fn pay(&mut self, at: Time, cents: u64, to: &str) -> SimulationReport {
        self.pay_with_outcome(at, cents, to, "success")
    }

    fn pay_with_outcome(
        &mut self,
        at: Time,
        cents: u64,
        to: &str,
        outcome: &str,
    ) -> SimulationReport {
        let event = json!({
            "event": "action", "action": "pay", "magnitude": cents, "counterparty": to, "outcome": outcome,
        });
        self.send(at, event)
    }

    /// Makes ten equal payments on each day, from 09:00.
    fn pay_daily(&mut self, days: std::ops::Range<i64>, cents: u64) {
        for day in days {
            for n in 0..10 {
                self.pay(at(day, 9.0 + 0.75 * f64::from(n)), cents, "shop");
            }
        }
    }
}

impl SimulationReport {
    fn verdict(&self) -> Verdict {
        self.action.as_ref().unwrap().decision
    }

    fn anomalies(&self) -> &[AnomalyKind] {
        &self.action.as_ref().unwrap().anomalies
    }
}

/// One agent's state, for tests that need more control than the simulator gives.
#[derive(Clone)]
struct TestAgent {
    standing: TrustStanding,
    history: BehaviourHistory,
    spend: SpendWindow,
    shared: SharedSpend,
}

impl TestAgent {
    fn granted(level: Level, policy: &Policy) -> Self {
        let mut standing = TrustStanding::new(at(0, 0.0));
        standing.grant(level, at(0, 0.0), policy);
        let (history, spend, shared) = Default::default();
        Self {
            standing,
            history,
            spend,
            shared,
        }
    }

    fn actor(&mut self) -> ActingAgent<'_> {
        ActingAgent {
            standing: &mut self.standing,
            history: &mut self.history,
            budget: SpendBudget {
                own: &mut self.spend,
                delegators: Vec::new(),
                shared: &mut self.shared,
                principal_daily_cents: None,
            },
        }
    }
}

fn attempt(cents: u64) -> ActionInput<'static> {
    ActionInput {
        action: "pay",
        in_scope: true,
        cents,
        counterparty: Some("shop"),
        self_dealing: false,
        min_level: Level::L0,
        level_cap: Level::L4,
        gate: GateVerdict::Allow,
        approval: ApprovalStatus::Unapproved,
        prior_review: PriorReview::None,
    }
}
