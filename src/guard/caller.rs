//! The caller of one request: verifies its credential, and asks the authority to decide its
//! actions.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::attempt::{CancelOnDrop, DecisionAttempt};
use super::credential::{Credential, single_header};
use super::decision::{DecisionResponse, EarlierAttempt};
use super::refusal::UNAVAILABLE;
use super::{Action, Guard, Permit, Refusal, random_id};
use crate::crypto::sha256;
use crate::limits::MAX_ACTION_ID_CHARS;
use crate::scope;

pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// How long a retry waits for a pending earlier attempt to finish. After an outage, the report that
/// the earlier attempt did not run usually arrives within moments.
const EARLIER_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
const EARLIER_ATTEMPT_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Caller {
    pub guard: Guard,
    credential: Credential,
    pub idempotency_key: Option<String>,
    /// Whether the authority has accepted the credential, and so consumed its nonce or DPoP proof.
    is_verified: AtomicBool,
    action_count: AtomicU64,
    /// The number of this request's permits that have an amount and were not reported as failed.
    active_payments: Arc<AtomicUsize>,
    /// How many times the agent had been stopped when the credential was first accepted.
    stop_count: OnceLock<u64>,
}

/// An authenticated agent that is not stopped, with the level and scopes that its credential
/// grants.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VerifiedAgent {
    pub agent_id: String,
    pub trust_level: u8,
    pub scopes: Vec<String>,
    #[serde(default)]
    pub stop_count: Option<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct DecisionRequest<'a> {
    #[serde(flatten)]
    credential: &'a Credential,
    action_id: &'a str,
    attempt: &'a DecisionAttempt,
    #[serde(flatten)]
    action: &'a Action,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum VerifyResponse {
    Refused { code: String, reason: String },
    Verified(VerifiedAgent),
}

impl VerifiedAgent {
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
        let key = single_header(headers, IDEMPOTENCY_KEY)?.map(|key| key.trim_matches('"'));
        if key.is_some_and(|key| !(1..=MAX_ACTION_ID_CHARS).contains(&key.len())) {
            return Err(Refusal::invalid(
                "Idempotency-Key must have 1 to 255 characters",
            ));
        }
        Ok(Self {
            guard: guard.clone(),
            credential,
            idempotency_key: key.map(str::to_owned),
            is_verified: AtomicBool::new(false),
            action_count: AtomicU64::new(0),
            active_payments: Arc::default(),
            stop_count: OnceLock::new(),
        })
    }

    pub fn is_signed_request(&self) -> bool {
        self.credential.token().is_none()
    }

    /// Authenticates the caller, without deciding an action.
    pub async fn verify(&self) -> Result<VerifiedAgent, Refusal> {
        let guard = &self.guard.0;
        if let (Some(verifier), Some((token, certificate))) =
            (&guard.offline, self.credential.reusable_token())
        {
            return verifier.verify(guard, token, certificate).await;
        }
        let verified = self
            .request_verification("/v1/credentials/verify?stopCount=true", &self.credential)
            .await?;
        self.mark_verified(verified.stop_count);
        Ok(verified)
    }

    /// Checks that `agent_id`, which this credential authenticated earlier, has not been stopped
    /// since.
    pub async fn recheck(&self, agent_id: &str) -> Result<VerifiedAgent, Refusal> {
        let request = json!({"agentId": agent_id, "token": self.credential.token(), "stopCount": self.stop_count.get()});
        self.request_verification("/v1/credentials/recheck", &request)
            .await
    }

    pub async fn authorize(&self, action: &Action) -> Result<Permit, Refusal> {
        let (guard, index) = (
            &self.guard.0,
            self.action_count.fetch_add(1, Ordering::SeqCst),
        );
        if index > 0 && self.is_signed_request() {
            return Err(one_action_refusal());
        }
        if let Some(error) = &action.details_error {
            return Err(Refusal::internal(format!(
                "the action's details are not JSON: {error}"
            )));
        }
        let (attempt, now) = (self.new_attempt(action, index), guard.clock.now());
        let mut decision = match self.decide(action, &attempt).await {
            Ok(decision) => decision,
            Err(refusal) => {
                // The outage grace never covers an action id that the caller chose, because only
                // the authority knows whether that id has been used.
                let grace_applies = refusal.code() == UNAVAILABLE && attempt.generated_action_id;
                let cache = guard.outage.as_ref().filter(|_| grace_applies);
                let cached = cache.and_then(|it| it.lookup(&self.credential, Some(action), now));
                let cached = cached.ok_or(refusal)?;
                return Ok(self.new_permit(action, attempt, cached));
            }
        };
        let allowed = match decision.allowed_agent() {
            Some(agent_id) => Ok(VerifiedAgent {
                agent_id: agent_id.to_owned(),
                trust_level: decision.trust_level,
                scopes: vec![action.action.clone()],
                stop_count: decision.attempt.stop_count,
            }),
            None => Err(decision.refusal(&attempt.action_id)),
        };
        if let Some(cache) = &guard.outage {
            cache.record(&self.credential, Some(action), allowed.as_ref(), now);
        }
        if let Some(refusal) = decision.repeat_refusal() {
            return Err(refusal);
        }
        Ok(Permit {
            audit_position: decision.place.take(),
            is_retriable: !attempt.generated_action_id || decision.attempt.action_id.is_some(),
            decision_id: Some(decision.decision_id),
            ..self.new_permit(action, attempt, allowed?)
        })
    }

    /// Marks `refusal` as "may have run" if an earlier payment of this request has not failed, so
    /// that the client does not retry the whole request.
    pub fn account_for_payments(&self, refusal: Refusal) -> Refusal {
        match self.active_payments.load(Ordering::SeqCst) {
            0 => refusal,
            _ => refusal.after_possible_execution("an earlier payment of this request"),
        }
    }

    /// Drops the idempotency key and resets the action count, so that the request's actions can be
    /// authorized again as new ones.
    pub fn clear_idempotency_key(&mut self) {
        (self.idempotency_key, self.action_count) = (None, AtomicU64::new(0));
    }

    /// Creates the attempt for the action at `index` in this request, counting from 0. After the
    /// first action, an id from the idempotency key gets `#` and the index as a suffix.
    fn new_attempt(&self, action: &Action, index: u64) -> DecisionAttempt {
        let keyed = self.idempotency_key.as_ref().map(|key| {
            let id = if index == 0 {
                key.clone()
            } else {
                format!("{key}#{index}")
            };
            match id.len() > MAX_ACTION_ID_CHARS {
                true => format!("{}#{index}", hex::encode(sha256(key))),
                false => id,
            }
        });
        let chosen = action.id.clone().or(keyed);
        let nonce = || Some(self.credential.agent_and_nonce()?.1);
        DecisionAttempt {
            id: random_id(),
            generated_action_id: chosen.is_none(),
            partial_details: action.partial_details,
            action_id: chosen.or_else(nonce).unwrap_or_else(random_id),
        }
    }

    /// Requests a decision. If only a pending earlier attempt blocks the action, waits briefly for
    /// it, and asks again if it failed.
    async fn decide(
        &self,
        action: &Action,
        attempt: &DecisionAttempt,
    ) -> Result<DecisionResponse, Refusal> {
        let mut decision = self.request_decision(action, attempt).await?;
        let Some(earlier) = decision.pending_earlier_attempt() else {
            return Ok(decision);
        };
        let _ = timeout(
            EARLIER_ATTEMPT_TIMEOUT,
            Box::pin(self.poll_until_finished(earlier)),
        )
        .await;
        match earlier.status.as_str() {
            "failed" => Box::pin(self.request_decision(action, attempt)).await,
            _ => Ok(decision),
        }
    }

    async fn request_decision(
        &self,
        action: &Action,
        attempt: &DecisionAttempt,
    ) -> Result<DecisionResponse, Refusal> {
        let is_verified = self.is_verified.load(Ordering::SeqCst);
        let accepted = is_verified.then(|| self.credential.after_acceptance());
        let request = DecisionRequest {
            credential: accepted.as_ref().unwrap_or(&self.credential),
            action_id: &attempt.action_id,
            attempt,
            action,
        };
        let cancel_on_drop = CancelOnDrop {
            guard: &self.guard,
            attempt,
            credential: &self.credential,
            has_amount: action.magnitude.is_some(),
            progress: Default::default(),
        };
        let client = &self.guard.0.client;
        let response =
            client.post_tracked("/v1/actions?place=true", &request, &cancel_on_drop.progress);
        let decision: DecisionResponse = response.await?;
        if decision.agent_id.is_some() {
            self.mark_verified(decision.attempt.stop_count);
        }
        Ok(decision)
    }

    /// Polls the status of `earlier` until it is no longer pending.
    async fn poll_until_finished(&self, earlier: &mut EarlierAttempt) {
        let path = format!("/v1/actions/{}", earlier.decision_id);
        while earlier.status == "pending" {
            sleep(EARLIER_ATTEMPT_POLL_INTERVAL).await;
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

    fn mark_verified(&self, stop_count: Option<u64>) {
        self.is_verified.store(true, Ordering::SeqCst);
        if let Some(count) = stop_count {
            self.stop_count.get_or_init(|| count);
        }
    }

    async fn request_verification(
        &self,
        path: &str,
        request: &(impl Serialize + Sync),
    ) -> Result<VerifiedAgent, Refusal> {
        let (guard, now) = (&self.guard.0, self.guard.0.clock.now());
        let verified = guard
            .client
            .post(path, request)
            .await
            .and_then(|response| match response {
                VerifyResponse::Verified(verified) => Ok(verified),
                VerifyResponse::Refused { code, reason } => Err(Refusal::denied(&code, reason)),
            });
        match (&guard.outage, verified) {
            (Some(cache), Err(refusal)) if refusal.code() == UNAVAILABLE => {
                cache.lookup(&self.credential, None, now).ok_or(refusal)
            }
            (Some(cache), verified) => {
                cache.record(&self.credential, None, verified.as_ref(), now);
                verified
            }
            (None, verified) => verified,
        }
    }

    /// Builds a permit that has no decision, as issued under the outage grace. For a real decision,
    /// the caller fills in the remaining fields.
    fn new_permit(
        &self,
        action: &Action,
        attempt: DecisionAttempt,
        agent: VerifiedAgent,
    ) -> Permit {
        let active_payments = action.magnitude.map(|_| {
            self.active_payments.fetch_add(1, Ordering::SeqCst);
            self.active_payments.clone()
        });
        Permit {
            guard: self.guard.clone(),
            decision_id: None,
            agent_id: agent.agent_id,
            level: agent.trust_level,
            audit_position: None,
            is_retriable: false,
            attempt,
            active_payments,
        }
    }
}

pub fn one_action_refusal() -> Refusal {
    Refusal::invalid("a signature stands for one action; send each on its own, or use a token")
}
