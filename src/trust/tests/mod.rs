//! Whole histories, run through the engine.

mod model;
mod scenarios;

use serde_json::{Value, json};

use super::simulation::Report;
use super::*;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, Time};

/// `hour` may be fractional.
fn at(day: i64, hour: f64) -> Time {
    Time::from_ms((20_000 + day) * DAY_MS + (hour * HOUR_MS as f64) as i64)
}

struct Fleet<'a>(Simulation<'a>);

impl<'a> Fleet<'a> {
    /// With the agent "a" of principal "p".
    fn of(level: Level, policy: &'a Policy) -> Self {
        let mut fleet = Self(Simulation::new(policy));
        fleet.send(
            at(0, 9.0),
            json!({"event": "enrol", "principal": "p", "level": level}),
        );
        fleet
    }

    fn send(&mut self, at: Time, mut event: Value) -> Report {
        event["at"] = json!(at);
        if event["agent"].is_null() {
            event["agent"] = json!("a");
        }
        self.0
            .apply(&serde_json::from_value(event).unwrap())
            .unwrap()
    }

    fn query(&mut self, at: Time) -> Report {
        self.send(at, json!({"event": "query"}))
    }

    fn pay(&mut self, at: Time, cents: u64, to: &str) -> Report {
        self.pay_with(at, cents, to, "success")
    }

    fn pay_with(&mut self, at: Time, cents: u64, to: &str, outcome: &str) -> Report {
        let event = json!({
            "event": "action", "action": "pay", "magnitude": cents, "counterparty": to, "outcome": outcome,
        });
        self.send(at, event)
    }

    /// Ten equal payments a day, from nine o'clock.
    fn work(&mut self, days: std::ops::Range<i64>, cents: u64) {
        for day in days {
            for n in 0..10 {
                self.pay(at(day, 9.0 + 0.75 * f64::from(n)), cents, "shop");
            }
        }
    }
}

impl Report {
    fn verdict(&self) -> Verdict {
        self.action.as_ref().unwrap().decision
    }

    fn anomalies(&self) -> &[AnomalyKind] {
        &self.action.as_ref().unwrap().anomalies
    }
}

/// One agent, for what the simulator does not reach.
#[derive(Clone)]
struct Solo {
    standing: Standing,
    history: History,
    spend: SpendWindow,
    shared: SharedSpend,
}

impl Solo {
    fn granted(level: Level, policy: &Policy) -> Self {
        let mut standing = Standing::new(at(0, 0.0));
        standing.grant(level, at(0, 0.0), policy);
        let (history, spend, shared) = Default::default();
        Self {
            standing,
            history,
            spend,
            shared,
        }
    }

    fn actor(&mut self) -> Actor<'_> {
        Actor {
            standing: &mut self.standing,
            history: &mut self.history,
            budget: Budget {
                own: &mut self.spend,
                delegators: Vec::new(),
                shared: &mut self.shared,
                principal_daily_cents: None,
            },
        }
    }
}

fn attempt(cents: u64) -> Attempt<'static> {
    Attempt {
        action: "pay",
        in_scope: true,
        cents,
        counterparty: Some("shop"),
        self_dealing: false,
        min_level: Level::L0,
        cap: Level::L4,
        gate: Gate::Allow,
        hold: Hold::Possible,
        precedent: Precedent::None,
    }
}
