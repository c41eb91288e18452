//! A seeded stream of payments, kills and revocations, and the check of what became of them.
//!
//! Step `n` depends only on the seed. It goes to one of a few agents in a window that moves on,
//! so that limits are being reached, and stops made, whenever a fault strikes. A request that
//! fails is sent again, as a platform would.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::insist;
use crate::actions::payment;
use crate::support::*;

const WORKERS: usize = 8;
const STEPS_PER_AGENT: u64 = 8;
const AGENTS_PER_PRINCIPAL: u64 = 7;
/// The limits of L2: five payments for an agent, and 25 for its principal.
const CENTS: u64 = 10_000;
const AGENT_LIMIT: u64 = 50_000;
const PRINCIPAL_LIMIT: u64 = 250_000;

pub struct Workload {
    shared: Arc<Shared>,
    workers: JoinSet<()>,
}

struct Shared {
    seed: u64,
    urls: Vec<String>,
    http: reqwest::Client,
    issuer: Arc<Issuer>,
    steps: AtomicU64,
    ending: AtomicBool,
    seen: Mutex<Seen>,
}

/// What the authority has acknowledged.
#[derive(Default)]
struct Seen {
    tokens: BTreeMap<u64, String>,
    /// The decision id of each action id.
    allowed: BTreeMap<String, String>,
    over_limit: usize,
    killed: BTreeSet<u64>,
    revoked: BTreeSet<u64>,
    unavailable: usize,
}

impl Workload {
    /// Gives `setup` the principals that the workload needs.
    pub async fn authority(setup: Setup) -> Attp {
        setup.corp("principal_claim = '/org'").start().await
    }

    /// Returns once payments are being allowed.
    pub async fn start(seed: u64, replicas: &[&Attp]) -> Self {
        let shared = Arc::new(Shared {
            seed,
            urls: replicas.iter().map(|attp| attp.url.clone()).collect(),
            http: replicas[0].http.clone(),
            issuer: replicas[0].issuer.clone(),
            steps: AtomicU64::new(0),
            ending: AtomicBool::new(false),
            seen: Mutex::default(),
        });
        let workers = (0..WORKERS).map(|_| shared.clone().work()).collect();
        let mut workload = Self { shared, workers };
        workload.progress().await;
        workload
    }

    /// Waits for five more payments to be allowed.
    pub async fn progress(&mut self) {
        let before = self.shared.seen().allowed.len();
        self.until("progress", |seen| seen.allowed.len() >= before + 5)
            .await;
    }

    /// Waits for the next 503.
    pub async fn refusal(&mut self) {
        let before = self.shared.seen().unavailable;
        self.until("a 503", |seen| seen.unavailable > before).await;
    }

    /// Ends the load, and holds the store to all that was acknowledged.
    pub async fn check(mut self, attp: &Attp) {
        self.progress().await;
        let varied = |seen: &Seen| seen.over_limit > 0 && !seen.killed.is_empty();
        self.until("a limit and a kill", varied).await;
        self.shared.ending.store(true, Ordering::SeqCst);
        self.workers.join_all().await;
        let seen = std::mem::take(&mut *self.shared.seen());

        let mut recorded = Recorded::default();
        let principals: BTreeSet<_> = seen.tokens.keys().map(|it| principal_of(*it)).collect();
        for principal in principals {
            recorded.replay(&attp.audit(&principal).await);
        }
        for (action, decision) in &seen.allowed {
            assert_eq!(
                recorded.allowed.get(action),
                Some(decision),
                "{action} was lost"
            );
        }
        let agents = seen.tokens.iter().map(async |(number, token)| {
            let (agent, killed) = (name_of(*number), seen.killed.contains(number));
            if killed || seen.revoked.contains(number) {
                let form = [("token", token.as_str())];
                let introspect =
                    async || attp.post_form(As::SHOP, "/oauth/introspect", &form).await;
                let active = &insist(introspect).await.ok()["active"];
                assert_eq!(active, false, "a stop of {agent} was lost");
            }
            let subject = self.shared.subject(*number);
            let exchanged = insist(async || attp.exchange(&subject).await).await;
            if recorded.killed.contains(&agent) {
                return exchanged.refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
            }
            assert!(!killed, "the kill of {agent} is not in its chain");
            let left = attp.live(&exchanged.access_token(), "day_remaining").await;
            let spent = recorded.spent.get(&agent).copied().unwrap_or(0);
            assert_eq!(left, AGENT_LIMIT - spent, "{agent}");
        });
        stream::iter(agents).buffer_unordered(WORKERS).count().await;
    }

    async fn until(&mut self, what: &str, holds: impl Fn(&Seen) -> bool) {
        let start = Instant::now();
        while !holds(&self.shared.seen()) {
            if let Some(ended) = self.workers.try_join_next() {
                ended.unwrap();
            }
            assert!(start.elapsed().as_secs() < 120, "{what} never came");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Shared {
    async fn work(self: Arc<Self>) {
        while !self.ending.load(Ordering::SeqCst) {
            let n = self.steps.fetch_add(1, Ordering::SeqCst);
            self.step(n).await;
            // Leaves a small machine enough to restart what has crashed.
            tokio::time::sleep(Duration::from_millis(self.random(n, "pause") % 30)).await;
        }
    }

    async fn step(&self, n: u64) -> Option<()> {
        let agent = n / STEPS_PER_AGENT + self.random(n, "agent") % 3;
        let token = self.token(n, agent).await?;
        match self.random(n, "kind") % 60 {
            0 | 1 => {
                let path = format!("/v1/agents/{}/kill", name_of(agent));
                let kill = |post: RequestBuilder| post.bearer_auth(secret_of("ops-1"));
                assert_eq!(self.send(n, &path, kill).await?.0, 200);
                self.seen().killed.insert(agent);
            }
            2 => {
                let revoke = |post: RequestBuilder| post.form(&[("token", &token)]);
                assert_eq!(self.send(n, "/oauth/revoke", revoke).await?.0, 200);
                self.seen().revoked.insert(agent);
            }
            _ => self.pay(n, agent, &token).await?,
        }
        Some(())
    }

    async fn pay(&self, n: u64, agent: u64, token: &str) -> Option<()> {
        let stopped = {
            let seen = self.seen();
            seen.killed.contains(&agent) || seen.revoked.contains(&agent)
        };
        let id = format!("step-{n}");
        let body = payment(token, &id, CENTS);
        let pay =
            |post: RequestBuilder| post.basic_auth("shop", Some(secret_of("shop"))).json(&body);
        let (status, answer) = self.send(n, "/v1/actions", pay).await?;
        assert_eq!(status, 200, "{answer}");
        if answer["decision"] == "allow" {
            assert!(!stopped, "{id} was allowed after a stop of agent {agent}");
            self.seen().allowed.insert(id, text(&answer["decisionId"]));
        } else if answer["code"] == "ATTP-ACTION-LIMIT" {
            self.seen().over_limit += 1;
        }
        Some(())
    }

    /// The agent's one token, unless it is stopped before it has one.
    async fn token(&self, n: u64, agent: u64) -> Option<String> {
        if let Some(token) = self.seen().tokens.get(&agent) {
            return Some(token.clone());
        }
        let subject = self.subject(agent);
        let exchange = |post: RequestBuilder| post.form(&exchange_form(&subject));
        let (status, answer) = self.send(n, "/oauth/token", exchange).await?;
        if answer["attp_code"] == "ATTP-KILL-SWITCH-ACTIVE" {
            // Or a freeze would let the window run far ahead.
            tokio::time::sleep(Duration::from_millis(100)).await;
            return None;
        }
        assert_eq!(status, 200, "{answer}");
        let token = text(&answer["access_token"]);
        Some(self.seen().tokens.entry(agent).or_insert(token).clone())
    }

    /// Tries the replicas in turn until one decides, or the workload ends.
    async fn send(
        &self,
        n: u64,
        path: &str,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Option<(u16, Value)> {
        for url in self.urls.iter().cycle().skip(n as usize % self.urls.len()) {
            if let Ok(response) = fill(self.http.post(format!("{url}{path}"))).send().await {
                let status = response.status().as_u16();
                match response.bytes().await {
                    Ok(_) if status == 503 => self.seen().unavailable += 1,
                    Ok(body) => {
                        return Some((status, serde_json::from_slice(&body).unwrap_or_default()));
                    }
                    Err(_) => {}
                }
            }
            if self.ending.load(Ordering::SeqCst) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(40)).await;
        }
        None
    }

    fn subject(&self, agent: u64) -> String {
        let claims = json!({"org": principal_of(agent)});
        self.issuer.token_with(&name_of(agent), 2, claims)
    }

    fn random(&self, n: u64, purpose: &str) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.seed, n, purpose).hash(&mut hasher);
        hasher.finish()
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }
}

/// What the chains say.
#[derive(Default)]
struct Recorded {
    allowed: BTreeMap<String, String>,
    killed: BTreeSet<String>,
    /// By agent, and by principal.
    spent: BTreeMap<String, u64>,
}

impl Recorded {
    fn replay(&mut self, chain: &[Value]) {
        for entry in chain {
            if entry["type"] == "kill" {
                self.killed.insert(text(&entry["agentId"]));
            }
            if entry["type"] != "action" || entry["decision"] != "allow" {
                continue;
            }
            let agent = text(&entry["agentId"]);
            assert!(
                !self.killed.contains(&agent),
                "allowed after a kill: {entry}"
            );
            let earlier = self
                .allowed
                .insert(text(&entry["actionId"]), text(&entry["decisionId"]));
            assert_eq!(earlier, None, "spent twice: {entry}");
            let principal = principal_of(agent.trim_start_matches("agent-").parse().unwrap());
            for (who, limit) in [(agent, AGENT_LIMIT), (principal, PRINCIPAL_LIMIT)] {
                let spent = self.spent.entry(who).or_default();
                *spent += entry["baseMagnitude"].as_u64().unwrap();
                assert!(*spent <= limit, "past a limit: {entry}");
            }
        }
    }
}

fn name_of(agent: u64) -> String {
    format!("agent-{agent}")
}

fn principal_of(agent: u64) -> String {
    format!("org-{}", agent / AGENTS_PER_PRINCIPAL)
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}
