//! Where a source's keys come from, and one attempt to load them.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use url::Url;

use super::fetch::{self, MAX_DOCUMENT_BYTES, TOO_LARGE};
use super::key_set::KeySet;
use super::spiffe_endpoint::Endpoint;
use super::{BundleLocation, Fetch, KeyLocation, OidcIssuer, TrustDomain, quoted, workload_api};
use crate::text;

pub enum Origin {
    File(PathBuf),
    Url(Url, Fetch),
    Discovery(Url, Box<OidcIssuer>),
    SpiffeEndpoint(Box<Endpoint>),
    WorkloadApi(String, spiffe::TrustDomain),
}

/// All that is read of a discovery document: workload issuers publish little more.
#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    jwks_uri: String,
}

impl Origin {
    pub fn of_issuer(issuer: &OidcIssuer) -> Result<Self, String> {
        issuer.fetch.check()?;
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

    pub fn of_trust_domain(domain: &TrustDomain) -> Result<Self, String> {
        let name = domain.parsed_name()?;
        domain.fetch.check()?;
        Ok(match &domain.bundle {
            BundleLocation::File(path) => Self::File(path.clone()),
            BundleLocation::Url(url) => Self::Url(fetch::parse_url(url)?, domain.fetch.clone()),
            BundleLocation::SpiffeEndpoint(settings) => Self::SpiffeEndpoint(Box::new(
                Endpoint::new(&domain.name, settings, &domain.fetch)?,
            )),
            BundleLocation::WorkloadApi(address) => Self::WorkloadApi(address.clone(), name),
        })
    }

    /// The keys that must be there at start-up; nothing is asked of the network.
    pub fn load_at_start(&self) -> Result<Option<KeySet>, String> {
        match self {
            Self::File(path) => read_file(path).map(Some),
            _ => Ok(None),
        }
    }

    /// Whether loading is cheap enough to do every second or two.
    pub fn is_local(&self) -> bool {
        matches!(self, Self::File(_))
    }

    pub async fn load(&self, latest: Option<Arc<KeySet>>) -> Result<KeySet, String> {
        match self {
            Self::File(path) => {
                let path = path.clone();
                fetch::blocking(move || read_file(&path)).await
            }
            Self::Url(url, fetch) => download(url, fetch).await,
            Self::SpiffeEndpoint(endpoint) => endpoint.load(latest).await,
            Self::WorkloadApi(address, domain) => workload_api::load(address, domain).await,
            Self::Discovery(url, issuer) => {
                download(&discover(url, issuer).await?, &issuer.fetch).await
            }
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url, _) | Self::Discovery(url, _) => url.fmt(f),
            Self::SpiffeEndpoint(endpoint) => endpoint.url.fmt(f),
            Self::WorkloadApi(address, _) => write!(f, "the Workload API at {address}"),
        }
    }
}

pub fn read_file(path: &Path) -> Result<KeySet, String> {
    KeySet::parse(&read_bytes(path)?).map_err(|why| format!("{} {why}", path.display()))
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

async fn download(url: &Url, fetch: &Fetch) -> Result<KeySet, String> {
    KeySet::parse(&fetch.get(url, None).await?).map_err(|why| format!("{url} {why}"))
}

async fn discover(url: &Url, issuer: &OidcIssuer) -> Result<Url, String> {
    let document = issuer.fetch.get(url, None).await?;
    let metadata: Metadata = serde_json::from_str(&text::decode(&document)).map_err(|_| {
        format!("{url} is not a discovery document with issuer and jwks_uri; check issuer, or set jwks_url")
    })?;
    // OpenID Connect Discovery 1.0 section 4.3.
    if !issuer.spellings().any(|known| *known == metadata.issuer) {
        return Err(format!(
            "{url} names its issuer {}, not {}; set issuer to exactly what its tokens carry, \
             and jwks_url if it is reached under another name",
            quoted(&metadata.issuer),
            quoted(&issuer.issuer),
        ));
    }
    fetch::follow(url, &metadata.jwks_uri)
}
