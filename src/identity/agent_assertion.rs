//! An agent's assertion about itself (RFC 7523 section 3), and the key sets that agents publish.

use std::sync::Arc;

use quick_cache::sync::Cache;

use super::claims::{self, Claims};
use super::key_cache::KeyCache;
use super::origin::Origin;
use super::{Fetch, IdentityError, Verifier, fetch, quoted, refuse};
use crate::clock::{HOUR_MS, Time};
use crate::crypto::PublicKey;
use crate::crypto::jws::Jws;

/// An assertion is remembered until it expires, so it may not be made to last.
const MAX_LIFETIME_MS: i64 = HOUR_MS;
const MAX_ID_BYTES: usize = 256;
const CACHED_KEY_SETS: usize = 1_000;

/// Its claims are in order. Its signature has not been checked.
pub struct AgentAssertion<'a> {
    pub agent_id: String,
    /// The `jti`, which may be used once.
    pub id: String,
    pub issued_at: Option<Time>,
    pub usable_until: Time,
    token: Jws<'a>,
}

pub(super) struct AgentKeySets(Cache<String, Arc<KeyCache>>);

impl Verifier {
    /// The first of `audiences` is our issuer.
    pub fn read_agent_assertion<'a>(
        &self,
        text: &'a str,
        audiences: &[String],
    ) -> Result<AgentAssertion<'a>, IdentityError> {
        let (now, leeway_ms) = (self.clock.now(), self.leeway_ms);
        let (token, claims) = Claims::parse("client assertion", text)?;
        let Some(agent_id) = claims
            .text("sub")
            .filter(|sub| claims.text("iss") == Some(sub))
        else {
            return refuse("the client assertion must have the agent's id as both iss and sub");
        };
        // With a second audience, whoever that is could replay the assertion here.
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
            .text("jti")
            .filter(|jti| (1..=MAX_ID_BYTES).contains(&jti.len()))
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

    /// `url` is the one that was registered, never one from the assertion.
    pub async fn is_in_key_set(
        &self,
        assertion: &AgentAssertion<'_>,
        url: &str,
    ) -> Result<bool, IdentityError> {
        let keys = self.agent_key_sets.0.get_or_insert_with(url, || {
            let origin = fetch::parse_url(url).map(|url| Origin::Url(url, Fetch::default()));
            KeyCache::new("an agent's key set".into(), origin, &self.clock)
        });
        let keys = keys.map_err(IdentityError::Refused)?;
        // Nothing refreshes these in the background, and a withdrawn key must not linger.
        if let Some(refreshed) = keys.refresh_if_due() {
            refreshed.await;
        }
        let signed = keys.check(
            |set| set.signer_of(&assertion.token).map(drop).ok_or(()),
            |()| true,
        );
        // The cause is in the log. It could tell a stranger about servers that only we can reach.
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
