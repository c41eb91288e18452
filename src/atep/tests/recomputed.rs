//! Checks the running totals against a reference model that computes a passport from the log alone,
//! as section 5.2 does. The model reads the log's JSON, recounts everything at each entry, and
//! shares no code with the implementation.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::*;

const THRESHOLDS: [u64; 3] = [3, 12, 25];
const NAMES: [&str; 4] = ["UNVERIFIED", "BASIC", "VERIFIED", "TRUSTED"];

/// The totals of a log, counted from its first entry.
#[derive(Default)]
struct LogTotals {
    started: Vec<i64>,
    costs: Vec<u64>,
    failed: u64,
    domains: BTreeMap<String, BTreeSet<u64>>,
    tasks: BTreeSet<String>,
    conduit_at: Option<i64>,
    key_at: Option<i64>,
    review_at: Option<i64>,
    cap: Option<u64>,
}

fn totals(log: &[(i64, Value)]) -> LogTotals {
    let (mut totals, mut with_conduit) = (LogTotals::default(), BTreeSet::new());
    for (at, line) in log {
        let session = line["session"].as_u64().unwrap_or(0);
        let kind = line["type"].as_str().unwrap();
        match kind {
            "opened" | "settled" => totals.started.push(*at),
            "event" => {
                totals.tasks.insert(line["event"].as_str().unwrap().into());
                if let Some(host) = line["host"].as_str() {
                    let sessions = totals.domains.entry(host.into()).or_default();
                    sessions.insert(session);
                }
                if line["event"] == CONDUIT_EVENT {
                    with_conduit.insert(session);
                }
            }
            "key" => totals.key_at = (line["ed25519"] == true).then_some(*at),
            "approved" => (totals.review_at, totals.cap) = (Some(*at), None),
            "demoted" => (totals.review_at, totals.cap) = (None, line["to"].as_u64()),
            "reinstated" => totals.cap = None,
            _ => assert_eq!(kind, "status"),
        }
        if line["status"] == "COMPLETED" || line["released"] == true {
            totals.costs.push(line["costCents"].as_u64().unwrap());
            if with_conduit.contains(&session) {
                totals.conduit_at = Some(*at);
            }
        }
        totals.failed += u64::from(line["status"] == "FAILED" || line["released"] == false);
    }
    totals
}

impl LogTotals {
    /// Section 4.2: the badges whose criteria are met at `at`, each with its expiry.
    fn earned_badges(&self, at: i64) -> BTreeMap<String, Option<i64>> {
        let (total, successful) = (self.started.len(), self.costs.len());
        let (mut badges, rolling) = (BTreeMap::new(), Some(at + 90 * DAY_MS));
        let mut award = |name: &str, met: bool, end: Option<i64>| {
            if met && end.is_none_or(|end| at < end) {
                badges.insert(name.to_owned(), end);
            }
        };
        for n in [10, 50, 100, 500] {
            award(&format!("session_milestone_{n}"), total >= n, None);
        }
        for (percent, n) in [(90, 20), (95, 50), (99, 100)] {
            let met = total >= n && successful * 100 >= total * percent;
            award(&format!("high_success_{percent}"), met, rolling);
        }
        let specialist = self.domains.values().any(|it| it.len() >= 50);
        award("domain_specialist", specialist, rolling);
        award("multi_domain", self.domains.len() >= 10, None);
        award("crypto_identity", self.key_at.is_some(), None);
        for (name, since, days) in [
            ("conduit_verified", self.conduit_at, 90),
            ("trusted_review", self.review_at, 365),
        ] {
            award(name, since.is_some(), since.map(|at| at + days * DAY_MS));
        }
        badges
    }

    fn tier(&self, at: i64) -> u64 {
        let reviewed = self.earned_badges(at).contains_key("trusted_review");
        let extras = [true, self.key_at.is_some(), reviewed];
        let steps = THRESHOLDS.into_iter().zip(extras);
        let met = steps.take_while(|(n, extra)| *extra && self.started.len() as u64 >= *n);
        (met.count() as u64).min(self.cap.unwrap_or(3))
    }
}

/// A badge's type, when it was earned and when it ends.
type BadgeTerm = (String, i64, Option<i64>);

fn recompute(log: &[(i64, Value)], now: i64) -> Value {
    let (mut tier, mut promoted_at) = (0, None);
    let mut held = BTreeMap::<String, (i64, Option<i64>)>::new();
    let (mut past, mut state) = (Vec::<BadgeTerm>::new(), LogTotals::default());
    for (n, (at, line)) in log.iter().chain([&(now, Value::Null)]).enumerate() {
        held.retain(|name, (earned, end)| {
            while let Some(due) = end.filter(|due| due <= at) {
                let Some(next) = state.earned_badges(due).remove(name) else {
                    past.push((name.clone(), *earned, *end));
                    return false;
                };
                *end = next;
            }
            true
        });
        state = totals(&log[..log.len().min(n + 1)]);
        if let Some(to) = line["to"].as_u64() {
            if to < tier {
                (tier, promoted_at) = (to, None);
            }
            let review = held.remove_entry("trusted_review");
            past.extend(review.map(|(name, (earned, _))| (name, earned, Some(*at))));
        }
        let says = |member: &str, words: &[&str]| words.iter().any(|word| line[member] == *word);
        if says("type", &["settled", "key", "approved", "reinstated"])
            || says("status", &["COMPLETED", "FAILED"])
        {
            for (name, end) in state.earned_badges(*at) {
                held.entry(name).or_insert((*at, end)).1 = end;
            }
            if state.tier(*at) > tier {
                (tier, promoted_at) = (state.tier(*at), Some(*at));
            }
        }
    }
    past.sort();
    let held = held.into_iter().map(|(name, (from, to))| (name, from, to));
    let (total, successful) = (state.started.len(), state.costs.len());
    let cost = state.costs.iter().sum::<u64>();
    let mut domains: Vec<_> = state.domains.keys().collect();
    domains.sort_by_key(|host| (usize::MAX - state.domains[*host].len(), *host));
    json!({
        "counts": [total, successful, state.failed, cost, (cost as f64 / successful.max(1) as f64).round() as u64],
        "rate": successful * 10_000 / total.max(1),
        "times": [state.started.first(), state.started.last(), promoted_at, state.key_at],
        "tier": NAMES[tier as usize],
        "domains": domains,
        "tasks": state.tasks,
        "badges": held.collect::<Vec<_>>(),
        "past": past,
    })
}

/// Extracts from a real passport the members that [`recompute`] returns.
fn comparable_members(passport: &Value) -> Value {
    let ms = |time: &Value| Some(time.as_str()?.parse::<Time>().unwrap().ms());
    let terms = |badges: &Value| {
        let terms = badges.as_array().unwrap().iter().map(|badge| {
            let name = badge["badge_type"].as_str().unwrap().to_owned();
            (
                name,
                ms(&badge["earned_at"]).unwrap(),
                ms(&badge["expires_at"]),
            )
        });
        let mut terms: Vec<BadgeTerm> = terms.collect();
        terms.sort();
        terms
    };
    let (numbers, tier) = (&passport["statistics"], &passport["trust_tier"]);
    let counts = [
        "total_sessions",
        "successful_sessions",
        "failed_sessions",
        "total_cost_cents",
        "average_cost_cents",
    ];
    let times = [
        &numbers["first_session_at"],
        &numbers["last_session_at"],
        &tier["promoted_at"],
        &passport["identity"]["key_provisioned_at"],
    ];
    json!({
        "counts": counts.map(|name| &numbers[name]),
        "rate": (numbers["success_rate"].as_f64().unwrap() * 10_000.0).round() as u64,
        "times": times.map(ms),
        "tier": tier["current"],
        "domains": passport["capabilities"]["domains_worked"],
        "tasks": passport["capabilities"]["task_types"],
        "badges": terms(&passport["badges"]),
        "past": terms(&passport["historical_badges"]),
    })
}

/// Replays a history. Each step has one number that picks the event and one for its details.
fn compare_with_the_model(steps: Vec<(u8, u64)>, failures_in_1000: u64) {
    let mut agent = TestAgent::new();
    agent.rules.ladder = TierLadder::standard(THRESHOLDS);
    let (mut log, mut sessions) = (Vec::new(), Vec::<WorkSession>::new());
    for (choice, n) in steps {
        agent.now = agent
            .now
            .plus_ms(if n % 40 == 0 { 55 * DAY_MS } else { n as i64 });
        sessions.retain(|session| !session.status.is_final());
        let opening = sessions.is_empty() || choice < 3;
        if opening {
            sessions.push(WorkSession::default());
        }
        let at = if opening {
            sessions.len() - 1
        } else {
            n as usize % sessions.len()
        };
        let (session, successful) = (&mut sessions[at], n >= failures_in_1000);
        let end = if successful {
            SessionStatus::Completed
        } else {
            SessionStatus::Failed
        };
        let log_event = match choice {
            _ if opening => Ok(agent.record.next_session_event()),
            ..30 => session.event("NAVIGATE", Some(&format!("{}.example", n % 13))),
            30..33 => session.event(CONDUIT_EVENT, None),
            33..38 => session.event("CLICK", Some("ignored.example")),
            38..44 => session.transition_to(SessionStatus::Running, 0),
            44..72 => session.transition_to(end, n),
            72..93 => Ok(WorkLogEvent::Settled {
                released: successful,
                cost_cents: n,
            }),
            93..96 => Ok(WorkLogEvent::Key { ed25519: n % 4 > 0 }),
            96..98 => Ok(WorkLogEvent::Approved),
            98 => Ok(WorkLogEvent::Demoted {
                to: Tier(n as u8 % 3),
            }),
            _ => Ok(WorkLogEvent::Reinstated),
        };
        let Ok(log_event) = log_event else { continue };
        let before = agent.record.rank.tier;
        agent
            .record
            .apply(&log_event, session, agent.now, &agent.rules);
        let demoted = matches!(log_event, WorkLogEvent::Demoted { .. });
        assert!(demoted || agent.record.rank.tier >= before);
        log.push((agent.now.ms(), json!(log_event)));
        let stored = rmp_serde::to_vec_named(&(&agent.record, &session)).unwrap();
        (agent.record, *session) = rmp_serde::from_slice(&stored).unwrap();
    }
    for days in [0, 100] {
        agent.wait_ms(days * DAY_MS);
        assert_eq!(
            comparable_members(&agent.full()),
            recompute(&log, agent.now.ms())
        );
    }
}

#[test]
fn recomputing_from_the_log_gives_the_same_passport() {
    let config = ProptestConfig {
        cases: 24,
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let steps = prop::collection::vec((0..100_u8, 0..1_000_u64), 0..400);
    let failures = prop::sample::select(vec![0, 60, 120, 500]);
    proptest!(config, |(steps in steps, failures in failures)| compare_with_the_model(steps, failures));
}
