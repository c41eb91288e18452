//! Track records and passports (atep-01).

mod checklist;
mod deletion;
mod gate;
mod peers;
mod portability;
mod sessions;
mod vcap;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

/// Thresholds that a test reaches quickly.
const LOW_THRESHOLDS: &str = "[atep]\ntier_sessions = [2, 4, 6]";
const PARTNER_SECRET: &str = "a-secret-of-the-two-platforms-0123456789";

impl Attp {
    /// Registers an L2 agent of `corp` with an Ed25519 key, and gives its token.
    async fn keyed_agent(&self, agent: &str) -> String {
        let key = OwnKey::ed25519();
        let body = json!({"principalId": "corp", "agentId": agent, "level": 2, "scope": ["*"], "publicKey": key.jwk()});
        self.post(As::OPS, "/v1/agents", body).await.ok();
        self.sign_in(agent, &key).await.access_token()
    }

    /// Opens a session as the shop, and gives its path.
    async fn work_session(&self, token: &str) -> String {
        let opened = self.post(As::SHOP, "/v1/sessions", json!({"token": token}));
        let id = opened.await.ok()["sessionId"].take();
        format!("/v1/sessions/{}", id.as_str().unwrap())
    }

    async fn work_event(&self, session: &str, event: Value) -> Answer {
        self.post(As::SHOP, &format!("{session}/events"), event)
            .await
    }

    async fn work_status(&self, session: &str, status: &str) -> Answer {
        let body = json!({"status": status});
        self.post(As::SHOP, &format!("{session}/status"), body)
            .await
    }

    /// Whole sessions, all at once.
    async fn work(&self, token: &str, sessions: usize, status: &str) {
        let one = async |_| {
            self.work_status(&self.work_session(token).await, status)
                .await
                .ok()
        };
        join_all((0..sessions).map(one)).await;
    }

    /// `form` is what follows `/passport` in the path.
    async fn atep(&self, agent: &str, form: &str) -> Value {
        let path = format!("/agents/{agent}/passport{form}");
        self.get(As::OPS, &path).await.ok()
    }

    async fn tier(&self, agent: &str) -> Value {
        self.atep(agent, "").await["trust_tier"]["current"].take()
    }

    async fn rule_on_tier(&self, agent: &str, verb: &str, body: Value) -> Answer {
        let path = format!("/v1/agents/{agent}/tier/{verb}");
        self.post(As::OPS, &path, body).await
    }

    async fn pass_review(&self, agent: &str) -> Value {
        let approval = json!({"approved": true});
        self.rule_on_tier(agent, "review", approval).await.ok()
    }

    /// The shop's question about an action, which by default moves no money.
    async fn attempt(&self, token: &str, changes: Value) -> Value {
        let action = json!({"token": token, "actionId": unique(), "action": "data_read"});
        let asked = self.post(As::SHOP, "/v1/actions", merged(action, changes));
        asked.await.ok()
    }

    async fn make_public(&self) {
        let public = json!({"public": true});
        self.post(As::OPS, "/v1/principals/corp", public).await.ok();
    }
}

fn badge_types(document: &Value, member: &str) -> Vec<String> {
    let badges = document[member].as_array().unwrap().iter();
    let types = badges.map(|badge| badge["badge_type"].as_str().unwrap().to_owned());
    types.collect()
}

/// Total, successful and failed sessions.
fn counts(document: &Value) -> [u64; 3] {
    ["total_sessions", "successful_sessions", "failed_sessions"]
        .map(|member| document["statistics"][member].as_u64().unwrap())
}
