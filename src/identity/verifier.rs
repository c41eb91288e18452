//! Finds the source of a token and checks the token against that source's keys and rules.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde_json::{Map, Value};

use super::claims::{Claims, Lifetime, check_audience, fingerprint};
use super::key_cache::KeyCache;
use super::key_set::{KeySet, SigningKey};
use super::origin::Origin;
use super::{IdentityError, OidcIssuer, TrustDomain, VerifiedIdentity, oidc, quoted, refuse, svid};
use crate::clock::{Clock, MINUTE_MS, SECOND_MS, Time};
use crate::crypto::jws::Jws;
use crate::crypto::{Sha256, sha256};

/// The cache of verified tokens is bounded by their total length.
const CACHE_BYTES: u64 = 32 * 1024 * 1024;
const TICK: Duration = Duration::from_secs(1);

pub struct Verifier {
    issuers: Vec<Source<OidcIssuer>>,
    /// Each `iss`, and its place in `issuers`.
    spellings: HashMap<String, usize>,
    domains: Vec<Source<TrustDomain>>,
    verified: Cache<Sha256, Arc<Verified>, ByTokenLength>,
    leeway_ms: i64,
    clock: Clock,
}

struct Source<Settings> {
    settings: Settings,
    keys: Arc<KeyCache>,
}

/// What stays true of a token, and what is needed to check the rest on each use.
struct Verified {
    identity: Arc<VerifiedIdentity>,
    lifetime: Lifetime,
    /// Why the token is not meant for this authority, if it is not.
    wrong_audience: Option<String>,
    keys: Arc<KeyCache>,
    signer: SigningKey,
    token_bytes: usize,
}

#[derive(Clone)]
struct ByTokenLength;

impl Verifier {
    /// Reads key files, and asks nothing of the network.
    pub fn new(
        oidc: Vec<OidcIssuer>,
        spiffe: Vec<TrustDomain>,
        leeway_seconds: u32,
        clock: Clock,
    ) -> Result<Self, String> {
        let mut names = HashSet::new();
        let mut keys = |source: String, origin: Result<Origin, String>| {
            if !names.insert(source.clone()) {
                return Err(format!("{source} is configured twice"));
            }
            origin
                .and_then(|origin| KeyCache::new(source.clone(), origin, clock.clone()))
                .map_err(|why| format!("{source}: {why}"))
        };
        let (mut issuers, mut spellings, mut domains) = (Vec::new(), HashMap::new(), Vec::new());
        for (place, settings) in oidc.into_iter().enumerate() {
            for spelling in settings.spellings() {
                if *spellings.entry(spelling.clone()).or_insert(place) != place {
                    return Err(format!(
                        "two [[oidc]] sources have the issuer {}",
                        quoted(spelling)
                    ));
                }
            }
            let keys = keys(settings.source(), Origin::of_issuer(&settings))?;
            issuers.push(Source { settings, keys });
        }
        for settings in spiffe {
            let origin = settings
                .check_name()
                .and_then(|()| Origin::of_trust_domain(&settings));
            let keys = keys(settings.source(), origin)?;
            domains.push(Source { settings, keys });
        }
        Ok(Self {
            issuers,
            spellings,
            domains,
            verified: Cache::with_weighter(CACHE_BYTES as usize / 1024, CACHE_BYTES, ByTokenLength),
            leeway_ms: i64::from(leeway_seconds) * SECOND_MS,
            clock,
        })
    }

    /// Keeps every source's keys fresh in the background, until the verifier is dropped.
    pub fn start(&self) {
        let caches: Vec<_> = self.key_caches().map(Arc::downgrade).collect();
        tokio::spawn(async move {
            while caches.iter().any(|cache| cache.strong_count() > 0) {
                for cache in caches.iter().filter_map(Weak::upgrade) {
                    cache.refresh_if_due();
                }
                tokio::time::sleep(TICK).await;
            }
        });
    }

    /// Checks an OIDC token or a JWT-SVID that must be meant for this authority.
    pub async fn verify(&self, token: &str) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        let verified = self.verified(token).await?;
        match &verified.wrong_audience {
            Some(why) => refuse(why),
            None => Ok(verified.identity.clone()),
        }
    }

    /// Leaves it to the caller to judge `audiences`.
    pub async fn verify_for_any_audience(
        &self,
        token: &str,
    ) -> Result<Arc<VerifiedIdentity>, IdentityError> {
        Ok(self.verified(token).await?.identity.clone())
    }

    /// The identity that a token with these claims would have, on the word of a client that speaks
    /// for the issuer. `roles` count unless `claims` has the issuer's `roles_claim`.
    pub fn vouched(
        &self,
        source_name: &str,
        subject: &str,
        name: Option<&str>,
        roles: Vec<String>,
        claims: Option<&Value>,
    ) -> Result<VerifiedIdentity, IdentityError> {
        let mut issuers = self.issuers.iter().map(|source| &source.settings);
        let Some(issuer) = issuers.find(|issuer| issuer.name == source_name) else {
            return refuse(format!(
                "no [[oidc]] source is named {}",
                quoted(source_name)
            ));
        };
        let mut members = match claims {
            None | Some(Value::Null) => Map::new(),
            Some(Value::Object(members)) => members.clone(),
            Some(_) => return refuse("claims must be a JSON object"),
        };
        members.insert("sub".into(), subject.into());
        members
            .entry("iss")
            .or_insert_with(|| issuer.issuer.as_str().into());
        if let Some(name) = name {
            members
                .entry("preferred_username")
                .or_insert_with(|| name.into());
        }
        let claims = Claims(members.into());
        // In whole seconds, so that the token being issued does not look older than this call.
        let now = Time::from_seconds(self.clock.now().seconds());
        let hash = sha256(claims.0.to_string());
        let mut identity = issuer.identity(&claims, Some(now), now.plus_ms(5 * MINUTE_MS), hash)?;
        identity.roles.get_or_insert(roles);
        Ok(identity)
    }

    /// Loads every source's keys now: what was found, or what is wrong and how to mend it.
    pub async fn check(&self) -> Vec<(String, Result<String, String>)> {
        let reports = self
            .key_caches()
            .cloned()
            .map(|keys| async move { (keys.source().to_owned(), keys.report().await) });
        join_all(reports.collect::<Vec<_>>()).await
    }

    pub(super) fn key_caches(&self) -> impl Iterator<Item = &Arc<KeyCache>> {
        let issuers = self.issuers.iter().map(|source| &source.keys);
        issuers.chain(self.domains.iter().map(|source| &source.keys))
    }

    async fn verified(&self, token: &str) -> Result<Arc<Verified>, IdentityError> {
        // A token that was read from a file often keeps its line end.
        let token = token.trim_ascii();
        let (hash, now) = (sha256(token), self.clock.now());
        let known = self.verified.get(&hash).filter(|known| {
            known
                .keys
                .current(now)
                .is_some_and(|set| set.signing.contains(&known.signer))
        });
        if let Some(known) = known {
            return known.lifetime.check(now, self.leeway_ms).map(|()| known);
        }
        // Boxed, so that the callers' futures stay small on the common path above.
        let fresh = Arc::new(Box::pin(self.verify_afresh(token)).await?);
        fresh.lifetime.check(self.clock.now(), self.leeway_ms)?;
        self.verified.insert(hash, fresh.clone());
        Ok(fresh)
    }

    async fn verify_afresh(&self, token: &str) -> Result<Verified, IdentityError> {
        let (jws, claims) = Claims::parse("the token", token)?;
        let issuer = claims.text("iss").and_then(|iss| self.spellings.get(iss));
        let issuer = issuer.and_then(|place| self.issuers.get(*place));
        let svid = claims
            .text("sub")
            .filter(|sub| svid::has_scheme(sub))
            .map(|sub| {
                let id = svid::parse_id(sub)?;
                self.domain(id.trust_domain_name())
                    .map(|domain| (id, domain))
            });
        let lifetime = claims.lifetime();
        let (identity, wrong_audience, keys, signer) = match (svid, issuer) {
            (Some(Ok((id, Source { settings, keys }))), _) => {
                svid::check_header(&jws)?;
                let signer = signer(keys, &jws).await?;
                let Lifetime {
                    issued_at,
                    expires_at,
                    ..
                } = lifetime.clone()?;
                let identity = VerifiedIdentity {
                    issuer: claims.text("iss").map(str::to_owned),
                    audiences: claims.audiences(),
                    ..settings.identity(&id, issued_at, expires_at, fingerprint(token))
                };
                let wrong = check_audience(&identity.audiences, &settings.audiences).err();
                let advice = "; fetch the JWT-SVID for that audience";
                (identity, wrong.map(|why| why + advice), keys, signer)
            }
            (_, Some(Source { settings, keys })) => {
                oidc::check_purpose(&jws, &claims)?;
                let signer = signer(keys, &jws).await?;
                let Lifetime {
                    issued_at,
                    expires_at,
                    ..
                } = lifetime.clone()?;
                let identity =
                    settings.identity(&claims, issued_at, expires_at, fingerprint(token))?;
                let wrong = check_audience(&identity.audiences, &settings.audiences).err();
                let advice =
                    "; have the issuer add it (in Keycloak, give the client an audience mapper)";
                (identity, wrong.map(|why| why + advice), keys, signer)
            }
            (Some(Err(refusal)), None) => return Err(refusal),
            (None, None) => return refuse(self.unknown_issuer(claims.text("iss"))),
        };
        Ok(Verified {
            identity: Arc::new(identity),
            lifetime: lifetime?,
            wrong_audience,
            keys: keys.clone(),
            signer,
            token_bytes: token.len(),
        })
    }

    fn domain(&self, name: &str) -> Result<&Source<TrustDomain>, IdentityError> {
        match self
            .domains
            .iter()
            .find(|domain| domain.settings.name == name)
        {
            Some(domain) => Ok(domain),
            None => refuse(format!(
                "the trust domain {} is not trusted here; add it to the configuration as [[spiffe]]",
                quoted(name)
            )),
        }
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

async fn signer(keys: &Arc<KeyCache>, token: &Jws<'_>) -> Result<SigningKey, IdentityError> {
    // A miss says whether the set has a key of that name, which then did not sign the token.
    let find = |set: &KeySet| {
        set.signer_of(token)
            .cloned()
            .ok_or_else(|| set.named_by(token).next().is_some())
    };
    let source = keys.source();
    keys.check(find, |_| true).await?.or_else(|named| match &token.header.kid {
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
