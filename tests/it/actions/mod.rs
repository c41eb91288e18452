//! Actions, outcomes and reviews.

mod attempts;
mod bad_input;
mod bound;
mod concurrency;
mod decisions;
mod holds;
mod outcomes;
mod reviews;
mod signed;

use serde_json::{Value, json};

use crate::support::*;
pub use holds::Reviewer;

const PROBING_RUN: [u64; 5] = [100, 500, 1_000, 5_000, 10_000];

/// A payment to Acme, by the holder of `token`.
pub fn payment(token: &str, id: &str, cents: u64) -> Value {
    json!({
        "token": token, "actionId": id, "action": "payment_initiate", "magnitude": cents,
        "counterparty": "Acme Ltd",
    })
}

/// The decision, code and limit of an answer, as far as it has them.
pub fn gist(answer: &Value) -> String {
    let parts = ["decision", "code", "limit"].map(|member| answer[member].as_str());
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

pub fn id_of(answer: &Value) -> &str {
    answer["decisionId"].as_str().unwrap()
}

impl Attp {
    /// The shop's request for a decision, which must be answered with one.
    pub async fn act(&self, body: Value) -> Value {
        self.post(As::SHOP, "/v1/actions", body).await.ok()
    }

    pub async fn pay(&self, token: &str, id: &str, cents: u64) -> Value {
        self.act(payment(token, id, cents)).await
    }

    pub async fn report(&self, decided: &Value, status: &str) -> Answer {
        let path = format!("/v1/actions/{}/outcome", id_of(decided));
        self.post(As::SHOP, &path, json!({"status": status})).await
    }

    pub async fn state_of(&self, decided: &Value) -> Value {
        self.get(As::SHOP, &format!("/v1/actions/{}", id_of(decided)))
            .await
            .ok()
    }

    /// A member of the live `attp` claim.
    pub async fn live(&self, token: &str, member: &str) -> u64 {
        self.introspect(token).await["attp"][member]
            .as_u64()
            .unwrap()
    }

    /// The draft's probing run. Returns the answer to its last step, `probe-4`.
    pub async fn probe(&self, token: &str) -> Value {
        let mut last = Value::Null;
        for (n, cents) in PROBING_RUN.into_iter().enumerate() {
            last = self.pay(token, &format!("probe-{n}"), cents).await;
        }
        last
    }
}
