//! Property test: random histories are checked against a reference model that keeps every action.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::limits::MAX_MAGNITUDE;
use crate::trust::change::LevelChangeCause;

const AGENTS: usize = 3;

/// Small values, so that a short history reaches every limit and every rung.
const POLICY: &str = "
    cooling_hours = 6
    dormancy_days = 2
    success_bonus = 4
    history_length = 10
    baseline_amounts = 5
    l1 = { shared_daily_cents = 6000, calls_per_minute = 2, promotion_hours = 2, promotion_successes = 2 }
    l2 = { daily_cents = 15000, shared_daily_cents = 20000, calls_per_minute = 3, promotion_hours = 12, promotion_successes = 3 }
    l3 = { promotion_hours = 24, promotion_successes = 4 }
    l4 = { promotion_hours = 30, promotion_successes = 3 }
";

#[derive(Clone, Debug)]
enum ModelStep {
    Act {
        cents: u64,
        self_dealing: bool,
        then: Option<ActionOutcome>,
    },
    Report {
        nth_last: usize,
        outcome: ActionOutcome,
    },
    Approve,
    FailChallenge,
}

fn steps() -> impl Strategy<Value = Vec<(i64, usize, ModelStep)>> {
    use ActionOutcome::{Disputed, Failed, Reversed, Success};
    let wait = prop_oneof![
        20 => Just(0),
        20 => 0..MINUTE_MS,
        20 => 0..3 * HOUR_MS,
        1 => DAY_MS - 2 * MINUTE_MS..DAY_MS + 2 * MINUTE_MS,
        1 => 0..5 * DAY_MS,
    ];
    let cents = prop_oneof![
        4 => Just(0),
        4 => Just(1_000),
        4 => 1..1_200_u64,
        2 => 9_000..10_100_u64,
        1 => 1..=MAX_MAGNITUDE,
    ];
    let then = prop::option::weighted(0.7, Just(Success));
    let outcome = prop::sample::select(vec![Success, Failed, Disputed, Reversed]);
    let step = prop_oneof![
        20 => (cents, prop::bool::weighted(0.1), then)
            .prop_map(|(cents, self_dealing, then)| ModelStep::Act { cents, self_dealing, then }),
        6 => (0..8_usize, outcome).prop_map(|(nth_last, outcome)| ModelStep::Report { nth_last, outcome }),
        2 => Just(ModelStep::Approve),
        1 => Just(ModelStep::FailChallenge),
    ];
    prop::collection::vec((wait, 0..AGENTS, step), 200..400)
}

struct ModelAction {
    agent: usize,
    at: Time,
    cents: u64,
    level: Level,
    clean: bool,
    booking: BookedAction,
    succeeded_at: Option<Time>,
}

/// The reference model's view of one agent's rung.
#[derive(Clone)]
struct ModelRung {
    rung: Level,
    /// A lower bound on when the rung was reached, since a promotion may be dated before it was
    /// observed.
    since: Time,
    approved: bool,
}

struct ReferenceModel {
    policy: Policy,
    now: Time,
    agents: Vec<TestAgent>,
    shared: SharedSpend,
    allowed: Vec<ModelAction>,
    rungs: Vec<ModelRung>,
    /// When each agent's state was last written.
    written: Vec<Time>,
    promotions: Vec<Level>,
}

impl ReferenceModel {
    fn new(levels: [Level; AGENTS]) -> Self {
        let (policy, now) = (toml::from_str(POLICY).unwrap(), at(0, 0.0));
        Self {
            agents: levels
                .map(|level| TestAgent::granted(level, &policy))
                .into(),
            rungs: levels
                .map(|rung| ModelRung {
                    rung,
                    since: now,
                    approved: false,
                })
                .into(),
            written: vec![now; AGENTS],
            shared: SharedSpend::default(),
            allowed: Vec::new(),
            promotions: Vec::new(),
            policy,
            now,
        }
    }

    fn spent(&self, span_ms: i64, counts: impl Fn(&ModelAction) -> bool) -> u64 {
        let not_failed = |a: &&ModelAction| a.booking.outcome() != Some(ActionOutcome::Failed);
        let recent = self
            .allowed
            .iter()
            .filter(|a| self.now.ms_since(a.at) < span_ms);
        recent
            .filter(not_failed)
            .filter(|a| counts(a))
            .map(|a| a.cents)
            .sum()
    }

    fn step(&mut self, agent: usize, step: &ModelStep) {
        // This call only catches up, so that time-driven changes are checked before the step's own.
        let settled = self.agents[agent]
            .standing
            .withdraw_attestation(self.now, &self.policy);
        self.check_level_changes(agent, &settled);
        self.written[agent] = self.now;
        let (now, standing) = (self.now, &mut self.agents[agent].standing);
        match *step {
            ModelStep::Act {
                cents,
                self_dealing,
                then,
            } => {
                if let (true, Some(outcome)) = (self.act(agent, cents, self_dealing), then) {
                    self.report(self.allowed.len() - 1, outcome);
                }
            }
            ModelStep::Report { nth_last, outcome } => {
                let own = (0..self.allowed.len())
                    .rev()
                    .filter(|n| self.allowed[*n].agent == agent);
                if let Some(index) = own.clone().nth(nth_last) {
                    self.report(index, outcome);
                }
            }
            ModelStep::Approve => {
                if let Ok(changes) = standing.approve_l4(now, &self.policy) {
                    assert_eq!(
                        self.rungs[agent].rung.max(Level::L3),
                        self.rungs[agent].rung
                    );
                    self.rungs[agent].approved = true;
                    self.check_level_changes(agent, &changes);
                }
            }
            ModelStep::FailChallenge => {
                let before = standing.assess(now, &self.policy).level;
                assert!(
                    !standing
                        .charge_failed_challenge(now, &self.policy)
                        .quarantine
                );
                assert_eq!(standing.assess(now, &self.policy).level, before);
            }
        }
        let stored = self.agents[agent].spend.spent(now);
        let own = |span_ms| self.spent(span_ms, |a| a.agent == agent);
        assert!((own(DAY_MS)..=own(DAY_MS + MINUTE_MS)).contains(&stored));
    }

    fn act(&mut self, agent: usize, cents: u64, self_dealing: bool) -> bool {
        let now = self.now;
        let before = self.agents[agent].standing.assess(now, &self.policy);
        let (level, limits) = (before.limit_level, self.policy.limits(before.limit_level));
        assert!(level <= before.level && before.level <= self.rungs[agent].rung);
        let own = |span_ms| self.spent(span_ms, |a| a.agent == agent) + cents;
        let shared = |span_ms| self.spent(span_ms, |a| a.level == level) + cents;
        let fits = [DAY_MS, DAY_MS + MINUTE_MS].map(|span_ms| {
            cents == 0
                || (cents <= limits.per_action_cents
                    && own(span_ms) <= limits.daily_cents
                    && shared(span_ms) <= limits.shared_daily_cents)
        });
        let calls = self
            .allowed
            .iter()
            .filter(|a| a.agent == agent && now.ms_since(a.at) < MINUTE_MS);
        let within_rate = calls.count() < limits.calls_per_minute as usize;

        let mut actor = self.agents[agent].actor();
        actor.budget.shared = &mut self.shared;
        let decision = actor.decide(
            &ActionInput {
                self_dealing,
                ..attempt(cents)
            },
            now,
            &self.policy,
        );
        self.check_level_changes(agent, &decision.effects.changes);
        if let Some(limit) = decision.refusal.as_ref().and_then(|refusal| refusal.limit) {
            assert!(
                limit == LimitKind::Rate || !fits[1],
                "denied within its limits"
            );
            let after = self.agents[agent].standing.assess(now, &self.policy);
            assert!(
                decision.flag.is_some() || after.level == before.level,
                "a fine cost a level"
            );
        }
        let Some(booking) = decision.booking else {
            return false;
        };
        assert!(fits[0] && within_rate, "allowed past a limit");
        let clean = !self_dealing && decision.flag.is_none();
        self.allowed.push(ModelAction {
            agent,
            at: now,
            cents,
            level,
            clean,
            booking,
            succeeded_at: None,
        });
        true
    }

    fn report(&mut self, index: usize, outcome: ActionOutcome) {
        let action = &mut self.allowed[index];
        let (agent, earlier) = (action.agent, action.booking.outcome());
        let mut actor = self.agents[agent].actor();
        actor.budget.shared = &mut self.shared;
        let moved = actor.report_outcome(&mut action.booking, outcome, self.now, &self.policy);
        let from = matches!(outcome, ActionOutcome::Disputed | ActionOutcome::Reversed)
            .then_some(ActionOutcome::Success);
        assert_eq!(moved.is_ok(), earlier == from || earlier == Some(outcome));
        if let Ok(changes) = moved {
            if earlier != Some(outcome) {
                action.succeeded_at = (outcome == ActionOutcome::Success).then_some(self.now);
            }
            self.check_level_changes(agent, &changes);
        }
    }

    /// Checks that each promotion in `changes` was earned, and applies any demotion to the model.
    fn check_level_changes(&mut self, agent: usize, changes: &[TrustChange]) {
        let modelled = &mut self.rungs[agent];
        for change in changes {
            let TrustChange::Level {
                to,
                cause: LevelChangeCause::Promotion,
                score,
                ..
            } = *change
            else {
                continue;
            };
            let rules = self.policy.rules(to);
            let due = modelled
                .since
                .plus_ms(i64::from(rules.promotion_hours) * HOUR_MS);
            let counts = |a: &&ModelAction| {
                a.agent == agent && a.clean && a.succeeded_at >= Some(modelled.since)
            };
            assert_eq!(modelled.rung.next(), Some(to));
            assert!(due <= self.now, "promoted early");
            assert!(
                self.allowed.iter().filter(counts).count() >= rules.promotion_successes as usize
            );
            assert!(score >= rules.min_score && (to < Level::L4 || modelled.approved));
            let since = due.max(self.written[agent]);
            if self.now.ms_since(since) < i64::from(self.policy.cooling_hours) * HOUR_MS {
                assert!(
                    self.agents[agent]
                        .standing
                        .assess(self.now, &self.policy)
                        .limit_level
                        < to
                );
            }
            *modelled = ModelRung {
                rung: to,
                since,
                approved: false,
            };
            self.promotions.push(to);
        }
        let next = self.agents[agent]
            .standing
            .next_promotion(self.now, &self.policy)
            .map(|next| next.to);
        let rung = Level::ALL
            .into_iter()
            .find(|level| level.next() == next)
            .unwrap();
        assert!(rung <= modelled.rung, "a promotion was not audited");
        if rung < modelled.rung {
            *modelled = ModelRung {
                rung,
                since: self.now,
                approved: false,
            };
        }
    }
}

#[test]
fn no_history_passes_a_limit_or_promotes_early() {
    let config = Config {
        cases: 48,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..Config::default()
    };
    let levels = prop::array::uniform3(prop::sample::select(&Level::ALL[..3]));
    let reached = std::cell::RefCell::new(std::collections::BTreeSet::new());
    proptest!(config, |(levels in levels, steps in steps())| {
        let mut model = ReferenceModel::new(levels);
        for (wait_ms, agent, step) in &steps {
            model.now = model.now.plus_ms(*wait_ms);
            model.step(*agent, step);
        }
        reached.borrow_mut().extend(model.promotions);
    });
    assert!(
        reached.into_inner().iter().eq(&Level::ALL[1..]),
        "some step was never tried"
    );
}
