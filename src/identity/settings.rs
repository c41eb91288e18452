//! What the operator says about each source of identities.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;

/// How to reach a server that publishes keys. Both files are read again for every fetch.
#[derive(Clone, Debug, Default)]
pub struct Fetch {
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A bearer token to send, such as a Kubernetes service account's.
    pub token_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub enum KeyLocation {
    Discovery,
    Url(String),
    File(PathBuf),
}

/// An issuer of OAuth access tokens or ID tokens. Claims are named by JSON Pointers.
#[derive(Clone, Debug)]
pub struct OidcIssuer {
    pub name: String,
    pub issuer: String,
    pub issuer_aliases: Vec<String>,
    pub audiences: Vec<String>,
    pub keys: KeyLocation,
    pub fetch: Fetch,
    pub agent_claim: String,
    pub roles_claim: String,
    pub principal_claim: Option<String>,
    /// Each claim must equal its value. An array on either side stands for any of its items.
    pub require: Vec<(String, Value)>,
}

#[derive(Clone, Debug)]
pub enum BundleLocation {
    File(PathBuf),
    /// A bundle endpoint of the `https_web` profile, or a plain key set.
    Url(String),
    SpiffeEndpoint(SpiffeEndpoint),
    /// `unix:///path` or `tcp://ip:port`.
    WorkloadApi(String),
}

/// A bundle endpoint of the `https_spiffe` profile.
#[derive(Clone, Debug)]
pub struct SpiffeEndpoint {
    pub url: String,
    pub server_id: String,
    /// A bundle of the server's trust domain.
    pub bootstrap_file: PathBuf,
    /// The folder in which the latest bundle is kept for the next start.
    pub save_in: PathBuf,
}

#[derive(Clone, Debug)]
pub struct TrustDomain {
    pub name: String,
    pub audiences: Vec<String>,
    pub bundle: BundleLocation,
    pub fetch: Fetch,
    /// For proxies that forward only the leaf. These are not trusted by themselves.
    pub intermediates_file: Option<PathBuf>,
}

/// A CA of ordinary client certificates.
#[derive(Clone, Debug)]
pub struct ClientCa {
    pub name: String,
    pub ca_file: PathBuf,
    pub agent_name: CertificateName,
}

/// Which of a certificate's names is the agent id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CertificateName {
    #[default]
    CommonName,
    Dns,
    Uri,
    Email,
}

impl OidcIssuer {
    /// Every `iss` that means this issuer. Each is compared exactly.
    pub(super) fn spellings(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.issuer).chain(&self.issuer_aliases)
    }
}
