//! Backs up and restores the configured store, with the safety checks that precede each.

use std::io::{BufReader, Read, Seek, Write};
use std::sync::Arc;

use super::wiring::{self, PASSPORT_KEY_FILE, SIGNING_KEY_FILE};
use super::{Config, ConfigError, store_kind};
use crate::backup::{BackupError, BackupHeader, BackupReader, BackupWriter};
use crate::clock::{Clock, Time};
use crate::crypto::Signer;
use crate::model::CROSS_PARTITION_KEY_PREFIXES;
use crate::store::{DumpItem, EmbeddedRestore, EmbeddedStore, StoreError};

/// The losses that the operator has accepted for a restore.
#[derive(Clone, Copy, Default)]
pub struct RestoreConsent {
    /// Destroy the data that the store holds.
    pub replace: bool,
    /// Restore even though the backup was made with other signing keys.
    pub other_keys: bool,
}

#[derive(Debug)]
pub enum RecoveryError {
    File(BackupError),
    Refused(ConfigError),
    Failed(StoreError),
}

pub async fn back_up(config: &Config, clock: &Clock, out: impl Write) -> Result<(), RecoveryError> {
    store_kind::check_unchanged(config)?;
    let (Some(signer), Some(passport_key)) = existing_keys(config)? else {
        return Err(refused(format!(
            "{} lacks the authority's keys; run this with the config and data_dir of a replica",
            config.data_dir.display()
        )));
    };
    let unwritable = |error| StoreError::Unusable(format!("cannot write the backup: {error}"));
    let header = BackupHeader::new(clock.now(), &*signer, passport_key.kid());
    let mut file = BackupWriter::begin(out, &header).map_err(unwritable)?;
    let mut sink = |item: &DumpItem| file.write_item(item).map_err(unwritable);
    match wiring::open_redis(config, &*signer)? {
        Some(redis) => {
            redis
                .dump(CROSS_PARTITION_KEY_PREFIXES, clock, &mut sink)
                .await?
        }
        None => EmbeddedStore::dump(&config.data_dir, &mut sink)?,
    }
    Ok(file.finish(&*signer).map_err(unwritable)?)
}

/// Verifies the whole file and checks it against the configured keys. Returns the time at which the
/// backup started.
pub fn verify_backup(
    config: &Config,
    file: &mut impl Read,
    consent: RestoreConsent,
) -> Result<Time, RecoveryError> {
    let (header, mut items) = BackupReader::open(BufReader::new(file))?;
    items.try_for_each(|item| item.map(drop))?;
    let (signer, passport_key) = existing_keys(config)?;
    for (name, wanted, found) in [
        (SIGNING_KEY_FILE, &items.signing_key().thumbprint(), signer),
        (PASSPORT_KEY_FILE, &header.passport_kid, passport_key),
    ] {
        let found = found.map(|key| key.public_key().thumbprint());
        if found.as_ref() != Some(wanted) && !consent.other_keys {
            return Err(refused(format!(
                "the backup was made with the key {wanted}, and this authority has {}. Configure \
                 that key, which by default is {name} in data_dir. If it is gone for good, add \
                 --accept-other-keys: what it signed will then not verify against the published keys",
                found.as_deref().unwrap_or("none")
            )));
        }
    }
    Ok(header.started_at)
}

/// Verifies the backup, then restores it. Returns the time at which the backup started.
pub async fn restore(
    config: &Config,
    clock: &Clock,
    file: &mut (impl Read + Seek),
    consent: RestoreConsent,
) -> Result<Time, RecoveryError> {
    let started_at = verify_backup(config, file, consent)?;
    file.rewind().map_err(BackupError::from)?;
    let (_, reader) = BackupReader::open(BufReader::new(file))?;
    let changed = |error| StoreError::Unusable(format!("on its second reading, the file {error}"));
    let items = &mut reader.map(|item| item.map_err(changed));

    let signer = wiring::load_root_signer(config)?;
    // Take the embedded store's lock even when restoring to Redis. Otherwise an authority that is
    // running from this `data_dir` would keep serving the old data.
    let embedded = EmbeddedRestore::begin(&config.data_dir).map_err(|error| {
        if EmbeddedStore::is_in_use(&config.data_dir) {
            refused("an attp process is serving from this data_dir; stop it first".into())
        } else {
            error.into()
        }
    })?;
    let redis = wiring::open_redis(config, &*signer)?;
    let holds_data = match &redis {
        Some(redis) => redis.holds_data().await?,
        None => embedded.holds_data(),
    };
    if holds_data && !consent.replace {
        return Err(refused(
            "the store is not empty, and may hold stops and spend that the backup lacks. Back it \
             up if you can, and add --replace to destroy what it holds"
                .into(),
        ));
    }
    if let Some(redis) = &redis {
        redis.check_may_restore().await?;
    }
    store_kind::mark_restoring(config)?;
    let loaded = match &redis {
        Some(redis) => redis.restore(clock, items).await,
        None => embedded.restore(items),
    };
    let unfinished = "The store serves nothing until a restore has run to its end";
    loaded.map_err(|error| StoreError::Unusable(format!("{error}. {unfinished}")))?;
    store_kind::mark_restored(config)?;
    Ok(started_at)
}

type OptionalSigner = Option<Arc<dyn Signer>>;

/// Loads the signing key and the passport key, without generating one that is missing.
fn existing_keys(config: &Config) -> Result<(OptionalSigner, OptionalSigner), ConfigError> {
    let is_in_data_dir = |name| config.data_dir.join(name).exists();
    let has_signer = config.signing_key_pem.is_some()
        || config.key_access.key_label().is_some()
        || is_in_data_dir(SIGNING_KEY_FILE);
    let has_passport_key = config.passport_key_pem.is_some() || is_in_data_dir(PASSPORT_KEY_FILE);
    let signer = has_signer.then(|| wiring::load_root_signer(config));
    let passport_key = has_passport_key.then(|| wiring::load_passport_key(config));
    Ok((signer.transpose()?, passport_key.transpose()?))
}

fn refused(reason: String) -> RecoveryError {
    RecoveryError::Refused(ConfigError(reason))
}

impl From<BackupError> for RecoveryError {
    fn from(error: BackupError) -> Self {
        Self::File(error)
    }
}

impl From<ConfigError> for RecoveryError {
    fn from(error: ConfigError) -> Self {
        Self::Refused(error)
    }
}

impl From<StoreError> for RecoveryError {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}
