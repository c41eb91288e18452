//! Tests of grants, ceilings, dormancy, frozen scores and penalties on one standing.

use super::*;
use crate::clock::HOUR_MS;
use Level::{L0, L1, L2, L3, L4};

fn day(days: i64) -> Time {
    Time::from_ms((20_000 + days) * DAY_MS)
}

fn role_assignment(mode: RoleMode, role: Option<Level>, issued: i64) -> RoleAssignment {
    RoleAssignment {
        mode,
        initial_level: L0,
        max_level: L4,
        role: RoleClaim::Present(role),
        issued_at: Some(day(0).plus_ms(issued * 1_000)),
    }
}

fn granted(level: Level) -> (TrustStanding, Policy) {
    let (mut standing, policy) = (TrustStanding::new(day(0)), Policy::default());
    standing.apply_roles(
        &role_assignment(RoleMode::Grant, Some(level), 0),
        day(0),
        &policy,
    );
    (standing, policy)
}

fn score_and_levels(standing: &TrustStanding, at: Time) -> (u8, Level, Level) {
    let assessed = standing.assess(at, &Policy::default());
    (assessed.score, assessed.level, assessed.limit_level)
}

#[test]
fn a_role_grants_its_level_at_once_and_is_audited() {
    for (level, score) in [(L0, 20), (L1, 30), (L2, 50), (L3, 70), (L4, 90)] {
        assert_eq!(
            score_and_levels(&granted(level).0, day(0)),
            (score, level, level)
        );
    }
    let assignment = role_assignment(RoleMode::Grant, Some(L2), 0);
    let (mut standing, policy) = (TrustStanding::new(day(0)), Policy::default());
    assert_eq!(
        serde_json::to_value(standing.apply_roles(&assignment, day(0), &policy).changes).unwrap(),
        serde_json::json!([
            {"type": "grant", "level": 2, "source": "role"},
            {"type": "ceiling", "from": 4, "to": 2},
            {"type": "level", "from": 0, "to": 2, "score": 50, "cause": "grant"},
        ])
    );
    assert_eq!(
        standing.apply_roles(&assignment, day(0), &policy).changes,
        []
    );
    let stored = rmp_serde::to_vec_named(&standing).unwrap();
    assert_eq!(
        rmp_serde::from_slice::<TrustStanding>(&stored).unwrap(),
        standing
    );
}

#[test]
fn cap_and_ignore_start_at_the_initial_level() {
    for (mode, held, level) in [
        (RoleMode::Cap, Some(L3), L1),
        (RoleMode::Cap, None, L0),
        (RoleMode::Ignore, None, L1),
        (RoleMode::Ignore, Some(L4), L1),
    ] {
        let assignment = RoleAssignment {
            initial_level: L1,
            ..role_assignment(mode, held, 0)
        };
        let mut standing = TrustStanding::new(day(0));
        standing.apply_roles(&assignment, day(0), &Policy::default());
        assert_eq!(
            score_and_levels(&standing, day(0)).1,
            level,
            "{mode:?} {held:?}"
        );
    }
}

#[test]
fn an_older_or_silent_token_caps_only_itself() {
    let (mut standing, policy) = granted(L3);
    let mut apply = |assignment: RoleAssignment| {
        let level_cap = standing.apply_roles(&assignment, day(0), &policy).level_cap;
        (level_cap, score_and_levels(&standing, day(0)).2)
    };
    let at = |level, issued| role_assignment(RoleMode::Grant, Some(level), issued);
    assert_eq!(
        apply(RoleAssignment {
            role: RoleClaim::Absent,
            ..at(L0, 9)
        }),
        (L0, L3)
    );
    assert_eq!(apply(at(L1, -1)), (L1, L3));
    assert_eq!(apply(at(L1, 5)), (L1, L1));
    assert_eq!(apply(at(L4, 4)), (L4, L1));
    assert_eq!(apply(at(L3, 6)), (L3, L3));
}

#[test]
fn only_an_operator_undoes_a_demotion() {
    let (mut standing, policy) = granted(L3);
    assert!(
        !standing
            .charge_gate_penalty(20.0, day(0), &policy)
            .quarantine
    );
    for (issued, level) in [(1, L3), (2, L0), (3, L3)] {
        standing.apply_roles(
            &role_assignment(RoleMode::Grant, Some(level), issued),
            day(0),
            &policy,
        );
    }
    assert_eq!(score_and_levels(&standing, day(0)), (50, L2, L2));
    assert_eq!(score_and_levels(&standing, day(25)), (70, L2, L2));
    standing.grant(L3, day(1), &policy);
    assert_eq!(score_and_levels(&standing, day(1)), (70, L3, L3));
}

#[test]
fn dormancy_lowers_the_level_and_what_is_regained_cools() {
    let (mut standing, policy) = granted(L3);
    assert_eq!(score_and_levels(&standing, day(30).plus_ms(-1)).0, 70);
    assert_eq!(score_and_levels(&standing, day(30)), (60, L3, L3));
    assert_eq!(score_and_levels(&standing, day(60)), (50, L2, L2));
    assert_eq!(score_and_levels(&standing, day(400)), (40, L2, L2));
    standing.record_activity(day(400), &policy);
    assert_eq!(
        score_and_levels(&standing, day(400).plus_ms(23 * HOUR_MS)),
        (70, L3, L2)
    );
    assert_eq!(score_and_levels(&standing, day(401)), (70, L3, L3));
}

#[test]
fn a_stopped_agents_score_is_frozen() {
    let (mut standing, policy) = granted(L2);
    assert!(
        !standing
            .charge_gate_penalty(5.0, day(0), &policy)
            .quarantine
    );
    standing.pause(day(1), &policy);
    standing.pause(day(50), &policy);
    assert_eq!(score_and_levels(&standing, day(100)).0, 46);
    standing.resume(day(100));
    standing.resume(day(101));
    assert_eq!(score_and_levels(&standing, day(100)).0, 46);
    assert_eq!(score_and_levels(&standing, day(102)).0, 48);
}

#[test]
fn a_stranger_failing_challenges_never_costs_a_level() {
    for level in Level::ALL {
        let (mut standing, policy) = granted(level);
        let before = score_and_levels(&standing, day(0)).0;
        for hour in 0..24 * 20 {
            let at = day(0).plus_ms(hour * HOUR_MS);
            assert!(!standing.charge_failed_challenge(at, &policy).quarantine);
            assert_eq!(score_and_levels(&standing, at).1, level);
            assert!(score_and_levels(&standing, at).0 >= before - 10);
        }
    }
}

#[test]
fn strict_challenges_cost_every_time_and_end_in_quarantine() {
    let (mut standing, mut policy) = granted(L1);
    policy.strict_challenges = true;
    let quarantines =
        [(); 3].map(|()| standing.charge_failed_challenge(day(0), &policy).quarantine);
    assert_eq!(quarantines, [false, false, true]);
}

#[test]
fn attestation_counts_until_it_expires() {
    let (mut standing, policy) = granted(L0);
    assert_eq!(standing.attest(Some(day(2)), day(0), &policy).len(), 1);
    assert_eq!(standing.attest(Some(day(2)), day(0), &policy), []);
    assert_eq!(
        (
            score_and_levels(&standing, day(1)).0,
            score_and_levels(&standing, day(2)).0
        ),
        (40, 20)
    );
}

#[test]
fn approval_is_taken_only_at_l3_and_a_demotion_voids_it() {
    assert!(
        granted(L2)
            .0
            .approve_l4(day(0), &Policy::default())
            .is_err()
    );
    let (mut standing, policy) = granted(L3);
    standing.approve_l4(day(0), &policy).unwrap();
    assert!(!standing.next_promotion(day(0), &policy).unwrap().approval);
    assert!(
        !standing
            .charge_gate_penalty(20.0, day(0), &policy)
            .quarantine
    );
    standing.grant(L3, day(0), &policy);
    assert!(standing.next_promotion(day(0), &policy).unwrap().approval);
}
