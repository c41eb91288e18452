//! `[console]`.

use std::path::Path;

use serde::Deserialize;

use super::{Invalid, Secret, check_word, readable_file, within};
use crate::authority::logins::ConsoleSettings;
use crate::identity::{Fetch, OidcLogin, parse_url};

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
    pub fn build(self, our_issuer: &str, directory: &Path) -> Result<ConsoleSettings, Invalid> {
        let session_hours = within("console.session_hours", self.session_hours, 8, 1..=720)?;
        let oidc = self
            .oidc
            .map(|table| table.build(our_issuer, directory))
            .transpose();
        Ok(ConsoleSettings {
            enabled: self.enabled.unwrap_or(true),
            session_hours,
            oidc: oidc.map_err(|invalid| invalid.under("console.oidc"))?,
            login_links: false,
        })
    }
}

impl LoginTable {
    fn build(self, our_issuer: &str, directory: &Path) -> Result<OidcLogin, Invalid> {
        let url = |key, base: &str, path| {
            let base = base.trim_end_matches('/');
            parse_url(&format!("{base}{path}")).map_err(|problem| Invalid::new(key, problem))
        };
        let pointer = |key, given: Option<String>, default: &str| match given {
            Some(given) if !given.starts_with('/') => Err(Invalid::new(
                key,
                format!("must be a JSON Pointer, such as \"{default}\""),
            )),
            given => Ok(given.unwrap_or_else(|| default.to_owned())),
        };
        let role = self.role.unwrap_or_else(|| "attp-operator".into());
        check_word("role", &role)?;
        check_word("client_id", &self.client_id)?;
        let usual = url("issuer", &self.issuer, "/.well-known/openid-configuration")?;
        let elsewhere = self.discovery_url.map(|it| parse_url(&it)).transpose();
        let ca_file = self
            .ca_file
            .map(|file| readable_file(directory, "ca_file", &file));
        let secret = Secret {
            key: "client_secret",
            value: self.client_secret,
            file: self.client_secret_file,
            env: self.client_secret_env,
        };
        Ok(OidcLogin {
            discovery_url: elsewhere
                .map_err(|problem| Invalid::new("discovery_url", problem))?
                .unwrap_or(usual),
            issuer: self.issuer,
            fetch: Fetch {
                ca_file: ca_file.transpose()?,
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
