//! One request's credential, and what the authority is asked about it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::credential::{Credential, single};
use super::refusal::{KILL_SWITCH_ACTIVE, UNAVAILABLE};
use super::{Action, Guard, Permit, Place, Refusal, fresh_id};
use crate::crypto::{Sha256, sha256};
use crate::scope;

pub struct Caller {
    pub guard: Guard,
    credential: Credential,
    idempotency_key: Option<String>,
    /// The proof has been accepted, and what is single-use about it is used up.
    proved: AtomicBool,
    actions: AtomicU64,
}

/// A running agent, and the most that its credential stands for.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Standing {
    pub agent_id: String,
    pub trust_level: u8,
    pub scopes: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Question<'a> {
    #[serde(flatten)]
    credential: &'a Credential,
    action_id: &'a str,
    #[serde(flatten)]
    action: &'a Action,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Decision {
    decision_id: String,
    decision: String,
    /// Absent if the credential proved nothing.
    agent_id: Option<String>,
    code: Option<String>,
    limit: Option<String>,
    reason: String,
    trust_level: u8,
    #[serde(default)]
    repeat: bool,
    place: Option<Place>,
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
        let key = single(headers, "idempotency-key")?.map(|key| key.trim_matches('"'));
        if key.is_some_and(|key| !(1..=200).contains(&key.len())) {
            return Err(Refusal::invalid(
                "Idempotency-Key must have 1 to 200 characters",
            ));
        }
        Ok(Self {
            guard: guard.clone(),
            credential,
            idempotency_key: key.map(str::to_owned),
            proved: AtomicBool::new(false),
            actions: AtomicU64::new(0),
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
            .ask_standing("/v1/credentials/verify", &self.credential)
            .await?;
        self.proved.store(true, Ordering::SeqCst);
        Ok(standing)
    }

    /// Whether `agent_id`, who was admitted earlier on this credential, is still running.
    pub async fn recheck(&self, agent_id: &str) -> Result<Standing, Refusal> {
        let question = json!({"agentId": agent_id, "token": self.credential.token()});
        self.ask_standing("/v1/credentials/recheck", &question)
            .await
    }

    pub async fn authorize(&self, action: &Action) -> Result<Permit, Refusal> {
        let (shared, earlier) = (&self.guard.0, self.actions.fetch_add(1, Ordering::SeqCst));
        if earlier > 0 && self.is_signer() {
            return Err(one_action_only());
        }
        let chosen = action.id.clone().or_else(|| {
            let key = self.idempotency_key.as_ref()?;
            Some(if earlier == 0 {
                key.clone()
            } else {
                format!("{key}#{earlier}")
            })
        });
        let action_id = chosen
            .clone()
            .or_else(|| self.held_id(action))
            .or_else(|| Some(self.credential.signer()?.1));
        let action_id = action_id.unwrap_or_else(fresh_id);
        let accepted = self
            .proved
            .load(Ordering::SeqCst)
            .then(|| self.credential.once_accepted());
        let question = Question {
            credential: accepted.as_ref().unwrap_or(&self.credential),
            action_id: &action_id,
            action,
        };
        let now = shared.clock.now();
        let decision: Decision = match shared
            .client
            .post("/v1/actions?place=true", &question)
            .await
        {
            Ok(decision) => decision,
            Err(refusal) => {
                // Only the authority knows whether a chosen id has been used.
                let memory = shared
                    .outage
                    .as_ref()
                    .filter(|_| refusal.code() == UNAVAILABLE && chosen.is_none());
                let known =
                    memory.and_then(|memory| memory.recall(&self.credential, Some(action), now));
                return known
                    .map(|known| self.permit(None, known.agent_id, known.trust_level))
                    .ok_or(refusal);
            }
        };
        if decision.agent_id.is_some() {
            self.proved.store(true, Ordering::SeqCst);
            if chosen.is_none() {
                self.track_hold(action, &action_id, &decision);
            }
        }
        let permit = self.conclude(decision, action_id).await;
        if let Some(memory) = &shared.outage {
            let standing = permit.as_ref().map(|permit| Standing {
                agent_id: permit.agent_id.clone(),
                trust_level: permit.level,
                scopes: vec![action.action.clone()],
            });
            memory.note(
                &self.credential,
                Some(action),
                standing.as_ref().map_err(|refusal| *refusal),
                now,
            );
        }
        permit
    }

    async fn conclude(&self, decision: Decision, action_id: String) -> Result<Permit, Refusal> {
        let Decision {
            decision_id,
            agent_id,
            code,
            limit,
            reason,
            trust_level,
            repeat,
            place,
            ..
        } = decision;
        let code = code.as_deref().unwrap_or("ATTP-FORBIDDEN");
        let refusal = match (decision.decision.as_str(), agent_id) {
            ("allow", Some(agent_id)) if !repeat => {
                let permit = self.permit(Some(decision_id), agent_id, trust_level);
                return Ok(Permit { place, ..permit });
            }
            ("allow", Some(_)) => self.repeated(&decision_id).await,
            // The first was given up. Its token is as good as before, so this is no 401.
            _ if repeat && code == super::refusal::NONCE_REPLAY => {
                self.repeated(&decision_id).await
            }
            ("review", _) => {
                let held = Refusal::new(StatusCode::ACCEPTED, code, reason);
                held.with("decision", "review").with("actionId", action_id)
            }
            // Nothing was recorded, so there is no decision to name.
            (_, None) => return Err(Refusal::denied(code, reason)),
            _ => Refusal::denied(code, reason).with("decision", "deny"),
        };
        let refusal = refusal.with("decisionId", decision_id);
        Err(match limit {
            Some(limit) if limit == "rate" => refusal
                .with("limit", limit)
                .with_status(StatusCode::TOO_MANY_REQUESTS),
            Some(limit) => refusal.with("limit", limit),
            None => refusal,
        })
    }

    /// Someone who repeats a call wants to know what became of the first.
    async fn repeated(&self, decision_id: &str) -> Refusal {
        let reason = "this action was let through before, and is not carried out twice; for a new one, use a new Idempotency-Key";
        let refusal = Refusal::new(StatusCode::CONFLICT, "ATTP-ACTION-REPEAT", reason);
        let state = self
            .guard
            .0
            .client
            .get::<Value>(&format!("/v1/actions/{decision_id}"))
            .await;
        match state
            .as_ref()
            .ok()
            .and_then(|state| state.get("status")?.as_str())
        {
            Some(status) => refusal.with("outcome", status),
            None => refusal,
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

    /// The claimed agent only chooses an id. Ids are per agent, so a false claim gains nothing.
    fn held_id(&self, action: &Action) -> Option<String> {
        let held = Some(&self.guard.0.held).filter(|held| !held.is_empty())?;
        held.get(&fingerprint(&self.credential.claimed_agent()?, action))
    }

    /// An approval belongs to an action id, so the same call must get the same id when it comes again.
    fn track_hold(&self, action: &Action, action_id: &str, decision: &Decision) {
        let held = &self.guard.0.held;
        let key = || fingerprint(&self.credential.claimed_agent().unwrap_or_default(), action);
        if decision.decision == "review" {
            held.insert(key(), action_id.to_owned());
        } else if !held.is_empty() && decision.code.as_deref() != Some(KILL_SWITCH_ACTIVE) {
            held.remove(&key());
        }
    }

    fn permit(&self, decision_id: Option<String>, agent_id: String, level: u8) -> Permit {
        Permit {
            guard: self.guard.clone(),
            decision_id,
            agent_id,
            level,
            place: None,
        }
    }
}

pub fn one_action_only() -> Refusal {
    Refusal::invalid("a signature stands for one action; send each on its own, or use a token")
}

pub(super) fn fingerprint(whose: &str, action: &Action) -> Sha256 {
    sha256(json!([whose, action]).to_string())
}
