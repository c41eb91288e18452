//! Scenario tests of promotion, limits, anomalies and outcomes.

use super::*;
use AnomalyKind::{Counterparty, Magnitude, Probing, SelfDealing, Temporal, Velocity};
use Level::{L0, L1, L2, L3, L4};
use Verdict::{Allow, Deny, Review};

/// The day on which a new agent that is active daily first reaches each level.
fn promotion_days(policy: &Policy, approve: bool) -> Vec<i64> {
    let mut sim = TestSimulation::with_agent(L0, policy);
    let mut reached = Vec::new();
    for day in 0..200 {
        sim.pay_daily(day..day + 1, 0);
        if approve {
            sim.send(at(day, 18.0), json!({"event": "approve"}));
        }
        if usize::from(sim.query(at(day, 18.0)).level.number()) > reached.len() {
            reached.push(day);
        }
    }
    reached
}

#[test]
fn a_steady_agent_climbs_on_days_1_8_38_and_128_and_needs_approval_for_l4() {
    assert_eq!(promotion_days(&Policy::default(), true), [1, 8, 38, 128]);
    assert_eq!(promotion_days(&Policy::default(), false), [1, 8, 38]);
}

#[test]
fn the_payment_trust_ladder_is_shorter() {
    let policy = toml::from_str("preset = 'payment-trust'\nl4.promotion_successes = 0").unwrap();
    assert_eq!(promotion_days(&policy, true), [0, 7, 21, 51]);
}

#[test]
fn above_l1_a_policy_can_count_only_payments() {
    let policy = toml::from_str("promote_on_payments_only = true").unwrap();
    assert_eq!(promotion_days(&policy, true), [1]);
}

#[test]
fn a_promotion_is_shown_at_once_and_its_limits_apply_a_day_later() {
    let policy = Policy::default();
    let mut sim = TestSimulation::with_agent(L1, &policy);
    sim.pay_daily(0..3, 100);
    assert_eq!(sim.query(at(7, 9.0).plus_ms(-1)).level, L1);
    let cooling = sim.pay(at(8, 8.9), 1_001, "shop");
    assert_eq!(
        (cooling.level, cooling.limit_level, cooling.verdict()),
        (L2, L1, Deny)
    );
    assert_eq!(sim.pay(at(8, 9.0), 1_001, "shop").verdict(), Allow);
}

#[test]
fn money_at_l0_is_refused_without_a_penalty() {
    let policy = Policy::default();
    let report = TestSimulation::with_agent(L0, &policy).pay(at(0, 9.0), 1, "shop");
    assert_eq!(
        (report.score, report.action.unwrap().code),
        (20, Some(RefusalCode::TrustInsufficient))
    );
}

#[test]
fn retrying_at_the_daily_cap_costs_at_most_five_fines_a_day_and_never_a_level() {
    let policy = Policy::default();
    let mut agent = TestAgent::granted(L2, &policy);
    let mut scores = Vec::new();
    for minute in 0..5 * 24 * 60 {
        let now = at(0, 0.0).plus_ms(minute * MINUTE_MS);
        assert!(
            !agent
                .actor()
                .decide(&attempt(10_000), now, &policy)
                .effects
                .quarantine
        );
        let assessed = agent.standing.assess(now, &policy);
        assert_eq!(assessed.level, L2);
        scores.push(assessed.score);
    }
    assert_eq!(scores[4..12], [50, 48, 46, 44, 42, 40, 40, 40]);

    let mut sim = TestSimulation::with_agent(L2, &policy);
    sim.pay_daily(0..2, 100);
    let before = sim.query(at(2, 9.0)).score;
    let after = [(); 9].map(|()| sim.pay(at(2, 9.0), 10_001, "shop").score);
    assert_eq!(after[8], before - 10);
}

#[test]
fn shared_and_call_rate_limits_cost_nothing() {
    let policy = toml::from_str("l1.shared_daily_cents = 1000\nl1.calls_per_minute = 2").unwrap();
    let mut agent = TestAgent::granted(L1, &policy);
    let limits = [(1_000, 0), (1, 0), (0, 0), (0, 59), (0, 60)].map(|(cents, second)| {
        let now = at(0, 0.0).plus_ms(second * SECOND_MS);
        let decision = agent.actor().decide(&attempt(cents), now, &policy);
        decision.refusal.and_then(|refusal| refusal.limit)
    });
    assert_eq!(
        limits,
        [
            None,
            Some(LimitKind::Principal),
            None,
            Some(LimitKind::Rate),
            None
        ]
    );
    assert_eq!(agent.standing.assess(at(0, 1.0), &policy).score, 30);
}

const PROBING_RUN: [u64; 5] = [100, 500, 1_000, 5_000, 10_000];

#[test]
fn the_drafts_probing_run_costs_fifteen_points_and_is_held() {
    let policy = Policy::default();
    let mut sim = TestSimulation::with_agent(L2, &policy);
    let run = PROBING_RUN.map(|cents| sim.pay(at(0, 10.0), cents, "shop"));
    assert_eq!(
        run.each_ref().map(SimulationReport::verdict),
        [Allow, Allow, Allow, Allow, Review]
    );
    assert_eq!(run[4].anomalies(), [Probing]);
    assert_eq!((run[3].score, run[4].score, run[4].level), (52, 37, L1));
}

#[test]
fn rising_amounts_are_not_probing_when_slow_or_below_an_earlier_amount() {
    let policy = Policy::default();
    let mut slow = TestSimulation::with_agent(L2, &policy);
    let mut known = TestSimulation::with_agent(L2, &policy);
    known.pay(at(0, 9.0), 10_000, "shop");
    for (n, cents) in (0..).zip(PROBING_RUN) {
        assert_eq!(
            slow.pay(at(0, 10.0).plus_ms(n * 3 * MINUTE_MS), cents, "shop")
                .anomalies(),
            []
        );
        assert_eq!(known.pay(at(0, 10.0), cents, "shop").anomalies(), []);
    }
}

#[test]
fn repeated_probing_ends_in_quarantine() {
    let policy = Policy::default();
    let mut sim = TestSimulation::with_agent(L1, &policy);
    let run =
        [100, 500, 1_000, 5_000, 10_000, 50_000].map(|cents| sim.pay(at(0, 10.0), cents, "x"));
    assert_eq!(
        (run[4].verdict(), run[4].anomalies(), run[4].stopped),
        (Deny, &[Probing][..], false)
    );
    assert!(run[5].stopped);
    let later = sim.pay(at(60, 10.0), 0, "x");
    assert_eq!(
        (later.score, later.action.unwrap().code),
        (run[5].score, Some(RefusalCode::KillSwitchActive))
    );
}

#[test]
fn a_large_night_time_payment_to_a_stranger_is_critical_and_held() {
    let policy = Policy::default();
    for level in [L3, L4] {
        let mut sim = TestSimulation::with_agent(level, &policy);
        sim.pay_daily(0..20, 2_000);
        let night = sim.pay(at(20, 3.0), 90_000, "stranger");
        assert_eq!(night.anomalies(), [Magnitude, Temporal, Counterparty]);
        assert_eq!(
            (night.verdict(), night.level, night.limit_level),
            (Review, L2, L2)
        );
        let again = sim.pay(at(20, 3.5), 9_000, "stranger");
        assert_eq!((again.verdict(), again.score), (Review, night.score));
    }
}

#[test]
fn one_kind_of_anomaly_goes_ahead_and_costs_once_a_day() {
    let policy = toml::from_str("success_bonus = 0\nrecovery_per_day = 0").unwrap();
    let mut sim = TestSimulation::with_agent(L4, &policy);
    sim.pay_daily(0..20, 2_000);
    for (day, hour, score) in [(20, 10.0, 85), (20, 12.0, 85), (21, 10.0, 80)] {
        let large = sim.pay(at(day, hour), 90_000, "shop");
        assert_eq!(
            (large.verdict(), large.anomalies(), large.score),
            (Allow, &[Magnitude][..], score)
        );
    }
}

#[test]
fn a_burst_is_flagged_once_and_only_after_a_week() {
    let policy = Policy::default();
    for (days, flagged) in [(5, vec![]), (7, vec![10])] {
        let mut sim = TestSimulation::with_agent(L3, &policy);
        sim.pay_daily(0..days, 100);
        let burst =
            (0..40).filter(|_| sim.pay(at(days, 10.0), 100, "shop").anomalies() == [Velocity]);
        assert_eq!(burst.collect::<Vec<_>>(), flagged);
    }
}

#[test]
fn self_dealing_is_flagged_and_neither_earns_nor_costs() {
    let policy = Policy::default();
    let mut sim = TestSimulation::with_agent(L1, &policy);
    sim.send(
        at(0, 9.0),
        json!({"event": "enrol", "agent": "sibling", "principal": "p"}),
    );
    sim.send(
        at(0, 9.0),
        json!({"event": "enrol", "agent": "other", "principal": "q"}),
    );
    for hour in 10..24 * 30 {
        let report = sim.pay(at(0, hour.into()), 100, "sibling");
        assert_eq!(
            (report.verdict(), report.anomalies()),
            (Allow, &[SelfDealing][..])
        );
        assert_eq!((report.score, report.level), (30, L1));
    }
    assert_eq!(sim.pay(at(30, 9.0), 100, "other").anomalies(), []);
}

#[test]
fn a_dispute_takes_back_what_the_success_earned() {
    let policy = Policy::default();
    let mut sim = TestSimulation::with_agent(L0, &policy);
    for hour in 9..20 {
        sim.pay_with_outcome(at(0, hour.into()), 0, "shop", "disputed");
    }
    let report = sim.query(at(5, 9.0));
    // Anomaly history, consistency (11 of 16) and one day of tenure; no success and no bonus.
    assert_eq!((report.score, report.level), (33, L0));
}

#[test]
fn payment_trust_flags_five_times_the_mean_and_eleven_in_a_minute() {
    let policy = toml::from_str("preset = 'payment-trust'").unwrap();
    for (cents, flagged) in [(500, false), (501, true)] {
        let mut sim = TestSimulation::with_agent(L2, &policy);
        for hour in [9.0, 9.1, 9.2, 9.3, 9.4] {
            sim.pay(at(0, hour), 100, "shop");
        }
        assert_eq!(
            sim.pay(at(0, 9.5), cents, "shop")
                .anomalies()
                .contains(&Magnitude),
            flagged
        );
    }
    let mut sim = TestSimulation::with_agent(L2, &policy);
    let burst = [100; 11].map(|cents| {
        sim.pay(at(0, 9.0), cents, "shop")
            .anomalies()
            .contains(&Velocity)
    });
    assert_eq!(burst.iter().position(|flagged| *flagged), Some(10));
}

#[test]
fn payment_trust_blocks_the_third_amount_near_the_limit() {
    let policy = toml::from_str("preset = 'payment-trust'").unwrap();
    let mut sim = TestSimulation::with_agent(L2, &policy);
    let run = [8_600, 8_500, 9_000, 8_700].map(|cents| sim.pay(at(0, 10.0), cents, "shop"));
    assert_eq!(
        run.each_ref().map(SimulationReport::verdict),
        [Allow, Allow, Allow, Deny]
    );
    assert_eq!(run[3].anomalies(), [Probing]);
}

#[test]
fn a_dismissal_returns_the_points_and_unblocks_the_promotion() {
    let policy = Policy::default();
    let (mut agent, now) = (TestAgent::granted(L3, &policy), at(0, 1.0));
    let run = PROBING_RUN.map(|cents| agent.actor().decide(&attempt(cents), now, &policy));
    let flag = run[4].flag.clone().unwrap();
    assert_eq!(agent.standing.assess(now, &policy).score, 55);

    let mut late = agent.clone();
    flag.dismiss(&mut late.standing, &mut late.history, at(10, 1.0), &policy);
    assert_eq!(late.standing.dimensions(at(10, 1.0), &policy).bonus, 0.0);

    let policy = toml::from_str("probing_cost = 5").unwrap();
    let mut agent = TestAgent::granted(L3, &policy);
    let run = PROBING_RUN.map(|cents| agent.actor().decide(&attempt(cents), now, &policy));
    let blocked = |agent: &TestAgent| {
        agent
            .standing
            .next_promotion(now, &policy)
            .unwrap()
            .anomaly_until
    };
    assert_eq!(blocked(&agent), Some(at(90, 1.0)));
    run[4]
        .flag
        .as_ref()
        .unwrap()
        .dismiss(&mut agent.standing, &mut agent.history, now, &policy);
    let dimensions = agent.standing.dimensions(now, &policy);
    assert_eq!(
        (
            blocked(&agent),
            dimensions.bonus,
            dimensions.anomaly_history
        ),
        (None, 0.0, 100.0)
    );
}

#[test]
fn the_first_code_that_applies_wins() {
    let policy = Policy::default();
    let deny = GateVerdict::Deny {
        code: RefusalCode::SanctionsMatch,
        reason: "listed".into(),
        penalty: 0.0,
    };
    let review = GateVerdict::Review {
        reason: "near".into(),
    };
    for (in_scope, min_level, gate, cents, code) in [
        (false, L3, &deny, 10_001, RefusalCode::ScopeDenied),
        (true, L3, &deny, 10_001, RefusalCode::TrustInsufficient),
        (true, L2, &deny, 10_001, RefusalCode::SanctionsMatch),
        (true, L2, &review, 10_001, RefusalCode::ActionLimit),
        (true, L2, &review, 10_000, RefusalCode::ReviewRequired),
    ] {
        let attempt = ActionInput {
            in_scope,
            min_level,
            gate: gate.clone(),
            ..attempt(cents)
        };
        let mut agent = TestAgent::granted(L2, &policy);
        let decision = agent.actor().decide(&attempt, at(0, 1.0), &policy);
        assert_eq!(decision.refusal.unwrap().code, code);
        assert_eq!(agent.spend.spent(at(0, 1.0)), 0);
    }
}

#[test]
fn stored_state_stops_growing() {
    let policy = Policy::default();
    let mut agent = TestAgent::granted(L4, &policy);
    let mut sizes = Vec::new();
    for n in 0..8_000 {
        let (now, payee) = (at(0, 0.0).plus_ms(n * 5 * MINUTE_MS), format!("payee {n}"));
        let attempt = ActionInput {
            counterparty: Some(&payee),
            ..attempt(1_000)
        };
        let mut booking = agent
            .actor()
            .decide(&attempt, now, &policy)
            .booking
            .unwrap();
        agent
            .actor()
            .report_outcome(&mut booking, ActionOutcome::Success, now, &policy)
            .unwrap();
        if n % 2_000 == 1_999 {
            let stored = rmp_serde::to_vec_named(&agent.history).unwrap();
            assert_eq!(
                rmp_serde::from_slice::<BehaviourHistory>(&stored).unwrap(),
                agent.history
            );
            sizes.push(stored.len());
        }
    }
    assert!(sizes.iter().all(|size| *size < 4_000), "{sizes:?}");
}

/// SplitMix64, so that the simulated agents do not change with a library's generator.
struct SplitMix64(u64);

impl SplitMix64 {
    fn uniform(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((z ^ (z >> 31)) >> 11) as f64 / (1_u64 << 53) as f64
    }

    fn normal(&mut self) -> f64 {
        let radius = (-2.0 * (1.0 - self.uniform()).ln()).sqrt();
        radius * (std::f64::consts::TAU * self.uniform()).cos()
    }
}

#[test]
fn at_most_two_of_a_hundred_honest_agents_are_demoted_in_180_days() {
    let (policy, mut random) = (Policy::default(), SplitMix64(1));
    let (mut demoted, mut flagged) = (0, 0);
    for _ in 0..100 {
        let mut agent = TestAgent::granted(L3, &policy);
        let (mut payees, mut lowest) = (0_u32, L3);
        for day in 0..180 {
            let mut hours = [(); 10].map(|()| 9.0 + 8.0 * random.uniform());
            hours.sort_by(f64::total_cmp);
            for now in hours.map(|hour| at(day, hour)) {
                let payee = if payees == 0 || random.uniform() < 0.3 {
                    payees += 1;
                    payees - 1
                } else {
                    (random.uniform() * f64::from(payees)) as u32
                };
                let (payee, cents) = (payee.to_string(), (2_000.0 * random.normal().exp()).ceil());
                let attempt = ActionInput {
                    counterparty: Some(&payee),
                    ..attempt(cents as u64)
                };
                let decision = agent.actor().decide(&attempt, now, &policy);
                assert!(!decision.effects.quarantine);
                if let Some(mut booking) = decision.booking {
                    agent
                        .actor()
                        .report_outcome(&mut booking, ActionOutcome::Success, now, &policy)
                        .unwrap();
                }
                flagged += u32::from(decision.flag.is_some());
                lowest = lowest.min(decision.level);
            }
        }
        demoted += u32::from(lowest.min(agent.standing.assess(at(180, 0.0), &policy).level) < L3);
    }
    println!("{demoted} of 100 agents demoted; {flagged} of 180,000 payments flagged");
    assert!(
        demoted <= 2 && flagged > 0,
        "{demoted} demoted, {flagged} flagged"
    );
}
