//! `[[attestors]]`, and where principals may keep their agents' key sets.

use std::path::Path;

use serde::Deserialize;

use super::{Invalid, Secret, check_word};
use crate::authority::registry::{Attestor, RegistrySettings};
use crate::crypto::{KeyType, PublicKey};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AttestorTable {
    id: String,
    public_key: Option<String>,
    public_key_file: Option<String>,
    public_key_env: Option<String>,
}

pub fn build(
    attestors: Vec<AttestorTable>,
    key_set_urls: &[String],
    directory: &Path,
) -> Result<RegistrySettings, Invalid> {
    let mut settings = RegistrySettings::default();
    for (n, table) in attestors.into_iter().enumerate() {
        let at = |invalid: Invalid| invalid.under(format!("attestors[{n}]"));
        if settings.attestors.iter().any(|other| other.id == table.id) {
            return Err(at(Invalid::new("id", "another attestor has this id")));
        }
        settings
            .attestors
            .push(table.resolve(directory).map_err(at)?);
    }
    for url in key_set_urls {
        let prefix = crate::identity::parse_url(url)
            .ok()
            .filter(|prefix| prefix.path().ends_with('/'));
        let invalid = || {
            Invalid::new(
                "agent_key_set_urls",
                "each must be an http(s) URL that ends in /",
            )
        };
        settings.key_set_prefixes.push(prefix.ok_or_else(invalid)?);
    }
    Ok(settings)
}

impl AttestorTable {
    fn resolve(self, directory: &Path) -> Result<Attestor, Invalid> {
        check_word("id", &self.id)?;
        let pem = Secret {
            key: "public_key",
            value: self.public_key,
            file: self.public_key_file,
            env: self.public_key_env,
        };
        let key = PublicKey::from_pem(&pem.required(directory)?)
            .map_err(|error| Invalid::new("public_key", error))?;
        if !matches!(key.key_type(), KeyType::P256 | KeyType::Ed25519) {
            return Err(Invalid::new("public_key", "must be P-256 or Ed25519"));
        }
        Ok(Attestor { id: self.id, key })
    }
}
