//! Tests of tiers, badges and passports over whole histories, with a simulated clock.

mod imports;
mod recomputed;

use serde_json::{Value, json};

use super::badges::CONDUIT_EVENT;
use super::*;
use crate::clock::{DAY_MS, Time};
use crate::limits::MAX_MAGNITUDE;

const START: Time = Time::from_ms(1_800_000_000_000);

struct TestAgent {
    record: TrackRecord,
    rules: AtepSettings,
    now: Time,
}

fn settings_for_host(host: &str) -> AtepSettings {
    AtepSettings::new(PassportIssuer {
        name: host.into(),
        url: format!("https://{host}"),
    })
}

fn badge_types(badges: &Value) -> Vec<&str> {
    let badges = badges.as_array().unwrap().iter();
    badges
        .map(|it| it["badge_type"].as_str().unwrap())
        .collect()
}

impl TestAgent {
    fn new() -> Self {
        Self {
            record: TrackRecord::default(),
            rules: settings_for_host("there.example"),
            now: START,
        }
    }

    fn apply(&mut self, log_event: WorkLogEvent) {
        (self.record).apply(
            &log_event,
            &mut WorkSession::default(),
            self.now,
            &self.rules,
        );
    }

    fn run_sessions(&mut self, times: usize, status: SessionStatus, events: &[(&str, &str)]) {
        for _ in 0..times {
            let (record, session) = (&mut self.record, &mut WorkSession::default());
            record.apply(&record.next_session_event(), session, self.now, &self.rules);
            for (event, host) in events {
                let log_event = session.event(event, Some(host)).unwrap();
                record.apply(&log_event, session, self.now, &self.rules);
            }
            let log_event = session.transition_to(status, 10).unwrap();
            record.apply(&log_event, session, self.now, &self.rules);
        }
    }

    fn succeed(&mut self, times: usize) {
        self.run_sessions(times, SessionStatus::Completed, &[]);
    }

    fn wait_ms(&mut self, ms: i64) {
        self.now = self.now.plus_ms(ms);
        self.record.expire_badges(self.now, &self.rules.badges);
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
        self.passport().document(PassportView::Full)
    }

    fn has_badge(&self, badge: &str) -> bool {
        badge_types(&self.full()["badges"]).contains(&badge)
    }

    fn tier(&self) -> &str {
        self.rules.ladder.name(self.record.rank.tier)
    }
}

#[test]
fn tiers_come_at_10_50_and_200_sessions() {
    let mut agent = TestAgent::new();
    agent.apply(WorkLogEvent::Key { ed25519: true });
    agent.apply(WorkLogEvent::Approved);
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
    agent.run_sessions(500, SessionStatus::Failed, &[]);
    agent.apply(WorkLogEvent::Key { ed25519: false });
    agent.wait_ms(1_000 * DAY_MS);
    assert_eq!(agent.tier(), "TRUSTED");
}

#[test]
fn each_standard_badge_comes_at_its_threshold() {
    let mut agent = TestAgent::new();
    let mut earned = Vec::new();
    for n in 1..=500 {
        let host = format!("{}.example", n.min(10));
        let twice = [("NAVIGATE", host.as_str()); 2];
        agent.run_sessions(1, SessionStatus::Completed, &twice);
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
    let mut agent = TestAgent::new();
    agent.succeed(18);
    agent.run_sessions(2, SessionStatus::Failed, &[]);
    agent.wait_ms(200 * DAY_MS);
    assert!(agent.has_badge("high_success_90"));
    agent.run_sessions(1, SessionStatus::Failed, &[]);
    agent.wait_ms(70 * DAY_MS - 1);
    assert!(agent.has_badge("high_success_90"));
    agent.wait_ms(1);
    let full = agent.full();
    assert_eq!(badge_types(&full["badges"]), ["session_milestone_10"]);
    assert_eq!(badge_types(&full["historical_badges"]), ["high_success_90"]);
    assert_eq!(
        full["historical_badges"][0]["evidence"],
        json!({"session_count": 20, "success_rate": 0.9})
    );
}

#[test]
fn a_verification_lasts_90_days_and_a_review_a_year() {
    let mut agent = TestAgent::new();
    agent.run_sessions(1, SessionStatus::Failed, &[(CONDUIT_EVENT, "")]);
    assert!(!agent.has_badge("conduit_verified"));
    agent.run_sessions(1, SessionStatus::Completed, &[(CONDUIT_EVENT, "")]);
    agent.apply(WorkLogEvent::Approved);
    for (days, badge) in [(90, "conduit_verified"), (275, "trusted_review")] {
        agent.wait_ms(days * DAY_MS - 1);
        agent.succeed(1);
        assert!(agent.has_badge(badge));
        agent.wait_ms(1);
        agent.succeed(1);
        assert!(!agent.has_badge(badge));
    }
    agent.apply(WorkLogEvent::Approved);
    assert!(agent.has_badge("trusted_review"));
}

#[test]
fn domains_are_bounded_and_the_public_sees_the_busiest_50() {
    let mut agent = TestAgent::new();
    for n in (0..600).chain([499]) {
        let host = format!("{n}.example");
        agent.run_sessions(1, SessionStatus::Completed, &[("NAVIGATE", &host)]);
    }
    for (view, count) in [
        (PassportView::Full, record::MAX_DOMAINS),
        (PassportView::Public, 50),
    ] {
        let domains = &agent.passport().document(view)["capabilities"]["domains_worked"];
        assert_eq!(domains.as_array().unwrap().len(), count);
        assert_eq!(domains[0], "499.example");
    }
}

#[test]
fn an_escrow_hold_is_rounded_up() {
    let rules = settings_for_host("here.example");
    let hold_cents =
        [0, 1, 2, 3, 9].map(|tier| EscrowTerms::new(Tier(tier), 1_001, &rules).hold_cents);
    assert_eq!(hold_cents, [1_001, 1_001, 801, 501, 501]);
    let most = EscrowTerms::new(Tier::BASIC, MAX_MAGNITUDE, &rules);
    assert_eq!(most.hold_cents, MAX_MAGNITUDE);
}
