//! Signing and verifying our own access tokens.

mod claims;

use std::sync::Arc;

use quick_cache::sync::Cache;

use crate::authority::callers::{Callers, Client};
use crate::authority::pseudonyms::Pseudonyms;
use crate::authority::signing_keys::{LoadedKeyRing, SigningKeyService};
use crate::clock::{Clock, Time};
use crate::crypto::jws::{self, Jws, MAX_TOKEN_BYTES};
use crate::crypto::{self, PublicKey, Sha256};
use crate::error::Error;
use crate::ids::AgentId;
pub use claims::{AccessToken, ActorClaim, AudienceClaim, SubjectId};

const TOKEN_TYPE: &str = "at+jwt";
const MAX_CACHED_TOKENS: usize = 20_000;

/// Signs our access tokens and verifies their signatures. It reads nothing from the store.
pub struct AccessTokenCodec {
    issuer: Arc<str>,
    callers: Arc<Callers>,
    clock: Clock,
    pseudonyms: Arc<Pseudonyms>,
    signing_keys: Arc<SigningKeyService>,
    /// Tokens whose signature has been verified, by a hash of the key ring version and the token.
    /// Revocation and kill switches are still read from the store for every request.
    verified: Cache<Sha256, Arc<AccessToken>>,
}

impl AccessTokenCodec {
    pub fn new(
        issuer: Arc<str>,
        callers: Arc<Callers>,
        clock: Clock,
        pseudonyms: Arc<Pseudonyms>,
        signing_keys: Arc<SigningKeyService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            callers,
            clock,
            pseudonyms,
            signing_keys,
            verified: Cache::new(MAX_CACHED_TOKENS),
        })
    }

    pub fn sign(&self, token: &AccessToken) -> Result<String, Error> {
        Ok(jws::sign(&*self.signing_keys.signer()?, TOKEN_TYPE, token)?)
    }

    /// Verifies the signature and expiry of one of our tokens, without reading the store.
    ///
    /// Returns `None` if the text is not a JWS that names one of our signing keys, so that the
    /// caller can try other issuers.
    pub fn verify(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        Some(self.verify_ignoring_expiry(text)?.and_then(|token| {
            if self.clock.now() < token.expires_at() {
                return Ok(token);
            }
            Err(Error::invalid_identity(format!(
                "the token expired at {}; get a new one",
                token.expires_at()
            )))
        }))
    }

    /// Like [`verify`](Self::verify), but accepts an expired token.
    pub fn verify_ignoring_expiry(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        if text.len() > MAX_TOKEN_BYTES {
            return None;
        }
        let verified = self
            .signing_keys
            .with_ring(|ring| self.verify_with_ring(ring, text));
        verified.unwrap_or_else(|error| Some(Err(error)))
    }

    /// Returns a copy of the token with its ids replaced by the pseudonyms that `client` sees.
    pub fn pseudonymize(&self, client: &Client, token: &AccessToken) -> Result<AccessToken, Error> {
        let mut pseudonymized = token.clone();
        if !self
            .callers
            .clients()
            .any(|known| known.id == token.client_id)
        {
            // A `client_id` that is not a configured client's would identify the agent.
            pseudonymized.client_id = self.pseudonyms.id_shown_to(client, &token.agent_id())?;
        }
        map_ids(&mut pseudonymized, |id| {
            self.pseudonyms.id_shown_to(client, &AgentId::new(id))
        })?;
        pseudonymized.attp_pseudonymous = true;
        Ok(pseudonymized)
    }

    fn resolve_pseudonyms(&self, token: &mut AccessToken) -> Result<(), Error> {
        if !std::mem::take(&mut token.attp_pseudonymous) {
            return Ok(());
        }
        token.client_id = self.pseudonyms.real_id(&token.client_id).to_string();
        map_ids(token, |id| Ok(self.pseudonyms.real_id(id).to_string()))
    }

    fn verify_with_ring(
        &self,
        ring: &LoadedKeyRing,
        text: &str,
    ) -> Option<Result<Arc<AccessToken>, Error>> {
        let hash = crypto::sha256_of_parts(&[&ring.version, text.as_bytes()]);
        if let Some(token) = self.verified.get(&hash) {
            return Some(Ok(token));
        }
        let jws = Jws::parse(text).ok()?;
        let key = ring.verification_key(jws.header.kid.as_deref()?)?;
        let verified =
            key.and_then(|(key, latest_expiry)| self.verify_with_key(&jws, key, latest_expiry));
        Some(verified.inspect(|token| self.verified.insert(hash, token.clone())))
    }

    fn verify_with_key(
        &self,
        jws: &Jws<'_>,
        key: &PublicKey,
        latest_expiry: Option<Time>,
    ) -> Result<Arc<AccessToken>, Error> {
        if !jws.is_signed_by(key) {
            return Err(Error::invalid_identity("the token's signature is wrong"));
        }
        let token = serde_json::from_slice::<AccessToken>(&jws.payload).ok();
        let mut token = token
            .filter(|token| token.iss == *self.issuer)
            .filter(|_| jws.header.typ.as_deref() == Some(TOKEN_TYPE))
            .ok_or_else(|| {
                Error::invalid_identity("this is not an access token of this authority")
            })?;
        if latest_expiry.is_some_and(|latest| token.expires_at() > latest) {
            return Err(Error::invalid_identity(
                "the key that signed the token had been retired",
            ));
        }
        self.resolve_pseudonyms(&mut token)?;
        Ok(Arc::new(token))
    }
}

/// Applies `map` to the ids in `sub`, `sub_id`, `attp_delegators` and `act`.
fn map_ids(
    token: &mut AccessToken,
    map: impl Fn(&str) -> Result<String, Error>,
) -> Result<(), Error> {
    token.sub = map(&token.sub)?;
    // Once mapped, `sub_id` still distinguishes a person from an agent with the same `sub`, and
    // from a person of another issuer.
    if let Some(SubjectId::IssSub { iss, sub }) = &mut token.sub_id {
        (*iss, *sub) = (map(iss)?, map(sub)?);
    }
    for (id, _) in &mut token.attp_delegators {
        *id = map(id)?;
    }
    let mut actor: Option<&mut ActorClaim> = token.act.as_mut();
    while let Some(ActorClaim { sub, act, .. }) = actor {
        *sub = map(sub)?;
        actor = act.as_deref_mut();
    }
    Ok(())
}
