//! Tests of reports and console logins that depend on time, on a manual clock.

use serde_json::json;
use tokio::time::Instant;

use super::ScanProgress;
use super::search::AgentFilter;
use crate::authority::actions::ActionRequest;
use crate::authority::credentials::{PresentedCredential, SignedRequest};
use crate::authority::logins::LoginCredential;
use crate::authority::tests::{TestAuthority, from_json, operator};
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS};
use crate::crypto::{self, Signer, SoftwareKey};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::Agent;
use crate::model::manager::Manager;
use crate::model::sybil_signals::{SybilHint, SybilSignal, index_fingerprint};
use crate::trust::Level;
use crate::txn::Record;
use crate::txn::tally::Tally;

impl TestAuthority {
    /// Registers an agent at L2, and creates its principal if needed. Returns the agent's key.
    async fn register_agent(&self, principal: &str, id: &str) -> SoftwareKey {
        let (authority, key) = (&self.authority, SoftwareKey::generate_p256().unwrap());
        let _ = authority
            .principals
            .create_principal(operator(1), from_json(json!({"id": principal})))
            .await;
        let agent = json!({"principalId": principal, "agentId": id, "level": 2, "scope": ["pay"], "publicKey": key.public_key().to_jwk()});
        authority
            .registry
            .register_agent(operator(1), from_json(agent))
            .await
            .unwrap();
        key
    }

    async fn pay(&self, id: &str, key: &SoftwareKey, cents: u64, to: &str) {
        let nonce = hex::encode(crypto::random::<8>());
        let signed = SignedRequest {
            agent_id: id.into(),
            nonce: nonce.clone(),
            timestamp: self.clock.now(),
            message: b"m".into(),
            signature: crypto::base64url(key.sign(b"m").unwrap()),
            ..SignedRequest::default()
        };
        let request = ActionRequest {
            client: self
                .authority
                .callers
                .authenticate_client("shop", "s")
                .unwrap(),
            address: None,
            credential: PresentedCredential::Signed(signed),
            action: from_json(
                json!({"actionId": nonce, "action": "pay", "magnitude": cents, "counterparty": to}),
            ),
            min_level: Level::L0,
            attempt: None,
        };
        self.authority.actions.decide_action(request).await.unwrap();
    }

    /// Runs one step of the background scans from the start, and returns the Sybil hints.
    async fn scan_for_hints(&self) -> Vec<SybilHint> {
        self.authority
            .reports
            .advance_scans(&mut ScanProgress::default())
            .await
            .unwrap();
        self.authority
            .reports
            .sybil_hints(&operator(1))
            .await
            .unwrap()
    }

    async fn tally(&self, by: &Manager) -> Tally {
        self.authority.reports.overview(by).await.unwrap().tally
    }
}

#[tokio::test]
async fn counts_are_the_same_before_and_after_sealing_and_last_a_week() {
    let (fixture, _) = TestAuthority::new().await;
    let (key, principal) = (
        fixture.register_agent("q", "b").await,
        Manager::Principal(PrincipalId::new("q")),
    );
    for cents in [100, 200, 20_000] {
        fixture.pay("b", &key, cents, "x").await;
        fixture.clock.advance_ms(HOUR_MS);
    }
    fixture
        .authority
        .stops
        .kill_agent(operator(1), "a".into(), None)
        .await
        .unwrap();
    let before = (
        fixture.tally(&operator(1)).await,
        fixture.tally(&principal).await,
    );
    assert_eq!((before.0.levels, before.0.stopped), ([0, 0, 2, 0, 0], 1));
    assert_eq!((before.1.levels, before.1.stopped), ([0, 0, 1, 0, 0], 0));
    let day = before.0.sum_hours(24, fixture.clock.now());
    assert_eq!((day.allowed, day.denied, day.cents), (2, 1, 300));
    for _ in 0..2 {
        let later = Instant::now() + std::time::Duration::from_secs(60);
        fixture
            .authority
            .audit_log
            .seal_chains(later)
            .await
            .unwrap();
        assert_eq!(
            (
                fixture.tally(&operator(1)).await,
                fixture.tally(&principal).await
            ),
            before
        );
    }
    let overview = fixture
        .authority
        .reports
        .overview(&operator(1))
        .await
        .unwrap();
    assert_eq!(overview.denials[0].entry["magnitude"], 20_000);
    assert_eq!(
        (overview.spend[0].spent_cents, overview.spend[0].limit_cents),
        (300, 250_000)
    );

    fixture.clock.advance_ms(7 * DAY_MS);
    fixture.pay("b", &key, 100, "x").await;
    assert_eq!(fixture.tally(&principal).await.hours.len(), 1);
}

#[tokio::test]
async fn upkeep_reindexes_an_agent_that_has_gone_dormant() {
    let (fixture, _) = TestAuthority::new().await;
    fixture
        .authority
        .audit_log
        .seal_chains(Instant::now())
        .await
        .unwrap();
    fixture.clock.advance_ms(60 * DAY_MS);
    fixture.scan_for_hints().await;
    for _ in 0..2 {
        assert_eq!(fixture.tally(&operator(1)).await.levels, [0, 1, 0, 0, 0]);
        fixture
            .authority
            .audit_log
            .seal_chains(Instant::now())
            .await
            .unwrap();
    }
    for (level, count) in [(Level::L1, 1), (Level::L2, 0)] {
        let filter = AgentFilter {
            level: Some(level),
            ..AgentFilter::default()
        };
        let found = fixture
            .authority
            .reports
            .find_agents(&operator(1), &filter, None, 10)
            .await;
        assert_eq!(found.unwrap().items.len(), count);
    }
}

#[tokio::test]
async fn a_trail_stays_small_and_keeps_the_last_denial() {
    fn size(record: &impl Record) -> usize {
        rmp_serde::to_vec_named(record).unwrap().len()
    }
    let (fixture, _) = TestAuthority::new().await;
    let key = fixture.register_agent("p", "b").await;
    fixture.pay("b", &key, 20_000, "x").await;
    for day in 1..=60 {
        fixture.clock.advance_ms(2 * DAY_MS);
        if day == 30 {
            fixture
                .authority
                .registry
                .renew_passport(&operator(1), "b".into())
                .await
                .unwrap();
        }
        fixture.pay("b", &key, 100, "x").await;
    }
    let history = fixture
        .authority
        .reports
        .agent_history(&operator(1), "b")
        .await
        .unwrap();
    let decisions: Vec<_> = history
        .decisions
        .iter()
        .map(|it| it.entry["decision"].as_str().unwrap())
        .collect();
    assert_eq!(decisions, [["allow"; 8].as_slice(), &["deny"]].concat());
    assert_eq!(history.scores.len(), 45, "every second one of 90 days");
    let (today, score) = *history.scores.last().unwrap();
    assert_eq!(today.to_string(), "2026-06-30T00:00:00.000Z");
    assert_eq!(
        score,
        fixture
            .authority
            .registry
            .agent_view(&operator(1), "b")
            .await
            .unwrap()
            .trust
            .score
    );
    let agent = fixture
        .authority
        .transactions
        .get("p", &Agent::key(&AgentId::new("b")))
        .await
        .unwrap()
        .unwrap();
    assert!(size(&agent.trail) < 250, "{}", size(&agent.trail));
}

#[tokio::test]
async fn lockstep_across_principals_gives_one_hint_that_expires() {
    let (fixture, _) = TestAuthority::new().await;
    let mut agents = Vec::new();
    for (principal, id, payee) in [
        ("q", "b", "x"),
        ("r", "c", "x"),
        ("s", "d", "y"),
        ("s", "e", "y"),
    ] {
        agents.push((id, fixture.register_agent(principal, id).await, payee));
    }
    for _day in 0..2 {
        fixture.clock.advance_ms(DAY_MS);
        for _burst in 0..5 {
            fixture.clock.advance_ms(7 * MINUTE_MS);
            for (id, key, payee) in &agents {
                fixture.pay(id, key, 100, payee).await;
            }
        }
        let hints = fixture.scan_for_hints().await;
        assert_eq!(hints.len(), 1);
        assert_eq!(hints[0].signal, SybilSignal::Lockstep);
        assert_eq!(json!(hints[0].parties), json!([["q", ["b"]], ["r", ["c"]]]));
    }
    assert!(
        fixture
            .authority
            .reports
            .sybil_hints(&Manager::Principal(PrincipalId::new("q")))
            .await
            .unwrap()
            .is_empty()
    );
    fixture.clock.advance_ms(7 * DAY_MS);
    assert!(fixture.scan_for_hints().await.is_empty());
}

#[tokio::test]
async fn a_large_principal_does_not_hide_a_small_one_at_its_address() {
    let (fixture, _) = TestAuthority::new().await;
    let authority = &fixture.authority;
    for (principal, agents, address) in [
        ("big", 1_200, "2001:db8::1"),
        ("small", 1, "2001:db8::2"),
        ("far", 1, "192.0.2.1"),
    ] {
        let origin = authority
            .origins
            .hash(address.parse().unwrap())
            .await
            .unwrap();
        let indexed = authority
            .transactions
            .transact(principal, Vec::new(), move |txn| {
                (0..agents).for_each(|n| {
                    index_fingerprint(
                        txn,
                        &AgentId::new(n.to_string()),
                        &mut None,
                        SybilSignal::Address,
                        origin.0,
                    )
                });
                Ok(())
            });
        indexed.await.unwrap();
    }
    let mut scans = ScanProgress::default();
    for _ in 0..2 {
        authority.reports.advance_scans(&mut scans).await.unwrap();
    }
    let hints = authority.reports.sybil_hints(&operator(1)).await.unwrap();
    let parties: Vec<_> = hints.iter().map(|hint| &hint.parties).collect();
    assert_eq!(
        json!(parties),
        json!([[["big", ["0", "1", "10"]], ["small", ["0"]]]])
    );
}

#[tokio::test]
async fn a_login_lasts_eight_hours_and_a_lockout_one_minute() {
    let (fixture, _) = TestAuthority::new().await;
    let (authority, from) = (&fixture.authority, "192.0.2.1".parse().unwrap());
    let key = json!(
        authority
            .principals
            .rotate_api_key(&operator(1), PrincipalId::new("p"))
            .await
            .unwrap()
    );
    let credential = || LoginCredential::Bearer(key["apiKey"].as_str().unwrap());
    for _ in 0..10 {
        authority
            .logins
            .log_in(LoginCredential::Bearer("wrong"), from)
            .await
            .unwrap_err();
    }
    assert!(
        authority
            .logins
            .log_in(credential(), from)
            .await
            .unwrap_err()
            .hint
            .contains("too many")
    );
    fixture.clock.advance_ms(MINUTE_MS);
    let secret = authority.logins.log_in(credential(), from).await.unwrap();
    fixture.clock.advance_ms(8 * HOUR_MS - 1);
    assert_eq!(
        authority.logins.find_session(&secret).await,
        Ok(Some(Manager::Principal(PrincipalId::new("p"))))
    );
    fixture.clock.advance_ms(1);
    assert_eq!(authority.logins.find_session(&secret).await, Ok(None));
}

#[tokio::test]
async fn a_deleted_agent_leaves_the_counts_and_comes_back_once() {
    let (fixture, _) = TestAuthority::new().await;
    let (authority, by) = (&fixture.authority, operator(1));
    authority
        .registry
        .delete_agent(&by, "a", None)
        .await
        .unwrap();
    authority
        .stops
        .kill_agent(by.clone(), "a".into(), None)
        .await
        .unwrap();
    assert!(fixture.tally(&by).await.is_empty());
    assert!(
        authority
            .transactions
            .read_index(None, "find", "", 1)
            .await
            .unwrap()
            .is_empty()
    );
    fixture.clock.advance_ms(MINUTE_MS);
    authority
        .stops
        .reactivate_agent(by.clone(), "a".into(), None)
        .await
        .unwrap();
    fixture.register_agent("p", "a").await;
    assert_eq!(fixture.tally(&by).await.levels, [0, 0, 1, 0, 0]);
}
