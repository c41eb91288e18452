//! The configured sources of identities, each with its keys.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Map, Value};

use super::agent_assertion::AgentKeySets;
use super::claims::Claims;
use super::key_cache::KeyCache;
use super::origin::Origin;
use super::tokens::TokenCache;
use super::{ClientCa, IdentityError, OidcIssuer, TrustDomain, VerifiedIdentity, quoted, refuse};
use crate::clock::{Clock, MINUTE_MS, SECOND_MS, Time};

const TICK: Duration = Duration::from_secs(1);

pub struct Verifier {
    pub(super) issuers: Vec<Source<OidcIssuer>>,
    /// Each `iss`, and its place in `issuers`.
    pub(super) spellings: HashMap<String, usize>,
    domains: Vec<Source<TrustDomain>>,
    pub(super) authorities: Vec<Source<ClientCa>>,
    pub(super) verified: TokenCache,
    pub(super) agent_key_sets: AgentKeySets,
    pub(super) leeway_ms: i64,
    pub(super) clock: Clock,
}

pub(super) struct Source<Settings> {
    pub settings: Settings,
    pub keys: Arc<KeyCache>,
    pub intermediates: Option<Arc<KeyCache>>,
}

impl Verifier {
    /// Reads key files, and asks nothing of the network.
    pub fn new(
        oidc: Vec<OidcIssuer>,
        spiffe: Vec<TrustDomain>,
        leeway_seconds: u32,
        clock: Clock,
    ) -> Result<Self, String> {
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
            let keys = KeyCache::new(settings.source(), Origin::of_issuer(&settings), &clock)?;
            issuers.push(Source {
                settings,
                keys,
                intermediates: None,
            });
        }
        for settings in spiffe {
            let source = settings.source();
            let intermediates = settings.intermediates_file.clone().map(|path| {
                KeyCache::new(
                    format!("{source} intermediates"),
                    Ok(Origin::File(path)),
                    &clock,
                )
            });
            domains.push(Source {
                keys: KeyCache::new(source, Origin::of_trust_domain(&settings), &clock)?,
                intermediates: intermediates.transpose()?,
                settings,
            });
        }
        Self {
            issuers,
            spellings,
            domains,
            authorities: Vec::new(),
            agent_key_sets: AgentKeySets::new(),
            verified: TokenCache::default(),
            leeway_ms: i64::from(leeway_seconds) * SECOND_MS,
            clock,
        }
        .without_twins()
    }

    /// Adds CAs whose ordinary client certificates name agents.
    pub fn with_client_cas(mut self, cas: Vec<ClientCa>) -> Result<Self, String> {
        for settings in cas {
            let origin = Ok(Origin::File(settings.ca_file.clone()));
            let keys = KeyCache::new(format!("x509:{}", settings.name), origin, &self.clock)?;
            self.authorities.push(Source {
                settings,
                keys,
                intermediates: None,
            });
        }
        self.without_twins()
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

        let (mut identity, not_an_agent) = issuer.identity(&claims, now.plus_ms(5 * MINUTE_MS))?;
        not_an_agent.map_or(Ok(()), Err)?;
        identity.issued_at = Some(now);
        identity.roles.get_or_insert(roles);
        Ok(identity)
    }

    /// Loads every source's keys now: what was found, or what is wrong and how to mend it.
    pub async fn check(&self) -> Vec<(String, Result<String, String>)> {
        let reports = self.key_caches().cloned().map(|keys| async move {
            let of_issuer = self
                .issuers
                .iter()
                .any(|issuer| Arc::ptr_eq(&issuer.keys, &keys));
            let report = keys.report().await.and_then(|found| {
                if of_issuer && keys.held().is_some_and(|set| set.signing.is_empty()) {
                    return Err(format!(
                        "{found}, but no signing key; give a JWK Set or a PEM public key"
                    ));
                }
                Ok(found)
            });
            (keys.source().to_owned(), report)
        });
        join_all(reports.collect::<Vec<_>>()).await
    }

    pub(super) fn key_caches(&self) -> impl Iterator<Item = &Arc<KeyCache>> {
        let issuers = self.issuers.iter().map(|source| &source.keys);
        issuers
            .chain(self.domains.iter().map(|source| &source.keys))
            .chain(self.domains.iter().flat_map(|source| &source.intermediates))
            .chain(self.authorities.iter().map(|source| &source.keys))
    }

    fn without_twins(self) -> Result<Self, String> {
        let mut seen = HashSet::new();
        let mut names = self.key_caches().map(|keys| keys.source().to_owned());
        let twin = names.find(|name| !seen.insert(name.clone()));
        drop(names);
        twin.map_or(Ok(self), |name| Err(format!("{name} is configured twice")))
    }

    pub(super) fn domain(&self, name: &str) -> Result<&Source<TrustDomain>, IdentityError> {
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
}
