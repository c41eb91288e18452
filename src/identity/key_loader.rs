//! Loads a source's keys from a file, a URL, OIDC discovery or SPIFFE. Caching and retries are in
//! `key_cache`.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use url::Url;

use super::fetch::{self, MAX_DOCUMENT_BYTES, TOO_LARGE};
use super::key_set::TrustedKeys;
use super::spiffe_endpoint::SpiffeEndpointClient;
use super::{
    BundleLocation, FetchOptions, KeyLocation, OidcIssuer, TrustDomain, quoted, workload_api,
};
use crate::text;

pub enum KeyLoader {
    File(PathBuf),
    Url(Url, FetchOptions),
    Discovery(Url, Box<OidcIssuer>),
    SpiffeEndpoint(Box<SpiffeEndpointClient>),
    WorkloadApi(String, spiffe::TrustDomain),
}

/// The only members read from a discovery document. Workload issuers publish little more.
#[derive(Deserialize)]
struct DiscoveryDocument {
    issuer: String,
    jwks_uri: String,
}

impl KeyLoader {
    pub fn for_issuer(issuer: &OidcIssuer) -> Result<Self, String> {
        issuer.fetch.check_files()?;
        Ok(match &issuer.keys {
            KeyLocation::File(path) => Self::File(path.clone()),
            KeyLocation::Url(url) => Self::Url(fetch::parse_url(url)?, issuer.fetch.clone()),
            KeyLocation::Discovery => {
                fetch::parse_url(&issuer.issuer)
                    .map_err(|why| format!("{why}, so set jwks_url or jwks_file"))?;
                let base = issuer.issuer.trim_end_matches('/');
                let url = fetch::parse_url(&format!("{base}/.well-known/openid-configuration"))?;
                Self::Discovery(url, Box::new(issuer.clone()))
            }
        })
    }

    pub fn for_trust_domain(domain: &TrustDomain) -> Result<Self, String> {
        let name = domain.parsed_name()?;
        domain.fetch.check_files()?;
        Ok(match &domain.bundle {
            BundleLocation::File(path) => Self::File(path.clone()),
            BundleLocation::Url(url) => Self::Url(fetch::parse_url(url)?, domain.fetch.clone()),
            BundleLocation::SpiffeEndpoint(settings) => Self::SpiffeEndpoint(Box::new(
                SpiffeEndpointClient::new(&domain.name, settings, &domain.fetch)?,
            )),
            BundleLocation::WorkloadApi(address) => Self::WorkloadApi(address.clone(), name),
        })
    }

    /// Loads a key file, which must exist at start-up. Returns `None` for keys that come from the
    /// network.
    pub fn load_at_start(&self) -> Result<Option<TrustedKeys>, String> {
        match self {
            Self::File(path) => read_file(path).map(Some),
            _ => Ok(None),
        }
    }

    /// Whether loading is cheap enough to do every second or two.
    pub fn is_local(&self) -> bool {
        matches!(self, Self::File(_))
    }

    /// `latest` is the previous key set, which authenticates an `https_spiffe` endpoint.
    pub async fn load(&self, latest: Option<Arc<TrustedKeys>>) -> Result<TrustedKeys, String> {
        match self {
            Self::File(path) => {
                let path = path.clone();
                fetch::run_blocking(move || read_file(&path)).await
            }
            Self::Url(url, fetch) => fetch_key_set(url, fetch).await,
            Self::SpiffeEndpoint(endpoint) => endpoint.load(latest).await,
            Self::WorkloadApi(address, domain) => workload_api::load(address, domain).await,
            Self::Discovery(url, issuer) => {
                fetch_key_set(&discover_jwks_uri(url, issuer).await?, &issuer.fetch).await
            }
        }
    }
}

impl fmt::Display for KeyLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url, _) | Self::Discovery(url, _) => url.fmt(f),
            Self::SpiffeEndpoint(endpoint) => endpoint.url.fmt(f),
            Self::WorkloadApi(address, _) => write!(f, "the Workload API at {address}"),
        }
    }
}

pub fn read_file(path: &Path) -> Result<TrustedKeys, String> {
    TrustedKeys::parse(&read_bytes(path)?).map_err(|why| format!("{} {why}", path.display()))
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            file.take(MAX_DOCUMENT_BYTES as u64 + 1)
                .read_to_end(&mut bytes)
        })
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() > MAX_DOCUMENT_BYTES {
        return Err(format!("{} {TOO_LARGE}", path.display()));
    }
    Ok(bytes)
}

async fn fetch_key_set(url: &Url, fetch: &FetchOptions) -> Result<TrustedKeys, String> {
    TrustedKeys::parse(&fetch.get(url, None).await?).map_err(|why| format!("{url} {why}"))
}

async fn discover_jwks_uri(url: &Url, issuer: &OidcIssuer) -> Result<Url, String> {
    let document = issuer.fetch.get(url, None).await?;
    let metadata: DiscoveryDocument = serde_json::from_str(&text::decode(&document)).map_err(|_| {
        format!("{url} is not a discovery document with issuer and jwks_uri; check issuer, or set jwks_url")
    })?;
    // The issuer must match (OpenID Connect Discovery 1.0 section 4.3).
    if !issuer
        .accepted_issuers()
        .any(|known| *known == metadata.issuer)
    {
        return Err(format!(
            "{url} names its issuer {}, not {}; set issuer to exactly what its tokens carry, \
             and jwks_url if it is reached under another name",
            quoted(&metadata.issuer),
            quoted(&issuer.issuer),
        ));
    }
    fetch::resolve_link(url, &metadata.jwks_uri)
}
