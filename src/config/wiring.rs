//! Builds the running parts from a [`Config`]: the data directory, the keys, the store and the
//! authority.

use std::path::Path;
use std::sync::Arc;

use super::{Config, ConfigError, create_private_file, store_kind};
use crate::api::App;
use crate::authority::Authority;
use crate::clock::Clock;
use crate::crypto::pkcs11::Pkcs11Token;
use crate::crypto::{Algorithm, KeyVault, SealingKey, Signer, SoftwareKey};
use crate::gates::sanctions::ListUpdater;
use crate::identity::IdentityVerifier;
use crate::store::{EmbeddedStore, RedisStore, Store, StoreError};
use crate::text;

pub(super) const SIGNING_KEY_FILE: &str = "signing-key.pem";
pub(super) const PASSPORT_KEY_FILE: &str = "passport-key.pem";
/// The directory in `data_dir` that caches downloaded sanctions lists.
const LIST_CACHE_DIR: &str = "lists";

/// Builds the authority and its HTTP state. An unreachable store is not an error: the authority
/// starts, and answers 503 until the store is back.
pub async fn build_app(mut config: Config, clock: Clock) -> Result<App, ConfigError> {
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    let verifier = build_verifier(&mut config, &clock)?;
    let vault = open_key_vault(&config)?;
    let signer = vault.root().clone();
    store_kind::check_unchanged(&config)?;
    let store: Arc<dyn Store> = match open_redis(&config, &*signer)? {
        Some(redis) => {
            // The store has already logged the warnings in the report.
            match redis.check_primaries().await {
                Ok(_) => {}
                Err(StoreError::Unavailable(error) | StoreError::Unreplicated(error)) => {
                    tracing::warn!(error, "the store is not answering yet")
                }
                Err(unusable) => return Err(unusable.into()),
            }
            Arc::new(redis)
        }
        None => Arc::new(EmbeddedStore::open(&config.data_dir, clock.clone())?),
    };
    store_kind::mark_first_use(&config)?;
    let passport_key = load_passport_key(&config)?;
    if let Some(lists) = open_sanctions_lists(&config, &clock).await? {
        if let Some(problem) = lists.file_error() {
            return Err(ConfigError(problem));
        }
        lists.await_first_downloads().await;
        config.settings.gates.set_sanctions(Arc::new(lists));
    }
    let authority = Authority::new(config.settings, verifier, vault, passport_key, store, clock);
    let loaded = authority.signing_keys.load_keys().await;
    loaded.map_err(|error| ConfigError(error.to_string()))?;
    Ok(App::new(
        authority,
        config.proxies,
        config.tls,
        config.limits,
    ))
}

/// Builds the verifier of agents' credentials, moving the identity sources out of `config`.
pub fn build_verifier(config: &mut Config, clock: &Clock) -> Result<IdentityVerifier, ConfigError> {
    let (oidc, spiffe) = (
        std::mem::take(&mut config.oidc),
        std::mem::take(&mut config.spiffe),
    );
    IdentityVerifier::new(oidc, spiffe, config.clock_leeway_seconds, clock.clone())
        .and_then(|verifier| verifier.with_client_cas(std::mem::take(&mut config.x509)))
        .map_err(ConfigError)
}

/// Loads the sanctions lists, if any are configured, from local files and cached downloads.
pub async fn open_sanctions_lists(
    config: &Config,
    clock: &Clock,
) -> Result<Option<ListUpdater>, ConfigError> {
    let Some(settings) = config.sanctions.clone() else {
        return Ok(None);
    };
    let folder = config.data_dir.join(LIST_CACHE_DIR);
    let opened = ListUpdater::open(settings, &folder, clock.clone()).await;
    opened.map(Some).map_err(ConfigError)
}

/// The Redis store, if one is configured.
pub fn open_redis(config: &Config, signer: &dyn Signer) -> Result<Option<RedisStore>, ConfigError> {
    let open = |url| RedisStore::open(url, config.redis.clone(), &config.data_dir, signer.kid());
    Ok(config.redis_url.as_deref().map(open).transpose()?)
}

/// Opens the store for a command to read. `None` if it is embedded and a running attp has it open.
pub fn open_store_unless_in_use(
    config: &Config,
    signer: &dyn Signer,
) -> Result<Option<Arc<dyn Store>>, ConfigError> {
    Ok(match open_redis(config, signer)? {
        Some(redis) => Some(Arc::new(redis)),
        None if EmbeddedStore::is_in_use(&config.data_dir) => None,
        None => Some(Arc::new(EmbeddedStore::open(
            &config.data_dir,
            Clock::system(),
        )?)),
    })
}

/// Loads the configured signing key. Replicas recognise each other by it, even after a rotation.
pub fn load_root_signer(config: &Config) -> Result<Arc<dyn Signer>, ConfigError> {
    Ok(open_key_vault(config)?.root().clone())
}

/// Loads the root signing key and the sealing keys. It also creates `data_dir`, so call it before
/// anything that uses that directory.
pub fn open_key_vault(config: &Config) -> Result<KeyVault, ConfigError> {
    create_data_dir(config)?;
    let access = &config.key_access;
    let pkcs11_error = |error| ConfigError(format!("[keys.pkcs11]: {error}"));
    let token = (access.pkcs11.as_ref())
        .map(|it| Pkcs11Token::open(&it.module, &it.token_label, &it.pin))
        .transpose()
        .map_err(pkcs11_error)?;
    let secrets = access.sealing_secrets.iter();
    let mut secrets: Vec<_> = secrets.map(|it| it.clone().into_bytes()).collect();
    let root = match token.as_ref().zip(access.key_label()) {
        Some((token, label)) => token.load_key(label).map_err(pkcs11_error)?,
        None => {
            let key = load_software_signing_key(config)?;
            secrets.push(
                key.p256_secret()
                    .map_err(|error| ConfigError(error.message))?,
            );
            Arc::new(key)
        }
    };
    let sealing_keys: Result<_, _> = secrets
        .iter()
        .map(|secret| SealingKey::new(secret))
        .collect();
    let sealing_keys = sealing_keys.map_err(|error| ConfigError(error.message))?;
    Ok(KeyVault::new(root, sealing_keys, token))
}

/// Loads the Ed25519 key that signs ATEP passports, whose envelope does not allow ES256.
pub fn load_passport_key(config: &Config) -> Result<Arc<dyn Signer>, ConfigError> {
    let (origin, pem) = key_pem(
        ("atep.signing_key", config.passport_key_pem.as_deref()),
        &config.data_dir.join(PASSPORT_KEY_FILE),
        SoftwareKey::generate_ed25519,
    )?;
    match SoftwareKey::from_pem(&pem) {
        Ok(key) if key.algorithm() == Algorithm::EdDsa => Ok(Arc::new(key)),
        Ok(_) => Err(ConfigError(format!("{origin}: the key must be Ed25519"))),
        Err(error) => Err(ConfigError(format!("{origin}: {error}"))),
    }
}

fn create_data_dir(config: &Config) -> Result<(), ConfigError> {
    let mut folder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder
        .recursive(true)
        .create(&config.data_dir)
        .map_err(|error| {
            ConfigError(format!(
                "cannot create data_dir {}: {error}",
                config.data_dir.display()
            ))
        })
}

fn load_software_signing_key(config: &Config) -> Result<SoftwareKey, ConfigError> {
    let (origin, pem) = key_pem(
        ("signing_key", config.signing_key_pem.as_deref()),
        &config.data_dir.join(SIGNING_KEY_FILE),
        SoftwareKey::generate_p256,
    )?;
    let key =
        SoftwareKey::from_pem(&pem).map_err(|error| ConfigError(format!("{origin}: {error}")))?;
    if key.algorithm() != Algorithm::Es256 {
        return Err(ConfigError(format!(
            "{origin}: the signing key must be P-256"
        )));
    }
    Ok(key)
}

/// Returns a key's origin, for error messages, and its PEM. The key is the setting's value if there
/// is one, or else the file at `path`, which is generated on first use. Replicas that share the
/// directory end up with the same key.
fn key_pem(
    (setting, configured): (&str, Option<&str>),
    path: &Path,
    generate: fn() -> Result<SoftwareKey, crate::crypto::CryptoError>,
) -> Result<(String, String), ConfigError> {
    if let Some(pem) = configured {
        return Ok((setting.to_owned(), pem.to_owned()));
    }
    if !path.exists() {
        let pem = generate().and_then(|key| key.to_pem());
        create_private_file(path, &pem.map_err(|error| ConfigError(error.message))?)?;
    }
    let pem = text::read(path).map_err(ConfigError)?;
    Ok((path.display().to_string(), pem))
}

impl From<StoreError> for ConfigError {
    fn from(error: StoreError) -> Self {
        Self(error.to_string())
    }
}
