//! Checking the authority's tokens against its published keys.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::sync::Mutex;

use super::caller::Standing;
use super::credential::agent_in;
use super::{Refusal, Shared};
use crate::clock::Time;
use crate::crypto::PublicKey;
use crate::crypto::jws::Jws;

const REFRESH_AFTER: Duration = Duration::from_secs(300);
/// How long keys are trusted while no newer set can be fetched.
const MAX_AGE: Duration = Duration::from_secs(3600);
/// Anybody can make up a `kid`, and must not be able to make us flood the authority.
const COOLDOWN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Keys {
    set: RwLock<Option<Arc<KeySet>>>,
    last_attempt: Mutex<Option<Instant>>,
}

struct KeySet {
    issuer: String,
    keys: Vec<(String, PublicKey)>,
    fetched: Instant,
}

impl Keys {
    pub async fn verify(
        &self,
        shared: &Shared,
        token: &str,
        certificate: Option<&str>,
    ) -> Result<Standing, Refusal> {
        let refuse = |why: &str| Refusal::identity(format!("the token {why}"));
        let jws = Jws::parse(token).map_err(|error| refuse(&error.0))?;
        let kid = jws.header.kid.as_deref().unwrap_or_default();
        let set = self.set_with(shared, kid).await?;
        if !set.key(kid).is_some_and(|key| jws.is_signed_by(key)) {
            return Err(refuse("is not signed by the authority"));
        }
        let claims: Value = serde_json::from_slice(&jws.payload).unwrap_or_default();
        let text = |pointer| claims.pointer(pointer).and_then(Value::as_str);
        let number = |pointer| claims.pointer(pointer).and_then(Value::as_i64);
        let level = number("/attp/trust_level").and_then(|level| u8::try_from(level).ok());
        let ours = jws.header.typ.as_deref() == Some("at+jwt") && text("/iss") == Some(&set.issuer);
        let (true, Some(agent_id), Some(trust_level), Some(exp)) =
            (ours, agent_in(&claims), level, number("/exp"))
        else {
            return Err(refuse("is not an access token of the authority"));
        };
        if shared.clock.now() >= Time::from_seconds(exp) {
            return Err(refuse("has expired; get a new one"));
        }
        let audiences = claims.get("aud").map(|aud| {
            aud.as_array()
                .map_or(std::slice::from_ref(aud), Vec::as_slice)
        });
        if !audiences.is_some_and(|audiences| audiences.iter().any(|aud| *aud == *shared.audience))
        {
            return Err(refuse(&format!(
                "is not for the audience {}",
                shared.audience
            )));
        }
        // A request with a DPoP proof never comes here, so a certificate is all that can be proved.
        let mut bound = claims
            .get("cnf")
            .and_then(Value::as_object)
            .into_iter()
            .flatten();
        if !bound
            .all(|(kind, key)| kind == "x5t#S256" && certificate.is_some_and(|shown| key == shown))
        {
            return Err(refuse("is bound to a key that the caller has not proved"));
        }
        let scopes = text("/scope")
            .unwrap_or_default()
            .split_whitespace()
            .map(str::to_owned)
            .collect();
        Ok(Standing {
            agent_id: agent_id.to_owned(),
            trust_level,
            scopes,
            stop_count: None,
        })
    }

    /// The current set, which is fetched anew if it is old or lacks `kid`.
    async fn set_with(&self, shared: &Shared, kid: &str) -> Result<Arc<KeySet>, Refusal> {
        let current = || {
            let set = self.set.read().unwrap_or_else(PoisonError::into_inner);
            set.clone().filter(|set| set.fetched.elapsed() < MAX_AGE)
        };
        let mut last_attempt = match current().filter(|set| set.key(kid).is_some()) {
            Some(set) if set.fetched.elapsed() < REFRESH_AFTER => return Ok(set),
            Some(set) => match self.last_attempt.try_lock() {
                Ok(turn) => turn,
                Err(_) => return Ok(set),
            },
            None => self.last_attempt.lock().await,
        };
        if last_attempt.is_none_or(|at| at.elapsed() >= COOLDOWN) {
            if let Ok(set) = KeySet::fetch(shared).await {
                *self.set.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(set));
            }
            *last_attempt = Some(Instant::now());
        }
        current().ok_or_else(Refusal::unavailable)
    }
}

impl KeySet {
    /// From the configured URL, not from `jwksUri`: the public address may be out of reach here.
    async fn fetch(shared: &Shared) -> Result<Self, Refusal> {
        // Without retired keys, which are published only for the records that they signed.
        let path = "/.well-known/jwks.json?for=tokens";
        let published: Value = shared.client.get_public(path).await?;
        let jwks = published
            .get("keys")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        let keys = jwks
            .filter_map(|jwk| {
                Some((
                    jwk.get("kid")?.as_str()?.to_owned(),
                    PublicKey::from_jwk(jwk).ok()?,
                ))
            })
            .collect();
        Ok(Self {
            keys,
            issuer: shared.client.discovery().await?.issuer.clone(),
            fetched: Instant::now(),
        })
    }

    fn key(&self, kid: &str) -> Option<&PublicKey> {
        self.keys
            .iter()
            .find(|(known, _)| known == kid)
            .map(|(_, key)| key)
    }
}
