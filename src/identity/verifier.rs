//! [`IdentityVerifier`]: the configured identity sources, each with its key cache.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Map, Value};

use super::agent_assertion::AgentKeySets;
use super::claims::JwtClaims;
use super::key_cache::KeyCache;
use super::key_loader::KeyLoader;
use super::tokens::VerifiedTokenCache;
use super::{ClientCa, IdentityError, OidcIssuer, TrustDomain, VerifiedIdentity, quoted, refuse};
use crate::clock::{Clock, MINUTE_MS, SECOND_MS, Time};

/// How often the background task looks for keys that are due for a refresh.
const REFRESH_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Verifies credentials against the configured sources. The methods for each kind of credential are
/// in `tokens`, `certificates` and `agent_assertion`.
pub struct IdentityVerifier {
    pub(super) issuers: Vec<SourceWithKeys<OidcIssuer>>,
    /// Maps each accepted `iss` to its index in `issuers`.
    pub(super) issuer_index: HashMap<String, usize>,
    trust_domains: Vec<SourceWithKeys<TrustDomain>>,
    pub(super) client_cas: Vec<SourceWithKeys<ClientCa>>,
    pub(super) token_cache: VerifiedTokenCache,
    pub(super) agent_key_sets: AgentKeySets,
    pub(super) leeway_ms: i64,
    pub(super) clock: Clock,
}

/// One OIDC issuer, SPIFFE trust domain or client CA, with its keys.
pub(super) struct SourceWithKeys<Settings> {
    pub settings: Settings,
    pub keys: Arc<KeyCache>,
    pub intermediates: Option<Arc<KeyCache>>,
}

impl IdentityVerifier {
    /// Reads key files, but makes no network request.
    pub fn new(
        oidc: Vec<OidcIssuer>,
        spiffe: Vec<TrustDomain>,
        leeway_seconds: u32,
        clock: Clock,
    ) -> Result<Self, String> {
        let (mut issuers, mut issuer_index, mut trust_domains) =
            (Vec::new(), HashMap::new(), Vec::new());
        for (index, settings) in oidc.into_iter().enumerate() {
            for iss in settings.accepted_issuers() {
                if *issuer_index.entry(iss.clone()).or_insert(index) != index {
                    return Err(format!(
                        "two [[oidc]] sources have the issuer {}",
                        quoted(iss)
                    ));
                }
            }
            let keys = KeyCache::new(
                settings.source_id(),
                KeyLoader::for_issuer(&settings),
                &clock,
            )?;
            issuers.push(SourceWithKeys {
                settings,
                keys,
                intermediates: None,
            });
        }
        for settings in spiffe {
            let source = settings.source_id();
            let intermediates = settings.intermediates_file.clone().map(|path| {
                KeyCache::new(
                    format!("{source} intermediates"),
                    Ok(KeyLoader::File(path)),
                    &clock,
                )
            });
            trust_domains.push(SourceWithKeys {
                keys: KeyCache::new(source, KeyLoader::for_trust_domain(&settings), &clock)?,
                intermediates: intermediates.transpose()?,
                settings,
            });
        }
        Self {
            issuers,
            issuer_index,
            trust_domains,
            client_cas: Vec::new(),
            agent_key_sets: AgentKeySets::new(),
            token_cache: VerifiedTokenCache::default(),
            leeway_ms: i64::from(leeway_seconds) * SECOND_MS,
            clock,
        }
        .reject_duplicate_ids()
    }

    /// Adds CAs whose client certificates identify agents.
    pub fn with_client_cas(mut self, cas: Vec<ClientCa>) -> Result<Self, String> {
        for settings in cas {
            let loader = Ok(KeyLoader::File(settings.ca_file.clone()));
            let keys = KeyCache::new(format!("x509:{}", settings.name), loader, &self.clock)?;
            self.client_cas.push(SourceWithKeys {
                settings,
                keys,
                intermediates: None,
            });
        }
        self.reject_duplicate_ids()
    }

    /// Keeps every source's keys fresh in the background, until the verifier is dropped.
    pub fn start_key_refresh(&self) {
        let caches: Vec<_> = self.key_caches().map(Arc::downgrade).collect();
        tokio::spawn(async move {
            while caches.iter().any(|cache| cache.strong_count() > 0) {
                for cache in caches.iter().filter_map(Weak::upgrade) {
                    cache.refresh_if_due();
                }
                tokio::time::sleep(REFRESH_POLL_INTERVAL).await;
            }
        });
    }

    /// Builds the identity that a token with these claims would have. Nothing is signed: the caller
    /// must have authenticated the issuer's mapper client. `roles` is used unless `claims` contains
    /// the issuer's `roles_claim`.
    pub fn identity_from_mapper(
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
        let claims = JwtClaims(members.into());
        // Truncated to seconds like `iat`, so that the token being issued does not look older than
        // this call.
        let now = Time::from_seconds(self.clock.now().seconds());

        let (mut identity, not_an_agent) =
            issuer.identity_from_claims(&claims, now.plus_ms(5 * MINUTE_MS))?;
        not_an_agent.map_or(Ok(()), Err)?;
        identity.issued_at = Some(now);
        identity.roles.get_or_insert(roles);
        Ok(identity)
    }

    /// Loads every source's keys now. Returns each source's id with a summary of its keys, or with
    /// what is wrong and how to fix it.
    pub async fn check_sources(&self) -> Vec<(String, Result<String, String>)> {
        let reports = self.key_caches().cloned().map(|keys| async move {
            let is_issuer = self
                .issuers
                .iter()
                .any(|issuer| Arc::ptr_eq(&issuer.keys, &keys));
            let report = keys.load_and_describe().await.and_then(|found| {
                if is_issuer
                    && keys
                        .current()
                        .is_some_and(|set| set.signing_keys.is_empty())
                {
                    return Err(format!(
                        "{found}, but no signing key; give a JWK Set or a PEM public key"
                    ));
                }
                Ok(found)
            });
            (keys.source_id().to_owned(), report)
        });
        join_all(reports.collect::<Vec<_>>()).await
    }

    pub(super) fn key_caches(&self) -> impl Iterator<Item = &Arc<KeyCache>> {
        let issuers = self.issuers.iter().map(|source| &source.keys);
        issuers
            .chain(self.trust_domains.iter().map(|source| &source.keys))
            .chain(
                self.trust_domains
                    .iter()
                    .flat_map(|source| &source.intermediates),
            )
            .chain(self.client_cas.iter().map(|source| &source.keys))
    }

    fn reject_duplicate_ids(self) -> Result<Self, String> {
        let mut seen = HashSet::new();
        let mut names = self.key_caches().map(|keys| keys.source_id().to_owned());
        let duplicate = names.find(|name| !seen.insert(name.clone()));
        drop(names);
        duplicate.map_or(Ok(self), |name| Err(format!("{name} is configured twice")))
    }

    pub(super) fn trust_domain(
        &self,
        name: &str,
    ) -> Result<&SourceWithKeys<TrustDomain>, IdentityError> {
        match self
            .trust_domains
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
