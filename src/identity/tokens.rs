//! Verifies OIDC tokens and JWT-SVIDs: finds the source that a token names, then checks the token
//! against that source's keys and rules.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::claims::{JwtClaims, TokenLifetime, check_audience};
use super::key_cache::KeyCache;
use super::key_set::{TrustedKeys, VerificationKey};
use super::{
    IdentityError, IdentityVerifier, KeyBinding, MayAct, VerifiedIdentity, oidc, quoted, refuse,
    svid,
};
use crate::crypto::jws::Jws;
use crate::crypto::{Sha256, sha256};

const CACHE_BYTES: u64 = 18 * 1024 * 1024;

/// The verified subject token of a delegation (RFC 8693), which may be a person's or an agent's.
pub struct VerifiedSubject {
    pub identity: Arc<VerifiedIdentity>,
    /// False when the token lacks the claims that name an agent and its principal.
    pub may_be_agent: bool,
}

/// Tokens whose signature has been verified, by hash. The cache is bounded by total token length.
pub(super) struct VerifiedTokenCache(Cache<Sha256, Arc<VerifiedToken>, TokenLengthWeighter>);

/// A cached verification, with what is needed to recheck expiry and key withdrawal on each use.
struct VerifiedToken {
    identity: Arc<VerifiedIdentity>,
    lifetime: TokenLifetime,
    /// Errors that apply to only some uses of the token, so each caller picks those that it
    /// enforces.
    wrong_audience: Option<IdentityError>,
    not_an_agent: Option<IdentityError>,
    keys: Arc<KeyCache>,
    signer: VerificationKey,
    token_bytes: usize,
}

/// The source that a token claims to come from, before its signature is checked.
pub(super) struct ClaimedSource<'a> {
    pub keys: &'a Arc<KeyCache>,
    pub audiences: &'a [String],
    /// How to get a token for one of `audiences`, for the error message.
    pub advice: &'static str,
    /// The unverified identity, and the reason why it is not an agent's, if it is not.
    pub claimed_identity: Result<(VerifiedIdentity, Option<IdentityError>), IdentityError>,
}

#[derive(Clone)]
struct TokenLengthWeighter;

impl IdentityVerifier {
    /// Verifies an agent's OIDC token or JWT-SVID, whose audience must be this authority.
    pub async fn verify(&self, token: &str) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let verified = self.verify_cached(token).await?;
        verified.identity_unless(
            verified
                .not_an_agent
                .as_ref()
                .or(verified.wrong_audience.as_ref()),
        )
    }

    /// Like [`verify`](Self::verify), but the caller must check `audiences`.
    pub async fn verify_for_any_audience(
        &self,
        token: &str,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let verified = self.verify_cached(token).await?;
        verified.identity_unless(verified.not_an_agent.as_ref())
    }

    /// Like [`verify`](Self::verify), but the token may be a person's.
    pub async fn verify_subject(&self, token: &str) -> Result<VerifiedSubject, IdentityError> {
        let verified = self.verify_cached(token).await?;
        Ok(VerifiedSubject {
            identity: verified.identity_unless(verified.wrong_audience.as_ref())?,
            may_be_agent: verified.not_an_agent.is_none(),
        })
    }

    /// Verifies a `jwt-spiffe` client assertion: a JWT-SVID whose only audience is `our_issuer`.
    /// Any second audience could replay the assertion here.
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

    async fn verify_cached(&self, token: &str) -> Result<Arc<VerifiedToken>, IdentityError> {
        // A token that was read from a file often has a trailing newline.
        let token = token.trim_ascii();
        let (hash, now) = (sha256(token), self.clock.now());
        let cached = self.token_cache.0.get(&hash).filter(|cached| {
            let keys = cached.keys.current_at(now);
            keys.is_some_and(|set| set.signing_keys.contains(&cached.signer))
        });
        if let Some(cached) = cached {
            return cached.lifetime.check(now, self.leeway_ms).map(|()| cached);
        }
        // Boxed, so that the callers' futures stay small on the common path above.
        let fresh = Arc::new(Box::pin(self.verify_uncached(token)).await?);
        fresh.lifetime.check(self.clock.now(), self.leeway_ms)?;
        self.token_cache.0.insert(hash, fresh.clone());
        Ok(fresh)
    }

    async fn verify_uncached(&self, token: &str) -> Result<VerifiedToken, IdentityError> {
        let (jws, claims) = JwtClaims::parse("the token", token)?;
        let ClaimedSource {
            keys,
            audiences: accepted,
            advice,
            claimed_identity,
        } = self.find_source(&jws, &claims)?;
        // Errors in the claims are reported only after the signature is verified, so that a
        // forger learns nothing about which claims are accepted.
        let signer = verify_signature(keys, &jws).await?;
        let ((identity, not_an_agent), lifetime) = (claimed_identity?, claims.lifetime()?);
        let identity = VerifiedIdentity {
            audiences: claims.audiences(),
            issued_at: lifetime.issued_at,
            binding: KeyBinding::from_claims(&claims)?,
            may_act: MayAct::from_claims(&claims),
            ..identity
        };
        let wrong_audience = check_audience(&identity.audiences, accepted, advice).err();
        Ok(VerifiedToken {
            identity: Arc::new(identity),
            lifetime,
            wrong_audience,
            not_an_agent,
            keys: keys.clone(),
            signer,
            token_bytes: token.len(),
        })
    }

    pub(super) fn find_source(
        &self,
        jws: &Jws<'_>,
        claims: &JwtClaims,
    ) -> Result<ClaimedSource<'_>, IdentityError> {
        let iss = claims.string("iss");
        let issuer = iss.and_then(|iss| self.issuers.get(*self.issuer_index.get(iss)?));
        let svid = claims.string("sub").filter(|sub| svid::has_scheme(sub));
        let svid = svid.map(|sub| {
            let id = svid::parse_id(sub)?;
            Ok((self.trust_domain(id.trust_domain_name())?, id))
        });
        let (keys, audiences, advice, claimed_identity) = match (svid, issuer) {
            (Some(Ok((domain, id))), _) => {
                svid::check_header(jws)?;
                let claimed_identity = claims.lifetime().map(|lifetime| {
                    let source = domain.settings.source_id();
                    let mut identity =
                        VerifiedIdentity::new(source, id.to_string(), lifetime.expires_at);
                    identity.issuer = iss.map(str::to_owned);
                    (identity, None)
                });
                let advice = "fetch the JWT-SVID for that audience";
                (
                    &domain.keys,
                    &domain.settings.audiences,
                    advice,
                    claimed_identity,
                )
            }
            (_, Some(issuer)) => {
                oidc::check_token_type(jws, claims)?;
                let claimed_identity = claims.lifetime().and_then(|lifetime| {
                    issuer
                        .settings
                        .identity_from_claims(claims, lifetime.expires_at)
                });
                let advice = "have the issuer add it (in Keycloak, ask for a client scope with an audience mapper)";
                (
                    &issuer.keys,
                    &issuer.settings.audiences,
                    advice,
                    claimed_identity,
                )
            }
            (Some(Err(refusal)), None) => return Err(refusal),
            (None, None) => return refuse(self.unknown_issuer_message(iss)),
        };
        Ok(ClaimedSource {
            keys,
            audiences,
            advice,
            claimed_identity,
        })
    }

    fn unknown_issuer_message(&self, iss: Option<&str>) -> String {
        let Some(iss) = iss else {
            return "the token has no iss claim, and its sub is not a SPIFFE ID".into();
        };
        // Suggest a configured issuer that differs only in scheme, host or trailing slash, which is
        // the usual mistake.
        let issuer_path = |issuer: &str| {
            let rest = issuer.split_once("://").map_or(issuer, |(_, rest)| rest);
            let rest = rest.trim_end_matches('/');
            rest.split_once('/')
                .map_or(rest, |(_, path)| path)
                .to_ascii_lowercase()
        };
        let advice = match self
            .issuer_index
            .keys()
            .filter(|configured| issuer_path(configured) == issuer_path(iss))
            .min()
        {
            Some(similar) => format!(
                "it must match {} exactly, or be listed in that source's issuer_aliases",
                quoted(similar)
            ),
            None => "add it to the configuration as [[oidc]]".into(),
        };
        format!(
            "the token's issuer {} is not trusted here; {advice}",
            quoted(iss)
        )
    }
}

impl VerifiedToken {
    fn identity_unless(
        &self,
        refusal: Option<&IdentityError>,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        refusal
            .cloned()
            .map_or_else(|| Ok(self.identity.clone()), Err)
    }
}

impl Default for VerifiedTokenCache {
    fn default() -> Self {
        Self(Cache::with_weighter(
            CACHE_BYTES as usize / 1024,
            CACHE_BYTES,
            TokenLengthWeighter,
        ))
    }
}

/// Verifies the token's signature, reloading the keys if needed, and returns the key that made it.
pub(super) async fn verify_signature(
    keys: &Arc<KeyCache>,
    token: &Jws<'_>,
) -> Result<VerificationKey, IdentityError> {
    // The error is `true` if the set has a key for the token's `kid`, so the signature is wrong,
    // and `false` if the `kid` is unknown.
    let find = |set: &TrustedKeys| {
        set.find_signer(token)
            .cloned()
            .ok_or_else(|| set.keys_matching_kid(token).next().is_some())
    };
    let source = keys.source_id();
    let checked = match keys.check_with_reload(find, |_| true).await {
        // The source is unreachable, but the key with this `kid` is cached: the signature is wrong.
        Err(_)
            if token.header.kid.is_some()
                && keys.current().is_some_and(|set| find(&set) == Err(true)) =>
        {
            Err(true)
        }
        checked => checked?,
    };
    checked.or_else(|kid_is_known| match &token.header.kid {
        Some(kid) if !kid_is_known => refuse(format!(
            "the token is signed with the key {}, which {source} does not publish; get a fresh token",
            quoted(kid)
        )),
        _ => refuse(format!(
            "the token's signature does not match the keys of {source}; it was altered, or signed by someone else"
        )),
    })
}

impl Weighter<Sha256, Arc<VerifiedToken>> for TokenLengthWeighter {
    fn weight(&self, _: &Sha256, verified: &Arc<VerifiedToken>) -> u64 {
        (verified.token_bytes + size_of::<VerifiedIdentity>() + size_of::<VerifiedToken>()) as u64
    }
}
