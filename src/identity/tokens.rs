//! Finds the source of a token and checks the token against that source's keys and rules.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::claims::{Claims, Lifetime, check_audience};
use super::key_cache::KeyCache;
use super::key_set::{KeySet, SigningKey};
use super::{
    Binding, IdentityError, MayAct, VerifiedIdentity, Verifier, oidc, quoted, refuse, svid,
};
use crate::crypto::jws::Jws;
use crate::crypto::{Sha256, sha256};

const CACHE_BYTES: u64 = 18 * 1024 * 1024;

/// Whom a delegation's subject token speaks for.
pub struct Subject {
    pub identity: Arc<VerifiedIdentity>,
    /// False when the token lacks the claims that name an agent and its principal.
    pub may_be_agent: bool,
}

/// Tokens whose signature has been verified, bounded by their total length.
pub(super) struct TokenCache(Cache<Sha256, Arc<Verified>, ByTokenLength>);

/// What stays true of a token, and what is needed to check the rest on each use.
struct Verified {
    identity: Arc<VerifiedIdentity>,
    lifetime: Lifetime,
    /// Refusals that only some uses of the token meet.
    wrong_audience: Option<IdentityError>,
    not_an_agent: Option<IdentityError>,
    keys: Arc<KeyCache>,
    signer: SigningKey,
    token_bytes: usize,
}

/// The source that a token says it is from, and what it says. No signature has been checked.
pub(super) struct Attribution<'a> {
    pub keys: &'a Arc<KeyCache>,
    pub audiences: &'a [String],
    /// How to get a token for one of `audiences`.
    pub advice: &'static str,
    /// With the reason why it names no agent, if it does not.
    pub said: Result<(VerifiedIdentity, Option<IdentityError>), IdentityError>,
}

#[derive(Clone)]
struct ByTokenLength;

impl Verifier {
    /// Checks an agent's OIDC token or JWT-SVID, which must be meant for this authority.
    pub async fn verify(&self, token: &str) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let verified = self.verified(token).await?;
        verified.unless(
            verified
                .not_an_agent
                .as_ref()
                .or(verified.wrong_audience.as_ref()),
        )
    }

    /// Leaves it to the caller to judge `audiences`.
    pub async fn verify_for_any_audience(
        &self,
        token: &str,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let verified = self.verified(token).await?;
        verified.unless(verified.not_an_agent.as_ref())
    }

    /// Like [`verify`](Self::verify), but the token may be a person's.
    pub async fn verify_subject(&self, token: &str) -> Result<Subject, IdentityError> {
        let verified = self.verified(token).await?;
        Ok(Subject {
            identity: verified.unless(verified.wrong_audience.as_ref())?,
            may_be_agent: verified.not_an_agent.is_none(),
        })
    }

    /// A `jwt-spiffe` client assertion: a JWT-SVID whose only audience is `our_issuer`, so that no
    /// other party that is shown it can pass it on to us.
    pub async fn verify_spiffe_assertion(
        &self,
        token: &str,
        our_issuer: &str,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let identity = self.verify_for_any_audience(token).await?;
        if !identity.is_spiffe() {
            return refuse(
                "a jwt-spiffe assertion must be a JWT-SVID; send other tokens as subject_token",
            );
        }
        if identity.audiences != [our_issuer] {
            return refuse(format!(
                "a jwt-spiffe assertion must have the audience {} and no other; fetch the JWT-SVID for it",
                quoted(our_issuer)
            ));
        }
        Ok(identity)
    }

    async fn verified(&self, token: &str) -> Result<Arc<Verified>, IdentityError> {
        // A token that was read from a file often keeps its line end.
        let token = token.trim_ascii();
        let (hash, now) = (sha256(token), self.clock.now());
        let known = self.verified.0.get(&hash).filter(|known| {
            let keys = known.keys.current(now);
            keys.is_some_and(|set| set.signing.contains(&known.signer))
        });
        if let Some(known) = known {
            return known.lifetime.check(now, self.leeway_ms).map(|()| known);
        }
        // Boxed, so that the callers' futures stay small on the common path above.
        let fresh = Arc::new(Box::pin(self.verify_afresh(token)).await?);
        fresh.lifetime.check(self.clock.now(), self.leeway_ms)?;
        self.verified.0.insert(hash, fresh.clone());
        Ok(fresh)
    }

    async fn verify_afresh(&self, token: &str) -> Result<Verified, IdentityError> {
        let (jws, claims) = Claims::parse("the token", token)?;
        let Attribution {
            keys,
            audiences: accepted,
            advice,
            said,
        } = self.source_of(&jws, &claims)?;
        // Claims are judged only after the signature, so that a stranger learns nothing from them.
        let signer = signer(keys, &jws).await?;
        let ((identity, not_an_agent), lifetime) = (said?, claims.lifetime()?);
        let identity = VerifiedIdentity {
            audiences: claims.audiences(),
            issued_at: lifetime.issued_at,
            binding: Binding::of(&claims)?,
            may_act: MayAct::of(&claims),
            ..identity
        };
        let wrong_audience = check_audience(&identity.audiences, accepted, advice).err();
        Ok(Verified {
            identity: Arc::new(identity),
            lifetime,
            wrong_audience,
            not_an_agent,
            keys: keys.clone(),
            signer,
            token_bytes: token.len(),
        })
    }

    pub(super) fn source_of(
        &self,
        jws: &Jws<'_>,
        claims: &Claims,
    ) -> Result<Attribution<'_>, IdentityError> {
        let iss = claims.text("iss");
        let issuer = iss.and_then(|iss| self.issuers.get(*self.spellings.get(iss)?));
        let svid = claims.text("sub").filter(|sub| svid::has_scheme(sub));
        let svid = svid.map(|sub| {
            let id = svid::parse_id(sub)?;
            Ok((self.domain(id.trust_domain_name())?, id))
        });
        let (keys, audiences, advice, said) = match (svid, issuer) {
            (Some(Ok((domain, id))), _) => {
                svid::check_header(jws)?;
                let said = claims.lifetime().map(|lifetime| {
                    let source = domain.settings.source();
                    let mut identity =
                        VerifiedIdentity::new(source, id.to_string(), lifetime.expires_at);
                    identity.issuer = iss.map(str::to_owned);
                    (identity, None)
                });
                let advice = "fetch the JWT-SVID for that audience";
                (&domain.keys, &domain.settings.audiences, advice, said)
            }
            (_, Some(issuer)) => {
                oidc::check_purpose(jws, claims)?;
                let said = claims
                    .lifetime()
                    .and_then(|lifetime| issuer.settings.identity(claims, lifetime.expires_at));
                let advice = "have the issuer add it (in Keycloak, ask for a client scope with an audience mapper)";
                (&issuer.keys, &issuer.settings.audiences, advice, said)
            }
            (Some(Err(refusal)), None) => return Err(refusal),
            (None, None) => return refuse(self.unknown_issuer(iss)),
        };
        Ok(Attribution {
            keys,
            audiences,
            advice,
            said,
        })
    }

    fn unknown_issuer(&self, iss: Option<&str>) -> String {
        let Some(iss) = iss else {
            return "the token has no iss claim, and its sub is not a SPIFFE ID".into();
        };
        // The same path under another scheme, host or final slash is the usual mistake.
        let core = |issuer: &str| {
            let rest = issuer.split_once("://").map_or(issuer, |(_, rest)| rest);
            let rest = rest.trim_end_matches('/');
            rest.split_once('/')
                .map_or(rest, |(_, path)| path)
                .to_ascii_lowercase()
        };
        let advice = match self
            .spellings
            .keys()
            .filter(|known| core(known) == core(iss))
            .min()
        {
            Some(near) => format!(
                "it must match {} exactly, or be listed in that source's issuer_aliases",
                quoted(near)
            ),
            None => "add it to the configuration as [[oidc]]".into(),
        };
        format!(
            "the token's issuer {} is not trusted here; {advice}",
            quoted(iss)
        )
    }
}

impl Verified {
    fn unless(
        &self,
        refusal: Option<&IdentityError>,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        refusal
            .cloned()
            .map_or_else(|| Ok(self.identity.clone()), Err)
    }
}

impl Default for TokenCache {
    fn default() -> Self {
        Self(Cache::with_weighter(
            CACHE_BYTES as usize / 1024,
            CACHE_BYTES,
            ByTokenLength,
        ))
    }
}

pub(super) async fn signer(
    keys: &Arc<KeyCache>,
    token: &Jws<'_>,
) -> Result<SigningKey, IdentityError> {
    // A miss says whether the set has a key of that name, which then did not sign the token.
    let find = |set: &KeySet| {
        set.signer_of(token)
            .cloned()
            .ok_or_else(|| set.named_by(token).next().is_some())
    };
    let source = keys.source();
    let checked = match keys.check(find, |_| true).await {
        // The source is down, but we hold the very key that the token names.
        Err(_)
            if token.header.kid.is_some()
                && keys.held().is_some_and(|set| find(&set) == Err(true)) =>
        {
            Err(true)
        }
        checked => checked?,
    };
    checked.or_else(|named| match &token.header.kid {
        Some(kid) if !named => refuse(format!(
            "the token is signed with the key {}, which {source} does not publish; get a fresh token",
            quoted(kid)
        )),
        _ => refuse(format!(
            "the token's signature does not match the keys of {source}; it was altered, or signed by someone else"
        )),
    })
}

impl Weighter<Sha256, Arc<Verified>> for ByTokenLength {
    fn weight(&self, _: &Sha256, verified: &Arc<Verified>) -> u64 {
        (verified.token_bytes + size_of::<VerifiedIdentity>() + size_of::<Verified>()) as u64
    }
}
