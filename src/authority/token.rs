//! Our access token (RFC 9068) and its nested `attp` claim (attp-01 section 12.6).

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::delegation::{Actor, SubjectId};
use super::keys::Held;
use super::ledger::Key;
use super::live::StopCounts;
use super::{Authority, Error};
use crate::clock::Time;
use crate::crypto::jws::{self, Jws, MAX_TOKEN_BYTES};
use crate::crypto::{self, PublicKey, Sha256};
use crate::identity::Binding;
use crate::trust::{Level, Policy};

pub const PROTOCOL_VERSION: &str = "1.0";
const TOKEN_TYPE: &str = "at+jwt";
const CACHED_TOKENS: usize = 20_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccessToken {
    pub iss: String,
    /// In a delegated token this may be a person. The agent is [`AccessToken::agent_id`].
    pub sub: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_id: Option<SubjectId>,
    pub aud: Audiences,
    pub exp: i64,
    pub iat: i64,
    pub jti: String,
    pub client_id: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub scope: String,
    #[serde(default, skip_serializing_if = "Binding::is_empty")]
    pub cnf: Binding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<Actor>,
    pub attp: AttpClaim,
    pub attp_stops: StopCounts,
    /// The other agents of a delegation, latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_delegators: Vec<(String, StopCounts)>,
    /// The `jti` of each of our tokens that this one descends from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_from: Vec<String>,
    /// Its ids are pseudonyms. Only the signed form has them: they are resolved on verification.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub attp_pseudonymous: bool,
}

/// What an agent may do. Amounts are in cents.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct AttpClaim {
    #[schema(value_type = u8, maximum = 4)]
    pub trust_level: Level,
    pub trust_label: String,
    pub payment_enabled: bool,
    pub tx_limit: u64,
    pub day_limit: u64,
    /// Separated by commas.
    pub scopes: String,
    pub protocol_version: String,
}

/// A string when there is one, else an array.
#[derive(Clone, Debug)]
pub struct Audiences(pub Vec<String>);

/// Tokens whose signature has been verified. Their state is still read for every request.
pub struct TokenCache(Cache<Sha256, Arc<AccessToken>>);

impl AccessToken {
    /// The agent that holds the token.
    pub fn agent_id(&self) -> &str {
        self.act.as_ref().map_or(&self.sub, |actor| &actor.sub)
    }

    /// Every agent that answers for the token, its holder first, with its counts at minting.
    pub fn agents(&self) -> impl Iterator<Item = (&str, StopCounts)> {
        let delegators = self
            .attp_delegators
            .iter()
            .map(|(id, counts)| (id.as_str(), *counts));
        std::iter::once((self.agent_id(), self.attp_stops)).chain(delegators)
    }

    /// Its own `jti`, and those whose revocation ends it too.
    pub fn lineage(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.jti).chain(&self.attp_from)
    }

    pub fn scopes(&self) -> Vec<String> {
        self.scope.split_whitespace().map(str::to_owned).collect()
    }

    pub fn expires_at(&self) -> Time {
        Time::from_seconds(self.exp)
    }

    /// Present while the token is revoked. It is in the partition of the agent's principal.
    pub fn revocation_key(&self) -> Key<()> {
        Self::revocation_key_of(&self.jti)
    }

    pub fn revocation_key_of(jti: &str) -> Key<()> {
        Key::new("revoked", jti)
    }
}

impl AttpClaim {
    pub fn new(level: Level, limit_level: Level, scopes: &[String], policy: &Policy) -> Self {
        let limits = policy.limits(limit_level);
        Self {
            trust_level: level,
            trust_label: level.label().to_owned(),
            payment_enabled: limits.per_action_cents > 0,
            tx_limit: limits.per_action_cents,
            day_limit: limits.daily_cents,
            scopes: scopes.join(","),
            protocol_version: PROTOCOL_VERSION.to_owned(),
        }
    }
}

impl Authority {
    pub(super) fn sign_token(&self, token: &AccessToken) -> Result<String, Error> {
        Ok(jws::sign(&*self.signer()?, TOKEN_TYPE, token)?)
    }

    /// Checks the signature and lifetime of one of our tokens, and nothing in the store.
    /// `None` for a token that does not even claim to be ours.
    pub(super) fn own_token(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        Some(self.genuine_token(text)?.and_then(|token| {
            if self.clock.now() < token.expires_at() {
                return Ok(token);
            }
            Err(Error::identity(format!(
                "the token expired at {}; get a new one",
                token.expires_at()
            )))
        }))
    }

    /// As [`own_token`](Self::own_token), whether or not it has expired.
    pub(super) fn genuine_token(&self, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        if text.len() > MAX_TOKEN_BYTES {
            return None;
        }
        let genuine = self.keys.with(|keys| self.genuine_under(keys, text));
        genuine.unwrap_or_else(|error| Some(Err(error)))
    }

    fn genuine_under(&self, keys: &Held, text: &str) -> Option<Result<Arc<AccessToken>, Error>> {
        let hash = crypto::sha256_of_parts(&[&keys.edition, text.as_bytes()]);
        if let Some(token) = self.tokens.0.get(&hash) {
            return Some(Ok(token));
        }
        let jws = Jws::parse(text).ok()?;
        let key = keys.token_key(jws.header.kid.as_deref()?)?;
        let verified = key.and_then(|(key, latest)| self.verify_own(&jws, key, latest));
        Some(verified.inspect(|token| self.tokens.0.insert(hash, token.clone())))
    }

    fn verify_own(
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
            .filter(|token| token.iss == self.settings.issuer)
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

impl Default for TokenCache {
    fn default() -> Self {
        Self(Cache::new(CACHED_TOKENS))
    }
}

impl Serialize for Audiences {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_slice() {
            [one] => one.serialize(serializer),
            many => many.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Audiences {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            One(String),
            Many(Vec<String>),
        }
        Ok(Self(match Written::deserialize(deserializer)? {
            Written::One(one) => vec![one],
            Written::Many(many) => many,
        }))
    }
}
