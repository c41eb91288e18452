//! The fixture for the authority's unit tests, and tests of rules that depend on time.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::authority::Authority;
use crate::authority::registry::{RegistrationResponse, ReleaseRequest};
use crate::clock::{Clock, DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS};
use crate::config::{Config, ConfigDocument, wiring};
use crate::crypto::{self, Signer, SoftwareKey};
use crate::error::ErrorKind;
use crate::ids::AgentId;
use crate::model::freeze::FreezeState;
use crate::model::manager::Manager;
use crate::txn::Transactions;

/// An authority with an embedded store and a manual clock.
pub struct TestAuthority {
    pub authority: Arc<Authority>,
    pub clock: Clock,
    _folder: tempfile::TempDir,
}

pub fn operator(n: u8) -> Manager {
    Manager::Operator(format!("ops-{n}"))
}

pub fn from_json<T: serde::de::DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn private_key(registered: &RegistrationResponse) -> SoftwareKey {
    SoftwareKey::from_pem(json!(registered)["privateKey"].as_str().unwrap()).unwrap()
}

impl TestAuthority {
    /// Creates the client `shop`, the principal `p` and its agent `a` at L2. Also returns the
    /// agent's key.
    pub async fn new() -> (Self, SoftwareKey) {
        let folder = tempfile::tempdir().unwrap();
        let clock = Clock::manual("2026-03-02T09:00:00Z".parse().unwrap());
        let document = ConfigDocument::new(
            &folder.path().join("attp.toml"),
            "[[clients]]\nid = 'shop'\nsecret = 's'",
        );
        let app = wiring::build_app(
            Config::from_document(&document, &|_| None).unwrap(),
            clock.clone(),
        );
        let authority = app.await.unwrap().authority().clone();
        authority
            .principals
            .create_principal(operator(1), from_json(json!({"id": "p"})))
            .await
            .unwrap();
        let agent = from_json(json!({"principalId": "p", "agentId": "a", "level": 2}));
        let key = private_key(
            &authority
                .registry
                .register_agent(operator(1), agent)
                .await
                .unwrap(),
        );
        (
            Self {
                authority,
                clock,
                _folder: folder,
            },
            key,
        )
    }

    /// Answers a new challenge after `delay_ms`. Returns the refusal code, or null if the answer is
    /// verified.
    async fn answer_challenge(&self, key: &SoftwareKey, delay_ms: i64) -> Value {
        let shop = self
            .authority
            .callers
            .authenticate_client("shop", "s")
            .unwrap();
        let challenge = json!(
            self.authority
                .challenges
                .issue_challenge(&shop, "a".into())
                .await
                .unwrap()
        )["challenge"]
            .clone();
        self.clock.advance_ms(delay_ms);
        let signature =
            crypto::base64url(key.sign(challenge.as_str().unwrap().as_bytes()).unwrap());
        let response =
            from_json(json!({"agentId": "a", "challenge": challenge, "signature": signature}));
        json!(
            self.authority
                .challenges
                .verify_challenge(&shop, response)
                .await
                .unwrap()
        )["code"]
            .clone()
    }

    async fn rotate_key(&self) -> SoftwareKey {
        private_key(
            &self
                .authority
                .registry
                .rotate_key(&operator(1), "a".into(), from_json(json!({})))
                .await
                .unwrap(),
        )
    }

    async fn score(&self) -> u8 {
        self.authority
            .registry
            .agent_view(&operator(1), "a")
            .await
            .unwrap()
            .trust
            .score
    }
}

#[tokio::test]
async fn a_challenge_lasts_sixty_seconds_and_its_expiry_costs_nothing() {
    let (fixture, key) = TestAuthority::new().await;
    assert_eq!(
        fixture.answer_challenge(&key, MINUTE_MS - 1).await,
        Value::Null
    );
    assert_eq!(
        fixture.answer_challenge(&key, MINUTE_MS).await,
        "CHALLENGE_EXPIRED"
    );
    assert_eq!(fixture.score().await, 50);
}

#[tokio::test]
async fn a_replaced_key_has_24_hours_of_grace() {
    let (fixture, old) = TestAuthority::new().await;
    let new = fixture.rotate_key().await;
    fixture.clock.advance_ms(24 * HOUR_MS - 1);
    let newest = fixture.rotate_key().await;
    assert_eq!(fixture.answer_challenge(&old, 0).await, Value::Null);
    assert_eq!(fixture.score().await, 50);
    assert_eq!(
        fixture.answer_challenge(&old, 1).await,
        "IMPERSONATION",
        "a second rotation gave it no more time"
    );
    for key in [new, newest] {
        assert_eq!(fixture.answer_challenge(&key, 0).await, Value::Null);
    }
}

#[tokio::test]
async fn a_key_proves_nothing_between_its_passports() {
    let (fixture, key) = TestAuthority::new().await;
    fixture.clock.advance_ms(90 * DAY_MS - 1);
    assert_eq!(fixture.answer_challenge(&key, 0).await, Value::Null);
    assert_eq!(
        fixture.answer_challenge(&key, 1).await,
        "ATTP-IDENTITY-INVALID"
    );
    fixture
        .authority
        .registry
        .renew_passport(&operator(1), "a".into())
        .await
        .unwrap();
    assert_eq!(fixture.answer_challenge(&key, 0).await, Value::Null);

    fixture.clock.advance_ms(90 * DAY_MS);
    fixture.rotate_key().await;
    assert_eq!(
        fixture.answer_challenge(&key, 0).await,
        "IMPERSONATION",
        "an expired key gets no grace"
    );
}

#[tokio::test]
async fn a_passport_lasts_180_days_from_l3() {
    let (fixture, _) = TestAuthority::new().await;
    fixture
        .authority
        .registry
        .grant_level(&operator(1), "a".into(), crate::trust::Level::L3, None)
        .await
        .unwrap();
    let renewed = json!(
        fixture
            .authority
            .registry
            .renew_passport(&operator(1), "a".into())
            .await
            .unwrap()
    );
    assert_eq!(
        renewed["passport"]["expiresAt"],
        json!(fixture.clock.now().plus_ms(180 * DAY_MS))
    );
}

#[tokio::test]
async fn a_killed_agents_score_is_frozen() {
    let (fixture, _) = TestAuthority::new().await;
    fixture
        .authority
        .stops
        .kill_agent(operator(1), "a".into(), None)
        .await
        .unwrap();
    fixture.clock.advance_ms(100 * DAY_MS);
    assert_eq!(fixture.score().await, 50);
    fixture
        .authority
        .stops
        .reactivate_agent(operator(1), "a".into(), None)
        .await
        .unwrap();
    assert_eq!(fixture.score().await, 50);
    fixture.clock.advance_ms(30 * DAY_MS);
    assert_eq!(fixture.score().await, 40);
}

#[tokio::test]
async fn a_request_to_freeze_lapses_after_ten_minutes() {
    let (fixture, _) = TestAuthority::new().await;
    let vote = async |n| {
        fixture
            .authority
            .freeze
            .vote_freeze(operator(n), true, None)
            .await
            .unwrap()
            .frozen
    };
    assert!(!vote(1).await);
    fixture.clock.advance_ms(10 * MINUTE_MS + SECOND_MS);
    assert!(!vote(2).await);
    fixture.clock.advance_ms(10 * MINUTE_MS);
    assert!(vote(1).await);
    for partition_key in Transactions::key_of_each_partition() {
        let copy = fixture
            .authority
            .transactions
            .get(&partition_key, &FreezeState::key())
            .await
            .unwrap();
        assert!(copy.unwrap().switch.stop.is_some());
    }
}

#[tokio::test]
async fn a_stored_id_with_an_invisible_character_still_works_and_can_be_killed() {
    let (fixture, _) = TestAuthority::new().await;
    let (authority, id) = (&fixture.authority, "a\u{200b}");
    let register = || {
        authority.registry.register_agent(
            operator(1),
            from_json(json!({"principalId": "p", "agentId": id})),
        )
    };
    assert!(register().await.is_err());
    // Claim the id directly, as a version of attp without this check would have.
    let owner = authority
        .directory
        .find(&AgentId::new("a"))
        .await
        .unwrap()
        .unwrap();
    authority
        .directory
        .claim(&AgentId::new(id), (*owner).clone())
        .await
        .unwrap();
    register().await.unwrap();
    let status = authority
        .stops
        .kill_agent(operator(1), id.into(), None)
        .await
        .unwrap();
    assert!(status.stopped && status.id == id);
    assert!(
        authority
            .registry
            .agent_view(&operator(1), "a")
            .await
            .unwrap()
            .stop
            .is_none()
    );
}

#[tokio::test]
async fn the_former_owner_of_a_released_id_waits_a_minute_to_claim_it() {
    let (fixture, _) = TestAuthority::new().await;
    let authority = &fixture.authority;
    authority
        .registry
        .delete_agent(&operator(1), "a", None)
        .await
        .unwrap();
    let request = ReleaseRequest {
        by: operator(1),
        reason: None,
        even_if_stopped: false,
    };
    authority
        .registry
        .release_agent_id(request, "a")
        .await
        .unwrap();
    let register = || {
        authority.registry.register_agent(
            operator(1),
            from_json(json!({"principalId": "p", "agentId": "a"})),
        )
    };
    fixture.clock.advance_ms(MINUTE_MS - 1);
    assert_eq!(register().await.err().unwrap().kind, ErrorKind::Conflict);
    fixture.clock.advance_ms(1);
    assert_eq!(
        json!(register().await.unwrap())["passport"]["trustLevel"],
        0
    );
}
