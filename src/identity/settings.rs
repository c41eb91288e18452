//! What the operator says about each source of identities.

use std::path::PathBuf;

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
    Url(String),
}

#[derive(Clone, Debug)]
pub struct TrustDomain {
    pub name: String,
    pub audiences: Vec<String>,
    pub bundle: BundleLocation,
    pub fetch: Fetch,
}

impl OidcIssuer {
    /// Every `iss` that means this issuer. Each is compared exactly.
    pub(super) fn spellings(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.issuer).chain(&self.issuer_aliases)
    }
}
