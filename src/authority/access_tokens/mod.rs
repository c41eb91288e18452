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
pub use claims::{AccessToken, Actor, Audiences, SubjectId};

const TOKEN_TYPE: &str = "at+jwt";
const CACHED_TOKENS: usize = 20_000;

/// Signs our access tokens and verifies their signatures. It reads nothing from the store.
pub struct AccessTokenCodec {
    issuer: Arc<str>,
    callers: Arc<Callers>,
    clock: Clock,
    pseudonyms: Arc<Pseudonyms>,
    signing_keys: Arc<SigningKeyService>,
    /// Tokens whose signature has been verified. Their state is still read for every request.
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
            verified: Cache::new(CACHED_TOKENS),
        })
    }

    /// The token as `client` may see it.
    pub fn hide_ids(&self, client: &Client, token: &AccessToken) -> Result<AccessToken, Error> {
        let mut hidden = token.clone();
        if !self
            .callers
            .clients()
            .any(|known| known.id == token.client_id)
        {
            // An agent's OAuth client id names it as well as its own id does.
            hidden.client_id = self.pseudonyms.id_shown_to(client, &token.agent_id())?;
        }
        map_ids(&mut hidden, |id| {
            self.pseudonyms.id_shown_to(client, &AgentId::new(id))
        })?;
        hidden.attp_pseudonymous = true;
        Ok(hidden)
    }

    fn reveal_ids(&self, token: &mut AccessToken) -> Result<(), Error> {
        if !std::mem::take(&mut token.attp_pseudonymous) {
            return Ok(());
        }
        token.client_id = self.pseudonyms.real_id(&token.client_id).to_string();
        map_ids(token, |id| Ok(self.pseudonyms.real_id(id).to_string()))
    }

    pub fn sign(&self, token: &AccessToken) -> Result<String, Error> {
        Ok(jws::sign(&*self.signing_keys.signer()?, TOKEN_TYPE, token)?)
    }

    /// Checks the signature and lifetime of one of our tokens, and nothing in the store.
    /// `None` for a token that does not even claim to be ours.
    pub fn verify(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        Some(self.verify_ignoring_expiry(text)?.and_then(|token| {
            if self.clock.now() < token.expires_at() {
                return Ok(token);
            }
            Err(Error::identity(format!(
                "the token expired at {}; get a new one",
                token.expires_at()
            )))
        }))
    }

    /// As [`verify`](Self::verify), whether or not it has expired.
    pub fn verify_ignoring_expiry(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        if text.len() > MAX_TOKEN_BYTES {
            return None;
        }
        let genuine = self
            .signing_keys
            .with_ring(|keys| self.verify_with_ring(keys, text));
        genuine.unwrap_or_else(|error| Some(Err(error)))
    }

    fn verify_with_ring(
        &self,
        keys: &LoadedKeyRing,
        text: &str,
    ) -> Option<Result<Arc<AccessToken>, Error>> {
        let hash = crypto::sha256_of_parts(&[&keys.version, text.as_bytes()]);
        if let Some(token) = self.verified.get(&hash) {
            return Some(Ok(token));
        }
        let jws = Jws::parse(text).ok()?;
        let key = keys.verification_key(jws.header.kid.as_deref()?)?;
        let verified = key.and_then(|(key, latest)| self.verify_with_key(&jws, key, latest));
        Some(verified.inspect(|token| self.verified.insert(hash, token.clone())))
    }

    fn verify_with_key(
        &self,
        jws: &Jws<'_>,
        key: &PublicKey,
        latest_expiry: Option<Time>,
    ) -> Result<Arc<AccessToken>, Error> {
        if !jws.is_signed_by(key) {
            return Err(Error::identity("the token's signature is wrong"));
        }
        let token = serde_json::from_slice::<AccessToken>(&jws.payload).ok();
        let mut token = token
            .filter(|token| token.iss == *self.issuer)
            .filter(|_| jws.header.typ.as_deref() == Some(TOKEN_TYPE))
            .ok_or_else(|| Error::identity("this is not an access token of this authority"))?;
        if latest_expiry.is_some_and(|latest| token.expires_at() > latest) {
            return Err(Error::identity(
                "the key that signed the token had been retired",
            ));
        }
        self.reveal_ids(&mut token)?;
        Ok(Arc::new(token))
    }
}

fn map_ids(
    token: &mut AccessToken,
    renamed: impl Fn(&str) -> Result<String, Error>,
) -> Result<(), Error> {
    token.sub = renamed(&token.sub)?;
    // It still tells a person from an agent, or from another issuer's person, with the same `sub`.
    if let Some(SubjectId::IssSub { iss, sub }) = &mut token.sub_id {
        (*iss, *sub) = (renamed(iss)?, renamed(sub)?);
    }
    for (id, _) in &mut token.attp_delegators {
        *id = renamed(id)?;
    }
    let mut actor: Option<&mut Actor> = token.act.as_mut();
    while let Some(Actor { sub, act, .. }) = actor {
        *sub = renamed(sub)?;
        actor = act.as_deref_mut();
    }
    Ok(())
}
