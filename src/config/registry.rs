//! `[[attestors]]`, and `agent_key_set_urls`: the URL prefixes under which principals may host
//! their agents' key sets.

use std::path::Path;

use serde::Deserialize;

use super::{InvalidSetting, SecretSetting, check_identifier};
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
) -> Result<RegistrySettings, InvalidSetting> {
    let mut settings = RegistrySettings::default();
    for (n, table) in attestors.into_iter().enumerate() {
        let in_entry = |invalid: InvalidSetting| invalid.in_table(format!("attestors[{n}]"));
        if settings.attestors.iter().any(|other| other.id == table.id) {
            return Err(in_entry(InvalidSetting::new(
                "id",
                "another attestor has this id",
            )));
        }
        settings
            .attestors
            .push(table.resolve(directory).map_err(in_entry)?);
    }
    for url in key_set_urls {
        let prefix = crate::identity::parse_url(url)
            .ok()
            .filter(|prefix| prefix.path().ends_with('/'));
        let invalid = || {
            InvalidSetting::new(
                "agent_key_set_urls",
                "each must be an http(s) URL that ends in /",
            )
        };
        settings.key_set_prefixes.push(prefix.ok_or_else(invalid)?);
    }
    Ok(settings)
}

impl AttestorTable {
    fn resolve(self, directory: &Path) -> Result<Attestor, InvalidSetting> {
        check_identifier("id", &self.id)?;
        let pem = SecretSetting {
            key: "public_key",
            value: self.public_key,
            file: self.public_key_file,
            env: self.public_key_env,
        };
        let key = PublicKey::from_pem(&pem.required(directory)?)
            .map_err(|error| InvalidSetting::new("public_key", error))?;
        if !matches!(key.key_type(), KeyType::P256 | KeyType::Ed25519) {
            return Err(InvalidSetting::new(
                "public_key",
                "must be P-256 or Ed25519",
            ));
        }
        Ok(Attestor { id: self.id, key })
    }
}
