//! The outage grace: a cache of the calls that the authority allowed recently, which lets low-risk
//! calls continue while it is unreachable.

use std::time::Duration;

use quick_cache::sync::Cache;

use super::caller::VerifiedAgent;
use super::credential::Credential;
use super::refusal::{IDENTITY_INVALID, KILL_SWITCH_ACTIVE};
use super::{Action, Refusal};
use crate::clock::Time;
use crate::crypto::{Sha256, sha256};

const MAX_TOKENS: usize = 10_000;
const MAX_CALLS_PER_TOKEN: usize = 32;

pub struct OutageCache {
    grace_ms: i64,
    tokens: Cache<Sha256, Vec<AllowedCall>>,
}

#[derive(Clone)]
struct AllowedCall {
    action_key: Sha256,
    agent: VerifiedAgent,
    requested_at: Time,
}

impl OutageCache {
    pub fn new(grace: Duration) -> Self {
        Self {
            grace_ms: grace.as_millis() as i64,
            tokens: Cache::new(MAX_TOKENS),
        }
    }

    /// Records the authority's answer about an action, or about the credential alone if `action` is
    /// `None`.
    pub fn record(
        &self,
        credential: &Credential,
        action: Option<&Action>,
        answer: Result<&VerifiedAgent, &Refusal>,
        requested_at: Time,
    ) {
        let code = answer.err().map(Refusal::code);
        // The authority reports a kill only for an authentic credential, so the agent id that it
        // claims can be trusted here.
        if code == Some(KILL_SWITCH_ACTIVE) {
            let killed = credential.claimed_agent_id();
            self.tokens.retain(|_, calls| {
                calls
                    .iter()
                    .all(|cached| Some(&cached.agent.agent_id) != killed.as_ref())
            });
        }
        let Some(key) = credential_key(credential) else {
            return;
        };
        if matches!(code, Some(KILL_SWITCH_ACTIVE | IDENTITY_INVALID)) {
            self.tokens.remove(&key);
        } else if let Some(action_key) = hash_action(action) {
            let mut calls = self.tokens.get(&key).unwrap_or_default();
            calls.retain(|cached| cached.action_key != action_key);
            calls.splice(
                ..0,
                answer.ok().map(|agent| AllowedCall {
                    action_key,
                    agent: agent.clone(),
                    requested_at,
                }),
            );
            calls.truncate(MAX_CALLS_PER_TOKEN);
            self.tokens.insert(key, calls);
        }
    }

    pub fn lookup(
        &self,
        credential: &Credential,
        action: Option<&Action>,
        now: Time,
    ) -> Option<VerifiedAgent> {
        let (calls, action_key) = (
            self.tokens.get(&credential_key(credential)?)?,
            hash_action(action)?,
        );
        let cached = calls
            .into_iter()
            .find(|cached| cached.action_key == action_key)?;
        let expires_at = Time::from_seconds(credential.claims()?.get("exp")?.as_i64()?);
        (now < expires_at && (0..self.grace_ms).contains(&now.ms_since(cached.requested_at)))
            .then_some(cached.agent)
    }
}

/// The cache key of a credential. `None` for a single-use proof, because only the authority can
/// detect a replay.
fn credential_key(credential: &Credential) -> Option<Sha256> {
    let (token, certificate) = credential.reusable_token()?;
    Some(sha256(format!(
        "{token} {}",
        certificate.unwrap_or_default()
    )))
}

/// The cache key of an action. `None` for an action with an amount or a message's text, which is
/// always refused during an outage.
fn hash_action(action: Option<&Action>) -> Option<Sha256> {
    match action {
        None => Some(Sha256::default()),
        Some(action) => (action.magnitude.is_none() && action.content.is_none()).then(|| {
            // The grace applies to an action regardless of its details.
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
    use crate::guard::credential::TokenCredential;

    fn token(agent: &str, exp: i64) -> Credential {
        let claims = serde_json::json!({"sub": agent, "exp": exp});
        let token = jws::sign(&SoftwareKey::generate_p256().unwrap(), "at+jwt", &claims).unwrap();
        Credential::Token(TokenCredential {
            token,
            ..TokenCredential::default()
        })
    }

    #[test]
    fn an_entry_lasts_until_the_grace_ends_the_token_expires_or_a_kill() {
        let cache = OutageCache::new(Duration::from_secs(60));
        let agent = VerifiedAgent {
            agent_id: "a".into(),
            trust_level: 1,
            scopes: Vec::new(),
            stop_count: None,
        };
        let (long, short, read) = (token("a", 300), token("a", 10), Action::new("read"));
        let pay = Action::new("pay").amount(0);
        for (credential, action) in [(&long, &read), (&short, &read), (&long, &pay)] {
            cache.record(credential, Some(action), Ok(&agent), Time::default());
        }
        let is_cached = |credential, action, seconds| {
            cache
                .lookup(credential, Some(action), Time::from_seconds(seconds))
                .is_some()
        };
        assert!(is_cached(&long, &read, 59) && !is_cached(&long, &read, 60));
        assert!(is_cached(&short, &read, 9) && !is_cached(&short, &read, 10));
        let other = Action::new("write");
        assert!(!is_cached(&long, &pay, 1) && !is_cached(&long, &other, 1));

        cache.record(
            &token("a", 300),
            None,
            Err(&Refusal::identity("forged")),
            Time::default(),
        );
        assert!(
            is_cached(&long, &read, 1),
            "a stranger's bad token must not evict the agent"
        );
        cache.record(
            &short,
            None,
            Err(&Refusal::denied(KILL_SWITCH_ACTIVE, "killed")),
            Time::default(),
        );
        assert!(!is_cached(&long, &read, 1));
    }
}
