//! The configuration of each kind of identity source.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;

/// Options for fetching keys from a server. Both files are read again for every fetch.
#[derive(Clone, Debug, Default)]
pub struct FetchOptions {
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A bearer token to send, such as a Kubernetes service account's.
    pub token_file: Option<PathBuf>,
}

/// Where an OIDC issuer's signing keys are loaded from.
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
    pub fetch: FetchOptions,
    pub agent_claim: String,
    pub roles_claim: String,
    pub principal_claim: Option<String>,
    /// Required claims, as JSON Pointer and expected value. If either side is an array, one
    /// matching item is enough.
    pub require: Vec<(String, Value)>,
}

/// Where a SPIFFE trust domain's bundle is loaded from.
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
    /// The initial bundle of the server's trust domain, used to authenticate the server.
    pub bootstrap_file: PathBuf,
    /// The directory in which the latest bundle is saved for the next start.
    pub save_dir: PathBuf,
}

/// A SPIFFE trust domain whose SVIDs are accepted.
#[derive(Clone, Debug)]
pub struct TrustDomain {
    pub name: String,
    pub audiences: Vec<String>,
    pub bundle: BundleLocation,
    pub fetch: FetchOptions,
    /// Intermediate CAs, for proxies that forward only the leaf. They are not trust anchors.
    pub intermediates_file: Option<PathBuf>,
}

/// A CA that issues client certificates other than X.509-SVIDs.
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
    /// The `iss` values accepted for this issuer: its name and its aliases. They are compared
    /// exactly.
    pub(super) fn accepted_issuers(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.issuer).chain(&self.issuer_aliases)
    }
}
