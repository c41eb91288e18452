//! What the authority said lately, kept to carry harmless calls through an outage.

use std::time::Duration;

use quick_cache::sync::Cache;

use super::caller::Standing;
use super::credential::Credential;
use super::refusal::{IDENTITY_INVALID, KILL_SWITCH_ACTIVE};
use super::{Action, Refusal};
use crate::clock::Time;
use crate::crypto::{Sha256, sha256};

const TOKENS: usize = 10_000;
const ANSWERS_PER_TOKEN: usize = 32;

pub struct Memory {
    grace_ms: i64,
    tokens: Cache<Sha256, Vec<Answer>>,
}

#[derive(Clone)]
struct Answer {
    question: Sha256,
    standing: Standing,
    asked: Time,
}

impl Memory {
    pub fn new(grace: Duration) -> Self {
        Self {
            grace_ms: grace.as_millis() as i64,
            tokens: Cache::new(TOKENS),
        }
    }

    /// Takes the authority's answer about an action, or about the credential alone.
    pub fn note(
        &self,
        credential: &Credential,
        action: Option<&Action>,
        answer: Result<&Standing, &Refusal>,
        asked: Time,
    ) {
        let code = answer.err().map(Refusal::code);
        // Only a genuine credential is told of a kill, so here its claim can be believed.
        if code == Some(KILL_SWITCH_ACTIVE) {
            let killed = credential.claimed_agent();
            self.tokens.retain(|_, answers| {
                answers
                    .iter()
                    .all(|known| Some(&known.standing.agent_id) != killed.as_ref())
            });
        }
        let Some(key) = key(credential) else { return };
        if matches!(code, Some(KILL_SWITCH_ACTIVE | IDENTITY_INVALID)) {
            self.tokens.remove(&key);
        } else if let Some(question) = question(action) {
            let mut answers = self.tokens.get(&key).unwrap_or_default();
            answers.retain(|known| known.question != question);
            answers.splice(
                ..0,
                answer.ok().map(|standing| Answer {
                    question,
                    standing: standing.clone(),
                    asked,
                }),
            );
            answers.truncate(ANSWERS_PER_TOKEN);
            self.tokens.insert(key, answers);
        }
    }

    pub fn recall(
        &self,
        credential: &Credential,
        action: Option<&Action>,
        now: Time,
    ) -> Option<Standing> {
        let (answers, question) = (self.tokens.get(&key(credential)?)?, question(action)?);
        let known = answers
            .into_iter()
            .find(|known| known.question == question)?;
        let expires_at = Time::from_seconds(credential.claims()?.get("exp")?.as_i64()?);
        (now < expires_at && (0..self.grace_ms).contains(&now.ms_since(known.asked)))
            .then_some(known.standing)
    }
}

/// `None` for a proof that may be used only once, since only the authority can see to that.
fn key(credential: &Credential) -> Option<Sha256> {
    let (token, certificate) = credential.reusable()?;
    Some(sha256(format!(
        "{token} {}",
        certificate.unwrap_or_default()
    )))
}

/// `None` for what is never carried: an amount, or a message.
fn question(action: Option<&Action>) -> Option<Sha256> {
    match action {
        None => Some(Sha256::default()),
        Some(action) => (action.magnitude.is_none() && action.content.is_none()).then(|| {
            // The grace carries an action, whatever the exact call.
            let action = Action {
                details: None,
                ..action.clone()
            };
            sha256(serde_json::json!(action).to_string())
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{SoftwareKey, jws};
    use crate::guard::credential::Token;

    fn token(agent: &str, exp: i64) -> Credential {
        let claims = serde_json::json!({"sub": agent, "exp": exp});
        let token = jws::sign(&SoftwareKey::generate_p256().unwrap(), "at+jwt", &claims).unwrap();
        Credential::Token(Token {
            token,
            ..Token::default()
        })
    }

    #[test]
    fn an_answer_lasts_until_the_grace_the_token_or_the_agent_ends() {
        let memory = Memory::new(Duration::from_secs(60));
        let standing = Standing {
            agent_id: "a".into(),
            trust_level: 1,
            scopes: Vec::new(),
            stop_count: None,
        };
        let (long, short, read) = (token("a", 300), token("a", 10), Action::new("read"));
        let pay = Action::new("pay").amount(0);
        for (credential, action) in [(&long, &read), (&short, &read), (&long, &pay)] {
            memory.note(credential, Some(action), Ok(&standing), Time::default());
        }
        let recalls = |credential, action, seconds| {
            memory
                .recall(credential, Some(action), Time::from_seconds(seconds))
                .is_some()
        };
        assert!(recalls(&long, &read, 59) && !recalls(&long, &read, 60));
        assert!(recalls(&short, &read, 9) && !recalls(&short, &read, 10));
        let other = Action::new("write");
        assert!(!recalls(&long, &pay, 1) && !recalls(&long, &other, 1));

        memory.note(
            &token("a", 300),
            None,
            Err(&Refusal::identity("forged")),
            Time::default(),
        );
        assert!(
            recalls(&long, &read, 1),
            "a stranger's bad token must not evict the agent"
        );
        memory.note(
            &short,
            None,
            Err(&Refusal::denied(KILL_SWITCH_ACTIVE, "killed")),
            Time::default(),
        );
        assert!(!recalls(&long, &read, 1));
    }
}
