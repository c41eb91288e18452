//! From settings to running parts: the data folder, the signing key, the store and the authority.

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
const KEPT_LISTS_FOLDER: &str = "lists";

/// Builds the service. A store that is only unreachable does not stop it: it answers 503 until
/// the store is back.
pub async fn build(mut config: Config, clock: Clock) -> Result<App, ConfigError> {
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    let verifier = verifier(&mut config, &clock)?;
    let vault = vault(&config)?;
    let signer = vault.root().clone();
    store_kind::check_unchanged(&config)?;
    let store: Arc<dyn Store> = match redis(&config, &*signer)? {
        Some(redis) => {
            // The store logs its own warnings, whenever it reaches a server.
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
    let passport_key = passport_key(&config)?;
    if let Some(lists) = sanctions_lists(&config, &clock).await? {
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

/// Takes the sources out of `config`.
pub fn verifier(config: &mut Config, clock: &Clock) -> Result<IdentityVerifier, ConfigError> {
    let (oidc, spiffe) = (
        std::mem::take(&mut config.oidc),
        std::mem::take(&mut config.spiffe),
    );
    IdentityVerifier::new(oidc, spiffe, config.clock_leeway_seconds, clock.clone())
        .and_then(|verifier| verifier.with_client_cas(std::mem::take(&mut config.x509)))
        .map_err(ConfigError)
}

/// The lists as the files and the kept downloads have them.
pub async fn sanctions_lists(
    config: &Config,
    clock: &Clock,
) -> Result<Option<ListUpdater>, ConfigError> {
    let Some(settings) = config.sanctions.clone() else {
        return Ok(None);
    };
    let folder = config.data_dir.join(KEPT_LISTS_FOLDER);
    let opened = ListUpdater::open(settings, &folder, clock.clone()).await;
    opened.map(Some).map_err(ConfigError)
}

/// The Redis store, if one is configured.
pub fn redis(config: &Config, signer: &dyn Signer) -> Result<Option<RedisStore>, ConfigError> {
    let open = |url| RedisStore::open(url, config.redis.clone(), &config.data_dir, signer.kid());
    Ok(config.redis_url.as_deref().map(open).transpose()?)
}

/// The store for a command to read, unless it is embedded and a running attp has it open.
pub fn idle_store(
    config: &Config,
    signer: &dyn Signer,
) -> Result<Option<Arc<dyn Store>>, ConfigError> {
    Ok(match redis(config, signer)? {
        Some(redis) => Some(Arc::new(redis)),
        None if EmbeddedStore::is_in_use(&config.data_dir) => None,
        None => Some(Arc::new(EmbeddedStore::open(
            &config.data_dir,
            Clock::system(),
        )?)),
    })
}

fn make_data_dir(config: &Config) -> Result<(), ConfigError> {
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

/// The configured key, by which replicas know each other even after a rotation.
pub fn signer(config: &Config) -> Result<Arc<dyn Signer>, ConfigError> {
    Ok(vault(config)?.root().clone())
}

/// Makes the data folder too, so it comes before all that uses the folder.
pub fn vault(config: &Config) -> Result<KeyVault, ConfigError> {
    make_data_dir(config)?;
    let access = &config.key_access;
    let in_table = |error| ConfigError(format!("[keys.pkcs11]: {error}"));
    let token = (access.pkcs11.as_ref())
        .map(|it| Pkcs11Token::open(&it.module, &it.token_label, &it.pin))
        .transpose()
        .map_err(in_table)?;
    let secrets = access.sealing_secrets.iter();
    let mut secrets: Vec<_> = secrets.map(|it| it.clone().into_bytes()).collect();
    let root = match token.as_ref().zip(access.key_label()) {
        Some((token, label)) => token.load_key(label).map_err(in_table)?,
        None => {
            let key = key_in_file(config)?;
            secrets.push(
                key.p256_secret()
                    .map_err(|error| ConfigError(error.message))?,
            );
            Arc::new(key)
        }
    };
    let seals: Result<_, _> = secrets
        .iter()
        .map(|secret| SealingKey::new(secret))
        .collect();
    let seals = seals.map_err(|error| ConfigError(error.message))?;
    Ok(KeyVault::new(root, seals, token))
}

fn key_in_file(config: &Config) -> Result<SoftwareKey, ConfigError> {
    let path = config.data_dir.join(SIGNING_KEY_FILE);
    let (origin, pem) = match &config.signing_key_pem {
        Some(pem) => ("signing_key".to_owned(), pem.clone()),
        None => (
            path.display().to_string(),
            kept_key(&path, SoftwareKey::generate_p256)?,
        ),
    };
    let key =
        SoftwareKey::from_pem(&pem).map_err(|error| ConfigError(format!("{origin}: {error}")))?;
    if key.algorithm() != Algorithm::Es256 {
        return Err(ConfigError(format!(
            "{origin}: the signing key must be P-256"
        )));
    }
    Ok(key)
}

/// The key that signs ATEP passports, whose envelope does not allow ES256.
pub fn passport_key(config: &Config) -> Result<Arc<dyn Signer>, ConfigError> {
    let path = config.data_dir.join(PASSPORT_KEY_FILE);
    let (origin, pem) = match &config.passport_key_pem {
        Some(pem) => ("atep.signing_key".to_owned(), pem.clone()),
        None => (
            path.display().to_string(),
            kept_key(&path, SoftwareKey::generate_ed25519)?,
        ),
    };
    match SoftwareKey::from_pem(&pem) {
        Ok(key) if key.algorithm() == Algorithm::EdDsa => Ok(Arc::new(key)),
        Ok(_) => Err(ConfigError(format!("{origin}: the key must be Ed25519"))),
        Err(error) => Err(ConfigError(format!("{origin}: {error}"))),
    }
}

/// The key in `path`, made on first use. Replicas that share the folder end up with the same one.
fn kept_key(
    path: &Path,
    generate: fn() -> Result<SoftwareKey, crate::crypto::CryptoError>,
) -> Result<String, ConfigError> {
    if !path.exists() {
        let pem = generate().and_then(|key| key.to_pem());
        create_private_file(path, &pem.map_err(|error| ConfigError(error.message))?)?;
    }
    text::read(path).map_err(ConfigError)
}

impl From<StoreError> for ConfigError {
    fn from(error: StoreError) -> Self {
        Self(error.to_string())
    }
}
