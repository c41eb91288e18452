//! Rules that take time to show, on a clock that the test moves.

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

pub struct World {
    pub authority: Arc<Authority>,
    pub clock: Clock,
    _folder: tempfile::TempDir,
}

pub fn operator(n: u8) -> Manager {
    Manager::Operator(format!("ops-{n}"))
}

pub fn parsed<T: serde::de::DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn private_key(registered: &RegistrationResponse) -> SoftwareKey {
    SoftwareKey::from_pem(json!(registered)["privateKey"].as_str().unwrap()).unwrap()
}

impl World {
    /// With the agent `a` at L2, whose key is returned.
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
            .create_principal(operator(1), parsed(json!({"id": "p"})))
            .await
            .unwrap();
        let agent = parsed(json!({"principalId": "p", "agentId": "a", "level": 2}));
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

    /// The code of a challenge answered after `delay_ms`; null when it is verified.
    async fn prove(&self, key: &SoftwareKey, delay_ms: i64) -> Value {
        let shop = self.authority.callers.client("shop", "s").unwrap();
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
            parsed(json!({"agentId": "a", "challenge": challenge, "signature": signature}));
        json!(
            self.authority
                .challenges
                .verify_challenge(&shop, response)
                .await
                .unwrap()
        )["code"]
            .clone()
    }

    async fn rotate(&self) -> SoftwareKey {
        private_key(
            &self
                .authority
                .registry
                .rotate_key(&operator(1), "a".into(), parsed(json!({})))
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
    let (world, key) = World::new().await;
    assert_eq!(world.prove(&key, MINUTE_MS - 1).await, Value::Null);
    assert_eq!(world.prove(&key, MINUTE_MS).await, "CHALLENGE_EXPIRED");
    assert_eq!(world.score().await, 50);
}

#[tokio::test]
async fn a_replaced_key_has_24_hours_of_grace() {
    let (world, old) = World::new().await;
    let new = world.rotate().await;
    world.clock.advance_ms(24 * HOUR_MS - 1);
    let newest = world.rotate().await;
    assert_eq!(world.prove(&old, 0).await, Value::Null);
    assert_eq!(world.score().await, 50);
    assert_eq!(
        world.prove(&old, 1).await,
        "IMPERSONATION",
        "a second rotation gave it no more time"
    );
    for key in [new, newest] {
        assert_eq!(world.prove(&key, 0).await, Value::Null);
    }
}

#[tokio::test]
async fn a_key_proves_nothing_between_its_passports() {
    let (world, key) = World::new().await;
    world.clock.advance_ms(90 * DAY_MS - 1);
    assert_eq!(world.prove(&key, 0).await, Value::Null);
    assert_eq!(world.prove(&key, 1).await, "ATTP-IDENTITY-INVALID");
    world
        .authority
        .registry
        .renew_passport(&operator(1), "a".into())
        .await
        .unwrap();
    assert_eq!(world.prove(&key, 0).await, Value::Null);

    world.clock.advance_ms(90 * DAY_MS);
    world.rotate().await;
    assert_eq!(
        world.prove(&key, 0).await,
        "IMPERSONATION",
        "an expired key gets no grace"
    );
}

#[tokio::test]
async fn a_passport_lasts_180_days_from_l3() {
    let (world, _) = World::new().await;
    world
        .authority
        .registry
        .grant_level(&operator(1), "a".into(), crate::trust::Level::L3, None)
        .await
        .unwrap();
    let renewed = json!(
        world
            .authority
            .registry
            .renew_passport(&operator(1), "a".into())
            .await
            .unwrap()
    );
    assert_eq!(
        renewed["passport"]["expiresAt"],
        json!(world.clock.now().plus_ms(180 * DAY_MS))
    );
}

#[tokio::test]
async fn a_killed_agents_score_is_frozen() {
    let (world, _) = World::new().await;
    world
        .authority
        .stops
        .kill_agent(operator(1), "a".into(), None)
        .await
        .unwrap();
    world.clock.advance_ms(100 * DAY_MS);
    assert_eq!(world.score().await, 50);
    world
        .authority
        .stops
        .reactivate_agent(operator(1), "a".into(), None)
        .await
        .unwrap();
    assert_eq!(world.score().await, 50);
    world.clock.advance_ms(30 * DAY_MS);
    assert_eq!(world.score().await, 40);
}

#[tokio::test]
async fn a_request_to_freeze_lapses_after_ten_minutes() {
    let (world, _) = World::new().await;
    let vote = async |n| {
        world
            .authority
            .freeze
            .vote_freeze(operator(n), true, None)
            .await
            .unwrap()
            .frozen
    };
    assert!(!vote(1).await);
    world.clock.advance_ms(10 * MINUTE_MS + SECOND_MS);
    assert!(!vote(2).await);
    world.clock.advance_ms(10 * MINUTE_MS);
    assert!(vote(1).await);
    for scope in Transactions::key_of_each_partition() {
        let copy = world
            .authority
            .transactions
            .get(&scope, &FreezeState::key())
            .await
            .unwrap();
        assert!(copy.unwrap().switch.stop.is_some());
    }
}

#[tokio::test]
async fn a_stored_id_with_an_invisible_character_still_works_and_can_be_killed() {
    let (world, _) = World::new().await;
    let (authority, id) = (&world.authority, "a\u{200b}");
    let register = || {
        authority.registry.register_agent(
            operator(1),
            parsed(json!({"principalId": "p", "agentId": id})),
        )
    };
    assert!(register().await.is_err());
    // As a release that had no such check claimed it.
    let home = authority
        .directory
        .find(&AgentId::new("a"))
        .await
        .unwrap()
        .unwrap();
    authority
        .directory
        .claim(&AgentId::new(id), (*home).clone())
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
    let (world, _) = World::new().await;
    let authority = &world.authority;
    authority
        .registry
        .delete_agent(&operator(1), "a", None)
        .await
        .unwrap();
    let order = ReleaseRequest {
        by: operator(1),
        reason: None,
        even_if_stopped: false,
    };
    authority
        .registry
        .release_agent_id(order, "a")
        .await
        .unwrap();
    let register = || {
        authority.registry.register_agent(
            operator(1),
            parsed(json!({"principalId": "p", "agentId": "a"})),
        )
    };
    world.clock.advance_ms(MINUTE_MS - 1);
    assert_eq!(register().await.err().unwrap().kind, ErrorKind::Conflict);
    world.clock.advance_ms(1);
    assert_eq!(
        json!(register().await.unwrap())["passport"]["trustLevel"],
        0
    );
}
