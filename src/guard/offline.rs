//! Offline validation of the authority's access tokens (RFC 9068) against its published JWK set.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;

use super::caller::VerifiedAgent;
use super::{GuardInner, Refusal, jwt_provider};
use crate::clock::Time;
use crate::crypto::{self, jws::Jws};

const REFRESH_AFTER: Duration = Duration::from_secs(300);
/// How long a cached key set stays in use while refreshes fail.
const MAX_AGE: Duration = Duration::from_secs(3600);
/// The shortest time between fetches, so that tokens with invented `kid`s cannot make the guard
/// flood the authority.
const COOLDOWN: Duration = Duration::from_secs(2);

const NOT_SIGNED: &str = "is not signed by the authority";
const NOT_AN_ACCESS_TOKEN: &str = "is not an access token of the authority";

#[derive(Default)]
pub struct OfflineVerifier {
    cached: RwLock<Option<Arc<AuthorityKeys>>>,
    /// Locked during a fetch, so that only one runs at a time.
    last_fetch: Mutex<Option<Instant>>,
}

struct AuthorityKeys {
    by_kid: HashMap<String, DecodingKey>,
    validation: Validation,
    fetched_at: Instant,
}

/// The claims of an access token that the guard reads.
#[derive(Deserialize)]
struct OfflineClaims {
    /// Requires a string: jsonwebtoken, which checks the value, would also accept an array.
    #[serde(rename = "iss")]
    _iss: String,
    sub: String,
    act: Option<ActClaim>,
    exp: i64,
    #[serde(default)]
    scope: String,
    #[serde(default)]
    cnf: HashMap<String, String>,
    attp: LevelClaim,
}

/// The acting agent of a delegated token (RFC 8693 section 4.1).
#[derive(Deserialize)]
struct ActClaim {
    sub: String,
}

#[derive(Deserialize)]
struct LevelClaim {
    trust_level: u8,
}

impl OfflineVerifier {
    /// `certificate` is the thumbprint of the caller's TLS client certificate.
    pub async fn verify(
        &self,
        guard: &GuardInner,
        token: &str,
        certificate: Option<&str>,
    ) -> Result<VerifiedAgent, Refusal> {
        let refuse = |why: &str| Refusal::identity(format!("the token {why}"));
        // Unlike jsonwebtoken, `Jws` limits the size, refuses every `crit`, and names the fault.
        let jws = Jws::parse(token).map_err(|error| refuse(&error.message))?;
        let kid = jws.header.kid.as_deref().unwrap_or_default();
        let keys = self.keys_for(guard, kid).await?;
        let key = keys
            .by_kid
            .get(kid)
            .filter(|_| jws.algorithm == crypto::Algorithm::Es256);
        let key = key.ok_or_else(|| refuse(NOT_SIGNED))?;
        jwt_provider::ensure_installed();
        let decoded = jsonwebtoken::decode::<OfflineClaims>(token, key, &keys.validation);
        let decoded = decoded.map_err(|error| match error.kind() {
            ErrorKind::InvalidSignature | ErrorKind::InvalidKeyFormat => refuse(NOT_SIGNED),
            ErrorKind::InvalidAudience => {
                refuse(&format!("is not for the audience {}", guard.audience))
            }
            _ => refuse(NOT_AN_ACCESS_TOKEN),
        })?;
        if decoded.header.typ.as_deref() != Some("at+jwt") {
            return Err(refuse(NOT_AN_ACCESS_TOKEN));
        }
        let claims = decoded.claims;
        if guard.clock.now() >= Time::from_seconds(claims.exp) {
            return Err(refuse("has expired; get a new one"));
        }
        // A request with a DPoP proof goes to the authority, so the only binding that can be
        // satisfied here is to a certificate (RFC 8705 section 3.1).
        let mut bindings = claims.cnf.iter();
        if !bindings.all(|(method, key)| method == "x5t#S256" && certificate == Some(key)) {
            return Err(refuse("is bound to a key that the caller has not proved"));
        }
        Ok(VerifiedAgent {
            agent_id: claims.act.map_or(claims.sub, |actor| actor.sub),
            trust_level: claims.attp.trust_level,
            scopes: claims.scope.split_whitespace().map(str::to_owned).collect(),
            stop_count: None,
        })
    }

    /// Returns the cached keys, after a refresh if they are stale or lack `kid`.
    async fn keys_for(&self, guard: &GuardInner, kid: &str) -> Result<Arc<AuthorityKeys>, Refusal> {
        let current = || {
            let cached = self.cached.read().unwrap_or_else(PoisonError::into_inner);
            cached
                .clone()
                .filter(|keys| keys.fetched_at.elapsed() < MAX_AGE)
        };
        let mut last_fetch = match current().filter(|keys| keys.by_kid.contains_key(kid)) {
            Some(keys) if keys.fetched_at.elapsed() < REFRESH_AFTER => return Ok(keys),
            Some(keys) => match self.last_fetch.try_lock() {
                Ok(lock) => lock,
                Err(_) => return Ok(keys),
            },
            None => self.last_fetch.lock().await,
        };
        if last_fetch.is_none_or(|at| at.elapsed() >= COOLDOWN) {
            if let Ok(keys) = AuthorityKeys::fetch(guard).await {
                *self.cached.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(keys));
            }
            *last_fetch = Some(Instant::now());
        }
        current().ok_or_else(Refusal::unavailable)
    }
}

impl AuthorityKeys {
    /// Fetches from the configured authority URL, because the public `jwksUri` may be unreachable
    /// from this service.
    async fn fetch(guard: &GuardInner) -> Result<Self, Refusal> {
        // `for=tokens` omits retired keys, which are published only to verify old records.
        let path = "/.well-known/jwks.json?for=tokens";
        let jwks: Value = guard.client.get_public(path).await?;
        let discovery = guard.client.discovery().await?;
        Ok(Self::new(&jwks, &discovery.issuer, &guard.audience))
    }

    /// Skips any key that cannot be read (RFC 7517 section 5).
    fn new(jwks: &Value, issuer: &str, audience: &str) -> Self {
        let read_key = |json: &Value| {
            let jwk = Jwk::deserialize(json).ok()?;
            let key = DecodingKey::from_jwk(&jwk).ok()?;
            Some((jwk.common.key_id?, key))
        };
        let listed = jwks.get("keys").and_then(Value::as_array);
        // The authority signs tokens with P-256 keys only.
        let mut validation = Validation::new(Algorithm::ES256);
        validation.set_required_spec_claims(&["iss", "aud"]);
        validation.set_issuer(&[issuer]);
        validation.set_audience(&[audience]);
        // `verify` checks `exp` against `Clock`. jsonwebtoken would read the wall clock, and even
        // with no leeway it accepts a token during the second of its `exp`.
        validation.validate_exp = false;
        Self {
            by_kid: listed.into_iter().flatten().filter_map(read_key).collect(),
            validation,
            fetched_at: Instant::now(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::clock::Clock;
    use crate::crypto::{Signer, SoftwareKey, jws};
    use crate::guard::Guard;
    use crate::guard::refusal::IDENTITY_INVALID;

    const ISSUER: &str = "https://attp.example";
    const AUDIENCE: &str = "https://shop.example";
    /// Long past by the wall clock.
    const EXP: i64 = 1_000;

    struct Fixture {
        key: SoftwareKey,
        guard: GuardInner,
        verifier: OfflineVerifier,
    }

    impl Fixture {
        /// The keys are cached and the cooldown never ends, so no request is made.
        fn new() -> Self {
            let key = SoftwareKey::generate_p256().unwrap();
            let guard = Guard::builder("http://127.0.0.1", AUDIENCE).offline();
            let mut guard = Arc::into_inner(guard.build().unwrap().0).unwrap();
            guard.clock = Clock::manual(Time::from_seconds(EXP).plus_ms(-1));
            let secret = json!({"kid": "secret", "kty": "oct", "k": "c2VjcmV0"});
            let jwks = json!({"keys": [7, {"kid": "new", "kty": "new"}, secret, key.public_jwk()]});
            let verifier = OfflineVerifier {
                cached: RwLock::new(Some(Arc::new(AuthorityKeys::new(&jwks, ISSUER, AUDIENCE)))),
                last_fetch: Mutex::new(Some(Instant::now() + MAX_AGE)),
            };
            Self {
                key,
                guard,
                verifier,
            }
        }

        /// A valid token with these members changed. A null removes a member.
        fn token(&self, header: Value, claims: Value) -> String {
            let patched = |mut object: Value, changes: Value| {
                let members = object.as_object_mut().unwrap();
                members.extend(changes.as_object().unwrap().clone());
                members.retain(|_, value| !value.is_null());
                object
            };
            let valid_header = json!({"alg": "ES256", "typ": "at+jwt", "kid": self.key.kid()});
            let valid_claims = json!({
                "iss": ISSUER, "aud": AUDIENCE, "sub": "a", "exp": EXP, "attp": {"trust_level": 2},
            });
            let (header, claims) = (patched(valid_header, header), patched(valid_claims, claims));
            jws::sign_with_header(&self.key, &header, &claims).unwrap()
        }

        async fn verify(&self, token: &str) -> Result<VerifiedAgent, Refusal> {
            self.verifier
                .verify(&self.guard, token, Some("certificate"))
                .await
        }

        async fn assert_refused(&self, token: &str, cause: &str) {
            let refusal = self.verify(token).await.err().expect(cause);
            assert_eq!(refusal.code(), IDENTITY_INVALID);
            assert!(refusal.reason().contains(cause), "{cause}: {refusal}");
        }
    }

    #[tokio::test]
    async fn a_token_expires_by_the_guards_clock_with_no_leeway() {
        let fixture = Fixture::new();
        let token = fixture.token(json!({}), json!({}));
        let agent = fixture.verify(&token).await.unwrap();
        assert_eq!((agent.agent_id.as_str(), agent.trust_level), ("a", 2));
        fixture.guard.clock.advance_ms(1);
        fixture.assert_refused(&token, "has expired").await;
    }

    #[tokio::test]
    async fn a_delegated_bound_token_for_several_audiences_names_its_actor() {
        let fixture = Fixture::new();
        let claims = json!({
            "aud": ["other", AUDIENCE], "act": {"sub": "b", "act": {"sub": "c"}},
            "cnf": {"x5t#S256": "certificate"}, "scope": "pay read",
        });
        let token = fixture.token(json!({}), claims);
        let agent = fixture.verify(&token).await.unwrap();
        assert_eq!(agent.agent_id, "b");
        assert_eq!(agent.scopes, ["pay", "read"]);
        let without_certificate = fixture.verifier.verify(&fixture.guard, &token, None);
        assert!(without_certificate.await.is_err());
    }

    #[tokio::test]
    async fn wrong_or_missing_claims_are_refused() {
        let fixture = Fixture::new();
        for (claims, cause) in [
            (json!({"iss": "other"}), NOT_AN_ACCESS_TOKEN),
            (json!({"iss": [ISSUER]}), NOT_AN_ACCESS_TOKEN),
            (json!({"iss": null}), NOT_AN_ACCESS_TOKEN),
            (json!({"sub": null}), NOT_AN_ACCESS_TOKEN),
            (json!({"exp": null}), NOT_AN_ACCESS_TOKEN),
            (json!({"exp": 2000.5}), NOT_AN_ACCESS_TOKEN),
            (json!({"attp": {"trust_level": 256}}), NOT_AN_ACCESS_TOKEN),
            (json!({"aud": null}), NOT_AN_ACCESS_TOKEN),
            (json!({"aud": "other"}), "not for the audience"),
            (json!({"aud": []}), "not for the audience"),
            (json!({"cnf": {"x5t#S256": "other"}}), "bound to a key"),
            (json!({"cnf": {"jkt": "certificate"}}), "bound to a key"),
        ] {
            let token = fixture.token(json!({}), claims);
            fixture.assert_refused(&token, cause).await;
        }
    }

    #[tokio::test]
    async fn wrong_headers_and_signatures_are_refused() {
        let fixture = Fixture::new();
        for (header, cause) in [
            (json!({"typ": "JWT"}), NOT_AN_ACCESS_TOKEN),
            (json!({"typ": null}), NOT_AN_ACCESS_TOKEN),
            (json!({"crit": ["b64"], "b64": true}), "crit"),
            (json!({"alg": "none"}), "unsigned"),
            (json!({"alg": "HS256", "kid": "secret"}), "HMAC"),
            (json!({"alg": "ES384"}), NOT_SIGNED),
            (json!({"alg": "ES512"}), NOT_SIGNED),
            (json!({"kid": "secret"}), NOT_SIGNED),
            (json!({"kid": "unknown"}), NOT_SIGNED),
            (json!({"kid": null}), NOT_SIGNED),
            (
                json!({"padding": "x".repeat(jws::MAX_TOKEN_BYTES)}),
                "32 KiB",
            ),
        ] {
            let token = fixture.token(header, json!({}));
            fixture.assert_refused(&token, cause).await;
        }
        let forged = Fixture::new().token(json!({"kid": fixture.key.kid()}), json!({}));
        fixture.assert_refused(&forged, NOT_SIGNED).await;
    }
}
