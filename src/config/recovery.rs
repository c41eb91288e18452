//! From the configured store to a backup and back, with the checks that come first.

use std::io::{BufReader, Read, Seek, Write};
use std::sync::Arc;

use super::wiring::{self, PASSPORT_KEY_FILE, SIGNING_KEY_FILE};
use super::{Config, ConfigError, store_kind};
use crate::backup::{Fault, Header, Reader, Writer};
use crate::clock::{Clock, Time};
use crate::crypto::Signer;
use crate::model::SPANNING_RECORDS;
use crate::store::{EmbeddedStore, Item, Replacement, StoreError};

/// What the operator has agreed to lose.
#[derive(Clone, Copy, Default)]
pub struct Consent {
    pub replace: bool,
    pub other_keys: bool,
}

#[derive(Debug)]
pub enum Problem {
    File(Fault),
    Refused(ConfigError),
    Failed(StoreError),
}

pub async fn back_up(config: &Config, clock: &Clock, out: impl Write) -> Result<(), Problem> {
    store_kind::check(config)?;
    let (Some(signer), Some(passport_key)) = existing_keys(config)? else {
        return Err(refused(format!(
            "{} lacks the authority's keys; run this with the config and data_dir of a replica",
            config.data_dir.display()
        )));
    };
    let unwritable = |error| StoreError::Unusable(format!("cannot write the backup: {error}"));
    let header = Header::new(clock.now(), &*signer, passport_key.kid());
    let mut file = Writer::begin(out, &header).map_err(unwritable)?;
    let mut sink = |item: &Item| file.item(item).map_err(unwritable);
    match wiring::redis(config, &*signer)? {
        Some(redis) => redis.dump(SPANNING_RECORDS, clock, &mut sink).await?,
        None => EmbeddedStore::dump(&config.data_dir, &mut sink)?,
    }
    Ok(file.finish(&*signer).map_err(unwritable)?)
}

/// Reads the whole file, and gives its time if it could be restored with the configured keys.
pub fn check(config: &Config, file: &mut impl Read, consent: Consent) -> Result<Time, Problem> {
    let (header, mut items) = Reader::open(BufReader::new(file))?;
    items.try_for_each(|item| item.map(drop))?;
    let (signer, passport_key) = existing_keys(config)?;
    for (name, wanted, found) in [
        (SIGNING_KEY_FILE, &items.key().thumbprint(), signer),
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

/// Gives the time of the backup.
pub async fn restore(
    config: &Config,
    clock: &Clock,
    file: &mut (impl Read + Seek),
    consent: Consent,
) -> Result<Time, Problem> {
    let started_at = check(config, file, consent)?;
    file.rewind().map_err(Fault::from)?;
    let (_, reader) = Reader::open(BufReader::new(file))?;
    let changed = |fault| StoreError::Unusable(format!("on its second reading, the file {fault}"));
    let items = &mut reader.map(|item| item.map_err(changed));

    let signer = wiring::signer(config)?;
    // Also for Redis: an authority that still serves from here would be left behind.
    let embedded = Replacement::begin(&config.data_dir).map_err(|error| {
        if EmbeddedStore::is_in_use(&config.data_dir) {
            refused("an attp process is serving from this data_dir; stop it first".into())
        } else {
            error.into()
        }
    })?;
    let redis = wiring::redis(config, &*signer)?;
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
        redis.check_may_load().await?;
    }
    store_kind::note_restoring(config)?;
    let loaded = match &redis {
        Some(redis) => redis.load(clock, items).await,
        None => embedded.load(items),
    };
    let unfinished = "The store serves nothing until a restore has run to its end";
    loaded.map_err(|error| StoreError::Unusable(format!("{error}. {unfinished}")))?;
    store_kind::note_restored(config)?;
    Ok(started_at)
}

type Key = Option<Arc<dyn Signer>>;

/// The signing key and the passport key, without making one that is missing.
fn existing_keys(config: &Config) -> Result<(Key, Key), ConfigError> {
    let is_kept = |name| config.data_dir.join(name).exists();
    let has_signer = config.signing_key_pem.is_some()
        || config.key_access.key_label().is_some()
        || is_kept(SIGNING_KEY_FILE);
    let has_passport_key = config.passport_key_pem.is_some() || is_kept(PASSPORT_KEY_FILE);
    let signer = has_signer.then(|| wiring::signer(config));
    let passport_key = has_passport_key.then(|| wiring::passport_key(config));
    Ok((signer.transpose()?, passport_key.transpose()?))
}

fn refused(reason: String) -> Problem {
    Problem::Refused(ConfigError(reason))
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        Self::File(fault)
    }
}

impl From<ConfigError> for Problem {
    fn from(error: ConfigError) -> Self {
        Self::Refused(error)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}
