//! `[console]`: the operator console, and its OIDC login.

use std::path::Path;

use serde::Deserialize;

use super::{
    InvalidSetting, SecretSetting, check_identifier, json_pointer, optional_readable_file,
    value_in_range,
};
use crate::authority::logins::ConsoleSettings;
use crate::identity::{FetchOptions, OidcLogin, parse_url};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConsoleTable {
    enabled: Option<bool>,
    session_hours: Option<u32>,
    oidc: Option<LoginTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LoginTable {
    issuer: String,
    discovery_url: Option<String>,
    ca_file: Option<String>,
    client_id: String,
    client_secret: Option<String>,
    client_secret_file: Option<String>,
    client_secret_env: Option<String>,
    scopes: Option<Vec<String>>,
    role: Option<String>,
    roles_claim: Option<String>,
    id_claim: Option<String>,
}

impl ConsoleTable {
    pub fn build(
        self,
        our_issuer: &str,
        directory: &Path,
    ) -> Result<ConsoleSettings, InvalidSetting> {
        let session_hours =
            value_in_range("console.session_hours", self.session_hours, 8, 1..=720)?;
        let oidc = self
            .oidc
            .map(|table| table.build(our_issuer, directory))
            .transpose();
        Ok(ConsoleSettings {
            enabled: self.enabled.unwrap_or(true),
            session_hours,
            oidc: oidc.map_err(|invalid| invalid.in_table("console.oidc"))?,
            login_links: false,
        })
    }
}

impl LoginTable {
    fn build(self, our_issuer: &str, directory: &Path) -> Result<OidcLogin, InvalidSetting> {
        let url = |key, base: &str, path| {
            let base = base.trim_end_matches('/');
            parse_url(&format!("{base}{path}")).map_err(|problem| InvalidSetting::new(key, problem))
        };
        let pointer = |key, given: Option<String>, default: &str| {
            json_pointer(key, given.unwrap_or_else(|| default.to_owned()))
        };
        let role = self.role.unwrap_or_else(|| "attp-operator".into());
        check_identifier("role", &role)?;
        check_identifier("client_id", &self.client_id)?;
        let default_discovery_url =
            url("issuer", &self.issuer, "/.well-known/openid-configuration")?;
        let given_discovery_url = self.discovery_url.map(|it| parse_url(&it)).transpose();
        let secret = SecretSetting {
            key: "client_secret",
            value: self.client_secret,
            file: self.client_secret_file,
            env: self.client_secret_env,
        };
        Ok(OidcLogin {
            discovery_url: given_discovery_url
                .map_err(|problem| InvalidSetting::new("discovery_url", problem))?
                .unwrap_or(default_discovery_url),
            issuer: self.issuer,
            fetch: FetchOptions {
                ca_file: optional_readable_file(directory, "ca_file", self.ca_file)?,
                token_file: None,
            },
            client_id: self.client_id,
            client_secret: secret.optional(directory)?,
            redirect_url: url("issuer", our_issuer, "/console/callback")?,
            scopes: self.scopes.unwrap_or_else(|| vec!["profile".into()]),
            role,
            roles_claim: pointer("roles_claim", self.roles_claim, "/realm_access/roles")?,
            id_claim: pointer("id_claim", self.id_claim, "/preferred_username")?,
            metadata: Default::default(),
        })
    }
}
