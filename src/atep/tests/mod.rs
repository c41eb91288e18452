//! Whole histories, on a clock that the test moves.

mod imports;
mod recomputed;

use serde_json::{Value, json};

use super::badges::CONDUIT_EVENT;
use super::*;
use crate::clock::{DAY_MS, Time};
use crate::limits::MAX_MAGNITUDE;

const START: Time = Time::from_ms(1_800_000_000_000);

struct Agent {
    record: TrackRecord,
    rules: Rules,
    now: Time,
}

fn rules_at(host: &str) -> Rules {
    Rules::new(Publisher {
        name: host.into(),
        url: format!("https://{host}"),
    })
}

fn types(badges: &Value) -> Vec<&str> {
    let badges = badges.as_array().unwrap().iter();
    badges
        .map(|it| it["badge_type"].as_str().unwrap())
        .collect()
}

impl Agent {
    fn new() -> Self {
        Self {
            record: TrackRecord::default(),
            rules: rules_at("there.example"),
            now: START,
        }
    }

    fn note(&mut self, fact: Fact) {
        (self.record).apply(&fact, &mut Session::default(), self.now, &self.rules);
    }

    fn work(&mut self, times: usize, status: SessionStatus, events: &[(&str, &str)]) {
        for _ in 0..times {
            let (record, session) = (&mut self.record, &mut Session::default());
            record.apply(&record.open(), session, self.now, &self.rules);
            for (event, host) in events {
                let fact = session.event(event, Some(host)).unwrap();
                record.apply(&fact, session, self.now, &self.rules);
            }
            let fact = session.move_to(status, 10).unwrap();
            record.apply(&fact, session, self.now, &self.rules);
        }
    }

    fn succeed(&mut self, times: usize) {
        self.work(times, SessionStatus::Completed, &[]);
    }

    fn wait_ms(&mut self, ms: i64) {
        self.now = self.now.plus_ms(ms);
        self.record.age(self.now, &self.rules.badges);
    }

    fn passport(&self) -> Passport<'_> {
        Passport {
            id: "p-1",
            agent_id: "a",
            public_key: None,
            record: &self.record,
            rules: &self.rules,
            now: self.now,
        }
    }

    fn full(&self) -> Value {
        self.passport().document(View::Full)
    }

    fn holds(&self, badge: &str) -> bool {
        types(&self.full()["badges"]).contains(&badge)
    }

    fn tier(&self) -> &str {
        self.rules.ladder.name(self.record.rank.tier)
    }
}

#[test]
fn tiers_come_at_10_50_and_200_sessions() {
    let mut agent = Agent::new();
    agent.note(Fact::Key { ed25519: true });
    agent.note(Fact::Approved);
    for (more, before, after) in [
        (10, "UNVERIFIED", "BASIC"),
        (40, "BASIC", "VERIFIED"),
        (150, "VERIFIED", "TRUSTED"),
    ] {
        agent.succeed(more - 1);
        assert_eq!(agent.tier(), before);
        assert_eq!(agent.full()["trust_tier"]["sessions_until_next"], 1);
        agent.succeed(1);
        assert_eq!(agent.tier(), after);
    }
    agent.work(500, SessionStatus::Failed, &[]);
    agent.note(Fact::Key { ed25519: false });
    agent.wait_ms(1_000 * DAY_MS);
    assert_eq!(agent.tier(), "TRUSTED");
}

#[test]
fn each_standard_badge_comes_at_its_threshold() {
    let mut agent = Agent::new();
    let mut earned = Vec::new();
    for n in 1..=500 {
        let host = format!("{}.example", n.min(10));
        let twice = [("NAVIGATE", host.as_str()); 2];
        agent.work(1, SessionStatus::Completed, &twice);
        let new = agent.record.badges.iter().skip(earned.len());
        earned.extend(new.map(|badge| format!("{n} {}", badge.badge_type)));
    }
    let expected = [
        "10 session_milestone_10",
        "10 multi_domain",
        "20 high_success_90",
        "50 session_milestone_50",
        "50 high_success_95",
        "59 domain_specialist",
        "100 session_milestone_100",
        "100 high_success_99",
        "500 session_milestone_500",
    ];
    assert_eq!(earned, expected);
}

#[test]
fn a_rolling_badge_is_judged_again_when_it_expires() {
    let mut agent = Agent::new();
    agent.succeed(18);
    agent.work(2, SessionStatus::Failed, &[]);
    agent.wait_ms(200 * DAY_MS);
    assert!(agent.holds("high_success_90"));
    agent.work(1, SessionStatus::Failed, &[]);
    agent.wait_ms(70 * DAY_MS - 1);
    assert!(agent.holds("high_success_90"));
    agent.wait_ms(1);
    let full = agent.full();
    assert_eq!(types(&full["badges"]), ["session_milestone_10"]);
    assert_eq!(types(&full["historical_badges"]), ["high_success_90"]);
    assert_eq!(
        full["historical_badges"][0]["evidence"],
        json!({"session_count": 20, "success_rate": 0.9})
    );
}

#[test]
fn a_verification_lasts_90_days_and_a_review_a_year() {
    let mut agent = Agent::new();
    agent.work(1, SessionStatus::Failed, &[(CONDUIT_EVENT, "")]);
    assert!(!agent.holds("conduit_verified"));
    agent.work(1, SessionStatus::Completed, &[(CONDUIT_EVENT, "")]);
    agent.note(Fact::Approved);
    for (days, badge) in [(90, "conduit_verified"), (275, "trusted_review")] {
        agent.wait_ms(days * DAY_MS - 1);
        agent.succeed(1);
        assert!(agent.holds(badge));
        agent.wait_ms(1);
        agent.succeed(1);
        assert!(!agent.holds(badge));
    }
    agent.note(Fact::Approved);
    assert!(agent.holds("trusted_review"));
}

#[test]
fn domains_are_bounded_and_the_public_sees_the_busiest_50() {
    let mut agent = Agent::new();
    for n in (0..600).chain([499]) {
        let host = format!("{n}.example");
        agent.work(1, SessionStatus::Completed, &[("NAVIGATE", &host)]);
    }
    for (view, count) in [(View::Full, record::MAX_DOMAINS), (View::Public, 50)] {
        let domains = &agent.passport().document(view)["capabilities"]["domains_worked"];
        assert_eq!(domains.as_array().unwrap().len(), count);
        assert_eq!(domains[0], "499.example");
    }
}

#[test]
fn an_escrow_hold_is_rounded_up() {
    let rules = rules_at("here.example");
    let holds = [0, 1, 2, 3, 9].map(|tier| EscrowTerms::new(Tier(tier), 1_001, &rules).hold_cents);
    assert_eq!(holds, [1_001, 1_001, 801, 501, 501]);
    let most = EscrowTerms::new(Tier::BASIC, MAX_MAGNITUDE, &rules);
    assert_eq!(most.hold_cents, MAX_MAGNITUDE);
}
