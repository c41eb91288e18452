//! JWT client assertions that agents sign themselves (RFC 7523 section 3), and the key sets that
//! agents publish.

use std::sync::Arc;

use quick_cache::sync::Cache;

use super::claims::{self, JwtClaims};
use super::key_cache::KeyCache;
use super::key_loader::KeyLoader;
use super::{FetchOptions, IdentityError, IdentityVerifier, fetch, quoted, refuse};
use crate::clock::{HOUR_MS, Time};
use crate::crypto::PublicKey;
use crate::crypto::jws::Jws;

/// An assertion's `jti` is stored until it expires, so its lifetime is bounded.
const MAX_LIFETIME_MS: i64 = HOUR_MS;
const MAX_JTI_BYTES: usize = 256;
const CACHED_KEY_SETS: usize = 1_000;

/// A client assertion whose claims are valid. Its signature has not been checked yet.
pub struct AgentAssertion<'a> {
    pub agent_id: String,
    /// The `jti`, which may be used once.
    pub id: String,
    pub issued_at: Option<Time>,
    pub usable_until: Time,
    token: Jws<'a>,
}

/// The key caches of agents that registered a JWKS URL, by URL.
pub(super) struct AgentKeySets(Cache<String, Arc<KeyCache>>);

impl IdentityVerifier {
    /// Parses a client assertion and checks its claims, but not its signature. The first of
    /// `audiences` must be our issuer.
    pub fn read_agent_assertion<'a>(
        &self,
        text: &'a str,
        audiences: &[String],
    ) -> Result<AgentAssertion<'a>, IdentityError> {
        let (now, leeway_ms) = (self.clock.now(), self.leeway_ms);
        let (token, claims) = JwtClaims::parse("client assertion", text)?;
        let Some(agent_id) = claims
            .string("sub")
            .filter(|sub| claims.string("iss") == Some(sub))
        else {
            return refuse("the client assertion must have the agent's id as both iss and sub");
        };
        // A second audience could replay the assertion here.
        if !matches!(claims.audiences().as_slice(), [only] if audiences.contains(only)) {
            let issuer = audiences
                .first()
                .map(|issuer| quoted(issuer))
                .unwrap_or_default();
            return refuse(format!(
                "the client assertion must have {issuer} as its only aud"
            ));
        }
        if claims::media_type(&token)
            .is_some_and(|typ| !["jwt", "client-authentication+jwt"].contains(&typ.as_str()))
        {
            return refuse("the client assertion has the typ of another kind of token");
        }
        let lifetime = claims.lifetime()?;
        lifetime.check(now, leeway_ms)?;
        if lifetime.expires_at.ms_since(now) > MAX_LIFETIME_MS + leeway_ms {
            return refuse("the client assertion must expire within an hour");
        }
        let Some(id) = claims
            .string("jti")
            .filter(|jti| (1..=MAX_JTI_BYTES).contains(&jti.len()))
        else {
            return refuse("the client assertion needs a fresh jti of at most 256 bytes");
        };
        Ok(AgentAssertion {
            agent_id: agent_id.to_owned(),
            id: id.to_owned(),
            issued_at: lifetime.issued_at,
            usable_until: lifetime.expires_at.plus_ms(leeway_ms),
            token,
        })
    }

    /// Whether a key published at `url` signed the assertion. `url` must be the registered one,
    /// never one taken from the assertion.
    pub async fn is_signed_by_published_key(
        &self,
        assertion: &AgentAssertion<'_>,
        url: &str,
    ) -> Result<bool, IdentityError> {
        let keys = self.agent_key_sets.0.get_or_insert_with(url, || {
            let loader =
                fetch::parse_url(url).map(|url| KeyLoader::Url(url, FetchOptions::default()));
            KeyCache::new("an agent's key set".into(), loader, &self.clock)
        });
        let keys = keys.map_err(IdentityError::Refused)?;
        // These caches have no background refresh, so refresh here to drop withdrawn keys.
        if let Some(refreshed) = keys.refresh_if_due() {
            refreshed.await;
        }
        let signed = keys.check_with_reload(
            |set| set.find_signer(&assertion.token).map(drop).ok_or(()),
            |()| true,
        );
        // The cause is only logged, as it could tell the client about servers on our private
        // network.
        let unavailable = |_| {
            IdentityError::Unavailable(
                "the agent's key set cannot be fetched; try again shortly".into(),
            )
        };
        Ok(signed.await.map_err(unavailable)?.is_ok())
    }
}

impl AgentAssertion<'_> {
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.token.is_signed_by(key)
    }
}

impl AgentKeySets {
    pub fn new() -> Self {
        Self(Cache::new(CACHED_KEY_SETS))
    }
}
