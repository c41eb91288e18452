//! Reads and validates attp.toml, and builds the service from it.

mod atep;
mod callers;
mod console;
mod delegates;
mod document;
mod gates;
mod gateway;
mod http;
mod keys;
mod private_file;
mod receivers;
pub mod recovery;
mod redis;
mod registry;
mod secret;
mod sources;
pub mod store_kind;
#[cfg(test)]
mod tests;
mod tls_files;
mod transport;
mod values;
pub mod wiring;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::authority::AuthoritySettings;
use crate::authority::archive::ArchiveFolder;
use crate::identity::{ClientCa, OidcIssuer, TrustDomain};
use crate::server::{HttpLimits, ServerTls, TrustedProxies};
use crate::trust::Policy;
pub use document::{ConfigDocument, ConfigError, InvalidSetting};
pub use gateway::GatewayConfig;
pub use private_file::create_private_file;
use secret::{MIN_SECRET_BYTES, SecretSetting};
use sources::ConfiguredSources;
pub use values::check_url;
use values::{
    check_identifier, json_pointer, optional_readable_file, parse_listen_address, readable_file,
    value_in_range,
};

const DEFAULT_LISTEN: &str = "127.0.0.1:8470";
const MAX_LEEWAY_SECONDS: u32 = 300;

/// The authority's validated settings, with secrets resolved.
pub struct Config {
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    /// `None` for the embedded store. The URL may contain a password.
    pub redis_url: Option<String>,
    pub redis: crate::store::RedisOptions,
    /// `None` if no key is configured in PEM. Unless a PKCS#11 key is named, one is then generated
    /// and kept in `data_dir`.
    pub signing_key_pem: Option<String>,
    /// The key that signs ATEP passports. With `None`, one is generated and kept in `data_dir`.
    pub passport_key_pem: Option<String>,
    pub key_access: keys::KeyAccess,
    pub proxies: TrustedProxies,
    pub tls: Option<ServerTls>,
    pub limits: HttpLimits,
    pub clock_leeway_seconds: u32,
    pub oidc: Vec<OidcIssuer>,
    pub spiffe: Vec<TrustDomain>,
    pub x509: Vec<ClientCa>,
    /// `wiring` loads the sanctions lists and then adds the gate to `settings`.
    pub sanctions: Option<crate::gates::sanctions::SanctionsSettings>,
    pub settings: AuthoritySettings,
    /// Warnings about settings that are valid but probably unintended.
    pub warnings: Vec<String>,
}

/// attp.toml as it is parsed, before validation.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawConfig {
    issuer: Option<String>,
    listen: Option<String>,
    data_dir: Option<String>,
    archive_dir: Option<String>,
    store: Option<String>,
    store_file: Option<String>,
    store_env: Option<String>,
    redis: Option<redis::RedisTable>,
    signing_key: Option<String>,
    signing_key_file: Option<String>,
    signing_key_env: Option<String>,
    #[serde(default)]
    trusted_proxies: Vec<String>,
    client_certificate_header: Option<String>,
    tls: Option<transport::TlsTable>,
    #[serde(default)]
    http: http::HttpTable,
    clock_leeway_seconds: Option<u32>,
    pseudonym_secret: Option<String>,
    pseudonym_secret_file: Option<String>,
    pseudonym_secret_env: Option<String>,
    #[serde(default)]
    agent_key_set_urls: Vec<String>,
    #[serde(default)]
    attestors: Vec<registry::AttestorTable>,
    #[serde(default)]
    oidc: Vec<sources::OidcTable>,
    #[serde(default)]
    spiffe: Vec<sources::SpiffeTable>,
    #[serde(default)]
    x509: Vec<sources::X509Table>,
    #[serde(default)]
    clients: Vec<callers::ClientTable>,
    #[serde(default)]
    operators: Vec<callers::OperatorTable>,
    #[serde(default)]
    policy: Policy,
    #[serde(default)]
    gates: gates::GatesTable,
    #[serde(default)]
    atep: atep::AtepTable,
    #[serde(default)]
    console: console::ConsoleTable,
    #[serde(default)]
    keys: keys::KeysTable,
    #[serde(default)]
    receivers: Vec<receivers::ReceiverTable>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::from_document_and_env(&Self::read_document(path)?)
    }

    pub fn read_document(path: &Path) -> Result<ConfigDocument, ConfigError> {
        if !path.exists() {
            return Err(ConfigError(format!(
                "{} does not exist; `attp init` writes one, and --config names another",
                path.display()
            )));
        }
        ConfigDocument::read(path)
    }

    /// Like [`from_document`](Self::from_document), with the process's environment variables.
    pub fn from_document_and_env(document: &ConfigDocument) -> Result<Self, ConfigError> {
        Self::from_document(document, &|name| std::env::var(name).ok())
    }

    /// `environment` looks up variables such as `ATTP_LISTEN`, which override top-level keys.
    pub fn from_document(
        document: &ConfigDocument,
        environment: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self, ConfigError> {
        let variable = |key: &str| format!("ATTP_{}", key.to_uppercase());
        let env_override =
            |key: &str| environment(&variable(key)).filter(|value| !value.is_empty());
        let mut file: RawConfig = document.parse()?;
        file.apply_overrides(&env_override)
            .and_then(|()| file.resolve(document.directory()))
            .map_err(|invalid| match env_override(&invalid.key) {
                Some(_) => ConfigError(format!("{}: {}", variable(&invalid.key), invalid.problem)),
                None => document.locate_error(invalid),
            })
    }
}

impl RawConfig {
    fn apply_overrides(
        &mut self,
        env_override: &dyn Fn(&str) -> Option<String>,
    ) -> Result<(), InvalidSetting> {
        for (key, value) in [
            ("issuer", &mut self.issuer),
            ("listen", &mut self.listen),
            ("data_dir", &mut self.data_dir),
            ("archive_dir", &mut self.archive_dir),
            (
                "client_certificate_header",
                &mut self.client_certificate_header,
            ),
        ] {
            *value = env_override(key).or(value.take());
        }
        for (key, value, file, env) in [
            (
                "store",
                &mut self.store,
                &mut self.store_file,
                &mut self.store_env,
            ),
            (
                "signing_key",
                &mut self.signing_key,
                &mut self.signing_key_file,
                &mut self.signing_key_env,
            ),
            (
                "pseudonym_secret",
                &mut self.pseudonym_secret,
                &mut self.pseudonym_secret_file,
                &mut self.pseudonym_secret_env,
            ),
        ] {
            let given = (env_override(key), env_override(&format!("{key}_file")));
            if given != (None, None) {
                (*value, *file, *env) = (given.0, given.1, None);
            }
        }
        for (key, items) in [
            ("trusted_proxies", &mut self.trusted_proxies),
            ("agent_key_set_urls", &mut self.agent_key_set_urls),
        ] {
            if let Some(list) = env_override(key) {
                *items = list.split(',').map(|item| item.trim().to_owned()).collect();
            }
        }
        if let Some(seconds) = env_override("clock_leeway_seconds") {
            let invalid = |_| InvalidSetting::new("clock_leeway_seconds", "is not a whole number");
            self.clock_leeway_seconds = Some(seconds.parse().map_err(invalid)?);
        }
        Ok(())
    }

    fn resolve(self, directory: &Path) -> Result<Config, InvalidSetting> {
        let listen = parse_listen_address(self.listen.as_deref().unwrap_or(DEFAULT_LISTEN))?;
        let issuer = resolve_issuer(self.issuer, listen, self.tls.is_some())?;
        let store = SecretSetting {
            key: "store",
            value: self.store,
            file: self.store_file,
            env: self.store_env,
        };
        let redis_url = store
            .optional(directory)?
            .filter(|store| store != "embedded");
        if redis_url
            .as_ref()
            .is_some_and(|url| !url.starts_with("redis://") && !url.starts_with("rediss://"))
        {
            return Err(InvalidSetting::new(
                "store",
                "must be \"embedded\", or a redis:// or rediss:// URL",
            ));
        }
        let signing_key = SecretSetting {
            key: "signing_key",
            value: self.signing_key,
            file: self.signing_key_file,
            env: self.signing_key_env,
        };
        let clock_leeway_seconds = self.clock_leeway_seconds.unwrap_or(30);
        if clock_leeway_seconds > MAX_LEEWAY_SECONDS {
            return Err(InvalidSetting::new(
                "clock_leeway_seconds",
                "is above the limit of 300",
            ));
        }

        let mut warnings = Vec::new();
        if self.redis.is_some() && redis_url.is_none() {
            warnings.push("[redis] is not used, because `store` is not a Redis URL".into());
        }
        let redis = self
            .redis
            .map(|table| table.build(redis_url.as_deref(), directory));
        let redis = redis.transpose().map_err(|it| it.in_table("redis"))?;
        let data_dir = directory.join(self.data_dir.as_deref().unwrap_or("attp-data"));
        let archive = ArchiveFolder {
            is_configured: self.archive_dir.is_some(),
            has_replicas: redis_url.is_some(),
            path: (self.archive_dir).map_or(data_dir.join("archive"), |it| directory.join(it)),
        };
        let context = sources::SourceContext {
            our_issuer: &issuer,
            data_dir: &data_dir,
            directory,
        };
        let ConfiguredSources {
            rules,
            oidc,
            spiffe,
            x509,
        } = ConfiguredSources::build(self.oidc, self.spiffe, self.x509, context)?;
        let callers = callers::build(
            self.clients,
            self.operators,
            &rules,
            directory,
            &mut warnings,
        )?;
        if callers.clients().all(|client| client.audiences.is_empty()) {
            warnings.push("no [[clients]] entry has an audience, so no token can be issued".into());
        }
        let pseudonym_secret = SecretSetting {
            key: "pseudonym_secret",
            value: self.pseudonym_secret,
            file: self.pseudonym_secret_file,
            env: self.pseudonym_secret_env,
        };
        let atep = self.atep.build(&issuer, directory);
        let (atep, passport_key_pem) = atep.map_err(|it| it.in_table("atep"))?;
        let signing_key_pem = signing_key.optional(directory)?;
        let keys = self.keys.build(signing_key_pem.is_some(), directory);
        let (keys, key_access) = keys.map_err(|it| it.in_table("keys"))?;
        let shares_store = redis_url.is_some();
        let is_key_given = signing_key_pem.is_some() || key_access.key_label().is_some();
        if shares_store && is_key_given && passport_key_pem.is_none() {
            warnings.push("[atep] has no signing_key, so each replica with its own data_dir signs passports with another key".into());
        }
        let (gates, sanctions) = self.gates.build(&atep.ladder, directory)?;
        Ok(Config {
            listen,
            data_dir,
            redis_url,
            redis: redis.unwrap_or_default(),
            signing_key_pem,
            passport_key_pem,
            key_access,
            proxies: transport::build_proxies(
                &self.trusted_proxies,
                self.client_certificate_header.as_deref(),
            )?,
            tls: self.tls.map(|table| table.build(directory)).transpose()?,
            limits: self.http.build(HttpLimits::AUTHORITY)?,
            clock_leeway_seconds,
            oidc,
            spiffe,
            x509,
            sanctions,
            settings: AuthoritySettings {
                console: self.console.build(&issuer, directory)?,
                issuer,
                policy: self.policy,
                sources: rules,
                registry: registry::build(self.attestors, &self.agent_key_set_urls, directory)?,
                pseudonyms: callers::build_pseudonyms(pseudonym_secret, &callers, directory)?,
                callers,
                gates,
                atep,
                keys,
                receivers: receivers::build(self.receivers, directory, &mut warnings)?.into(),
                shares_store,
                archive,
            },
            warnings,
        })
    }
}

fn resolve_issuer(
    given: Option<String>,
    listen: SocketAddr,
    tls: bool,
) -> Result<String, InvalidSetting> {
    let Some(issuer) = given else {
        if listen.ip().is_unspecified() {
            return Err(InvalidSetting::new(
                "issuer",
                "is missing; give the URL at which others reach this authority",
            ));
        }
        let scheme = if tls { "https" } else { "http" };
        return Ok(format!("{scheme}://{listen}"));
    };
    check_url("issuer", &issuer)?;
    if issuer.contains(['?', '#']) {
        return Err(InvalidSetting::new(
            "issuer",
            "may have no query or fragment (RFC 8414)",
        ));
    }
    Ok(issuer)
}
