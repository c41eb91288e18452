//! One request's credential, and what the authority is asked about it.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::attempt::{Attempt, Unanswered};
use super::credential::{Credential, single};
use super::decision::{Decision, EarlierAttempt};
use super::refusal::UNAVAILABLE;
use super::{Action, Guard, Permit, Refusal, fresh_id};
use crate::crypto::sha256;
use crate::limits::MAX_ACTION_ID_CHARS;
use crate::scope;

pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// How long a retry waits for a pending try to end. After an outage, the report that the first did
/// not run is usually only moments away.
const RIVAL_WAIT: Duration = Duration::from_secs(2);
const RIVAL_POLL: Duration = Duration::from_millis(100);

pub struct Caller {
    pub guard: Guard,
    credential: Credential,
    pub idempotency_key: Option<String>,
    /// The proof has been accepted, and what is single-use about it is used up.
    proved: AtomicBool,
    actions: AtomicU64,
    /// The permits with an amount that have not been reported as failed.
    payments: Arc<AtomicUsize>,
    /// How often the agent had been stopped when it was admitted.
    stop_count: OnceLock<u64>,
}

/// A running agent, and the most that its credential stands for.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Standing {
    pub agent_id: String,
    pub trust_level: u8,
    pub scopes: Vec<String>,
    #[serde(default)]
    pub stop_count: Option<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Question<'a> {
    #[serde(flatten)]
    credential: &'a Credential,
    action_id: &'a str,
    attempt: &'a Attempt,
    #[serde(flatten)]
    action: &'a Action,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Verification {
    Refused { code: String, reason: String },
    Verified(Standing),
}

impl Standing {
    pub fn require(&self, min_level: u8, action: Option<&str>) -> Result<(), Refusal> {
        if let Some(action) = action.filter(|action| !scope::covers(&self.scopes, action)) {
            return Err(Refusal::denied(
                "ATTP-SCOPE-DENIED",
                format!("the agent's scope does not cover {action}"),
            ));
        }
        if self.trust_level < min_level {
            let reason = format!(
                "this needs L{min_level}, and the agent is at L{}",
                self.trust_level
            );
            return Err(Refusal::denied("ATTP-TRUST-INSUFFICIENT", reason));
        }
        Ok(())
    }
}

impl Caller {
    pub fn new(
        guard: &Guard,
        credential: Credential,
        headers: &HeaderMap,
    ) -> Result<Self, Refusal> {
        // The IETF draft makes the key a quoted string, and most clients send it bare.
        let key = single(headers, IDEMPOTENCY_KEY)?.map(|key| key.trim_matches('"'));
        if key.is_some_and(|key| !(1..=MAX_ACTION_ID_CHARS).contains(&key.len())) {
            return Err(Refusal::invalid(
                "Idempotency-Key must have 1 to 255 characters",
            ));
        }
        Ok(Self {
            guard: guard.clone(),
            credential,
            idempotency_key: key.map(str::to_owned),
            proved: AtomicBool::new(false),
            actions: AtomicU64::new(0),
            payments: Arc::default(),
            stop_count: OnceLock::new(),
        })
    }

    pub fn is_signer(&self) -> bool {
        self.credential.token().is_none()
    }

    /// Who it is, with no action.
    pub async fn verify(&self) -> Result<Standing, Refusal> {
        let shared = &self.guard.0;
        if let (Some(keys), Some((token, certificate))) =
            (&shared.offline, self.credential.reusable())
        {
            return keys.verify(shared, token, certificate).await;
        }
        let standing = self
            .ask_standing("/v1/credentials/verify?stopCount=true", &self.credential)
            .await?;
        self.note_proved(standing.stop_count);
        Ok(standing)
    }

    /// Whether `agent_id`, who was admitted earlier on this credential, has been running ever since.
    pub async fn recheck(&self, agent_id: &str) -> Result<Standing, Refusal> {
        let question = json!({"agentId": agent_id, "token": self.credential.token(), "stopCount": self.stop_count.get()});
        self.ask_standing("/v1/credentials/recheck", &question)
            .await
    }

    pub async fn authorize(&self, action: &Action) -> Result<Permit, Refusal> {
        let (shared, earlier) = (&self.guard.0, self.actions.fetch_add(1, Ordering::SeqCst));
        if earlier > 0 && self.is_signer() {
            return Err(one_action_only());
        }
        if let Some(fault) = &action.details_fault {
            return Err(Refusal::internal(format!(
                "the action's details are not JSON: {fault}"
            )));
        }
        let (attempt, now) = (self.attempt(action, earlier), shared.clock.now());
        let mut decision = match self.decide(action, &attempt).await {
            Ok(decision) => decision,
            Err(refusal) => {
                // Only the authority knows whether a chosen id has been used.
                let may_carry = refusal.code() == UNAVAILABLE && attempt.generated_action_id;
                let memory = shared.outage.as_ref().filter(|_| may_carry);
                let known = memory.and_then(|it| it.recall(&self.credential, Some(action), now));
                let known = known.ok_or(refusal)?;
                return Ok(self.permit(action, attempt, known));
            }
        };
        let allowed = match decision.allowed_agent() {
            Some(agent_id) => Ok(Standing {
                agent_id: agent_id.to_owned(),
                trust_level: decision.trust_level,
                scopes: vec![action.action.clone()],
                stop_count: decision.attempt.stop_count,
            }),
            None => Err(decision.refusal(&attempt.action_id)),
        };
        if let Some(memory) = &shared.outage {
            memory.note(&self.credential, Some(action), allowed.as_ref(), now);
        }
        if let Some(refusal) = decision.repeat_refusal() {
            return Err(refusal);
        }
        Ok(Permit {
            place: decision.place.take(),
            is_retriable: !attempt.generated_action_id || decision.attempt.action_id.is_some(),
            decision_id: Some(decision.decision_id),
            ..self.permit(action, attempt, allowed?)
        })
    }

    /// A refusal must not invite a retry of the whole request while one of its payments stands.
    pub fn mindful_of_payments(&self, refusal: Refusal) -> Refusal {
        match self.payments.load(Ordering::SeqCst) {
            0 => refusal,
            _ => refusal.after_start_of("an earlier payment of this request"),
        }
    }

    /// Lets the request's actions be asked for anew, as if it had no key.
    pub fn forget_key(&mut self) {
        (self.idempotency_key, self.actions) = (None, AtomicU64::new(0));
    }

    /// A request's further actions have ids that follow from its key and their place.
    fn attempt(&self, action: &Action, earlier: u64) -> Attempt {
        let keyed = self.idempotency_key.as_ref().map(|key| {
            let id = if earlier == 0 {
                key.clone()
            } else {
                format!("{key}#{earlier}")
            };
            match id.len() > MAX_ACTION_ID_CHARS {
                true => format!("{}#{earlier}", hex::encode(sha256(key))),
                false => id,
            }
        });
        let chosen = action.id.clone().or(keyed);
        let nonce = || Some(self.credential.signer()?.1);
        Attempt {
            id: fresh_id(),
            generated_action_id: chosen.is_none(),
            partial_details: action.partial_details,
            action_id: chosen.or_else(nonce).unwrap_or_else(fresh_id),
        }
    }

    async fn decide(&self, action: &Action, attempt: &Attempt) -> Result<Decision, Refusal> {
        let mut decision = self.ask(action, attempt).await?;
        let Some(rival) = decision.pending_rival() else {
            return Ok(decision);
        };
        let _ = timeout(RIVAL_WAIT, Box::pin(self.follow(rival))).await;
        match rival.status.as_str() {
            "failed" => Box::pin(self.ask(action, attempt)).await,
            _ => Ok(decision),
        }
    }

    async fn ask(&self, action: &Action, attempt: &Attempt) -> Result<Decision, Refusal> {
        let proved = self.proved.load(Ordering::SeqCst);
        let accepted = proved.then(|| self.credential.once_accepted());
        let question = Question {
            credential: accepted.as_ref().unwrap_or(&self.credential),
            action_id: &attempt.action_id,
            attempt,
            action,
        };
        let unanswered = Unanswered {
            guard: &self.guard,
            attempt,
            credential: &self.credential,
            has_amount: action.magnitude.is_some(),
            progress: Default::default(),
        };
        let client = &self.guard.0.client;
        let asked = client.post_tracked("/v1/actions?place=true", &question, &unanswered.progress);
        let decision: Decision = asked.await?;
        if decision.agent_id.is_some() {
            self.note_proved(decision.attempt.stop_count);
        }
        Ok(decision)
    }

    /// Keeps `earlier` up to date until it has ended.
    async fn follow(&self, earlier: &mut EarlierAttempt) {
        let path = format!("/v1/actions/{}", earlier.decision_id);
        while earlier.status == "pending" {
            sleep(RIVAL_POLL).await;
            let state = self.guard.0.client.get::<Value>(&path).await;
            if let Some(status) = state
                .as_ref()
                .ok()
                .and_then(|it| it.get("status")?.as_str())
            {
                status.clone_into(&mut earlier.status);
            }
        }
    }

    fn note_proved(&self, stop_count: Option<u64>) {
        self.proved.store(true, Ordering::SeqCst);
        if let Some(count) = stop_count {
            self.stop_count.get_or_init(|| count);
        }
    }

    async fn ask_standing(
        &self,
        path: &str,
        question: &(impl Serialize + Sync),
    ) -> Result<Standing, Refusal> {
        let (shared, now) = (&self.guard.0, self.guard.0.clock.now());
        let standing = shared
            .client
            .post(path, question)
            .await
            .and_then(|answer| match answer {
                Verification::Verified(standing) => Ok(standing),
                Verification::Refused { code, reason } => Err(Refusal::denied(&code, reason)),
            });
        match (&shared.outage, standing) {
            (Some(memory), Err(refusal)) if refusal.code() == UNAVAILABLE => {
                memory.recall(&self.credential, None, now).ok_or(refusal)
            }
            (Some(memory), standing) => {
                memory.note(&self.credential, None, standing.as_ref(), now);
                standing
            }
            (None, standing) => standing,
        }
    }

    /// One with no decision, as the outage grace gives it.
    fn permit(&self, action: &Action, attempt: Attempt, agent: Standing) -> Permit {
        let payments = action.magnitude.map(|_| {
            self.payments.fetch_add(1, Ordering::SeqCst);
            self.payments.clone()
        });
        Permit {
            guard: self.guard.clone(),
            decision_id: None,
            agent_id: agent.agent_id,
            level: agent.trust_level,
            place: None,
            is_retriable: false,
            attempt,
            payments,
        }
    }
}

pub fn one_action_only() -> Refusal {
    Refusal::invalid("a signature stands for one action; send each on its own, or use a token")
}
