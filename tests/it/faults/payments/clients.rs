//! The agents' HTTP clients, which note each try and its answer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use reqwest::{RequestBuilder, redirect};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::plan::{Agent, Client, Order, Plan, principal_name};
use crate::faults::insist;
use crate::gateway::rig::Gateway;
use crate::support::*;

const MOST_TRIES: usize = 5;

pub struct Clients {
    tokens: Mutex<BTreeMap<Agent, String>>,
    plan: Plan,
    urls: [String; 2],
    http: reqwest::Client,
    tries: Mutex<Vec<Try>>,
}

#[derive(Clone, Debug)]
pub struct Try {
    pub order: u64,
    pub attempt: usize,
    pub gateway: usize,
    /// Sent after the faults were over.
    pub calm: bool,
    pub began: Instant,
    pub ended: Instant,
    pub end: End,
}

#[derive(Clone, Debug)]
pub enum End {
    Answered(Reply),
    HungUp,
    /// The gateway closed the connection, or never answered.
    Broken(String),
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    /// `X-ATTP-Code`, which only the gateway's own answers have.
    pub code: Option<String>,
    /// `X-ATTP-Execution`.
    pub execution: Option<String>,
    pub retry_after: Option<String>,
    pub decision: Option<String>,
    pub body: Value,
}

impl Clients {
    pub fn new(plan: Plan, gateways: &[Gateway; 2]) -> Self {
        // With a connection for each try, to drop a request is to hang up.
        let http = tls_client(None)
            .pool_max_idle_per_host(0)
            .redirect(redirect::Policy::none())
            .timeout(Duration::from_secs(60));
        Self {
            tokens: Mutex::default(),
            plan,
            urls: gateways.each_ref().map(|it| format!("{}/payments", it.url)),
            http: http.build().unwrap(),
            tries: Mutex::default(),
        }
    }

    /// Gets a token for each agent of these orders.
    pub async fn enrol(&self, attp: &Attp, orders: impl Iterator<Item = Order>) {
        for agent in orders.map(|it| it.agent).collect::<BTreeSet<_>>() {
            let claims = json!({"org": principal_name(agent.principal)});
            let subject = attp.issuer.token_with(&agent.name(), 2, claims);
            let exchanged = insist(async || attp.exchange(&subject).await).await;
            let token = exchanged.access_token();
            self.tokens.lock().unwrap().insert(agent, token);
        }
    }

    pub fn tokens(&self) -> BTreeMap<Agent, String> {
        self.tokens.lock().unwrap().clone()
    }

    pub async fn pay(&self, order: Order) {
        let mut first = 0;
        if order.client == Client::Racing {
            tokio::join!(self.send(order, 0, false), self.send(order, 1, false));
            // Whatever they were told, so that a key is also sent again after its success.
            first = 2;
        }
        for attempt in first..MOST_TRIES {
            let reply = self.send(order, attempt, false).await;
            let pause = match reply {
                Some(reply) if matches!(reply.status, 200 | 303) => None,
                _ if order.has_key() => Some(self.plan.backoff(order.id, attempt)),
                reply => reply.and_then(|reply| reply.invitation()),
            };
            match pause {
                Some(pause) if attempt + 1 < MOST_TRIES => sleep(pause).await,
                _ => return,
            }
        }
    }

    /// A try in which the client waits and the service pays. Gives the answer's status.
    pub async fn retry_calmly(&self, order: Order, attempt: usize) -> Option<u16> {
        Some(self.send(order, attempt, true).await?.status)
    }

    pub fn tries(&self) -> Vec<Try> {
        self.tries.lock().unwrap().clone()
    }

    async fn send(&self, order: Order, attempt: usize, calm: bool) -> Option<Reply> {
        let script = self.plan.script(order.id, attempt);
        let mut request = self
            .http
            .post(&self.urls[script.gateway])
            .bearer_auth(&self.tokens.lock().unwrap()[&order.agent])
            .header("x-try", attempt)
            .header("x-calm", calm.to_string())
            .json(&json!({"order": order.id, "amount": order.cents, "to": order.payee()}));
        if order.has_key() {
            request = request.header("idempotency-key", format!("order-{}", order.id));
        }
        let patience = script.hang_up_after.filter(|_| !calm);
        let began = Instant::now();
        let end = match timeout(patience.unwrap_or(Duration::MAX), Reply::to(request)).await {
            Ok(Ok(reply)) => End::Answered(reply),
            Ok(Err(error)) => End::Broken(format!("{:?}", error.without_url())),
            Err(_) => End::HungUp,
        };
        let sent = Try {
            order: order.id,
            attempt,
            gateway: script.gateway,
            calm,
            began,
            ended: Instant::now(),
            end,
        };
        let reply = sent.reply().cloned();
        self.tries.lock().unwrap().push(sent);
        reply
    }
}

impl Try {
    pub fn reply(&self) -> Option<&Reply> {
        match &self.end {
            End::Answered(reply) => Some(reply),
            End::HungUp | End::Broken(_) => None,
        }
    }
}

impl Reply {
    async fn to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let body: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();
        let header = |name| Some(headers.get(name)?.to_str().unwrap().to_owned());
        let named = body["decisionId"].as_str().map(str::to_owned);
        Ok(Self {
            status,
            code: header("x-attp-code"),
            execution: header("x-attp-execution"),
            retry_after: header("retry-after"),
            decision: named.or(header("x-attp-decision-id")),
            body,
        })
    }

    /// How long to wait, if the answer asks for the request again. A client whose limit comes
    /// back tomorrow does not wait for that.
    fn invitation(&self) -> Option<Duration> {
        if self.status == 307 {
            return Some(Duration::ZERO);
        }
        let seconds = self.retry_after.as_ref()?.parse().unwrap();
        (seconds <= 5).then(|| Duration::from_secs(seconds))
    }

    pub fn says(&self, execution: &str) -> bool {
        self.execution.as_deref() == Some(execution)
    }

    /// Such an answer is about an earlier try with the same key.
    pub fn is_repeat(&self) -> bool {
        self.code.as_deref() == Some("ATTP-ACTION-REPEAT")
    }

    /// Such as `503 ATTP-UNAVAILABLE not-run Retry-After`.
    pub fn gist(&self) -> String {
        let status = self.status.to_string();
        let parts = [
            Some(status.as_str()),
            self.code.as_deref(),
            self.body["limit"].as_str(),
            self.body["outcome"].as_str(),
            self.execution.as_deref(),
            self.retry_after.as_ref().map(|_| "Retry-After"),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}
