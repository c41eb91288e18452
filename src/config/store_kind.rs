//! A marker file in `data_dir` that records which kind of store, embedded or Redis, it was used
//! with. Without it, a changed or omitted `store` setting would start on an empty store, which
//! undoes every kill.

use std::io;

use super::{Config, ConfigError, create_private_file};
use crate::files;
use crate::store::{EmbeddedStore, StoreError};
use crate::text;

const MARKER_FILE: &str = "store-kind";
/// Replaces the store kind during a restore. It matches no kind, so every release refuses to start.
const RESTORING: &str = "half-restored";

/// Fails if the store kind has changed, a restore is unfinished, or the embedded store's file is
/// missing.
pub fn check_unchanged(config: &Config) -> Result<(), ConfigError> {
    match text::read(&config.data_dir.join(MARKER_FILE)) {
        Ok(used) if used == RESTORING => Err(StoreError::half_restored().into()),
        Ok(used) if used.trim() != configured_kind(config) => Err(ConfigError(format!(
            "{} was used with the {} store, and the {} store does not know its kills and spend. \
             Set `store` back, move the data with `attp backup` and `attp restore`, or accept the \
             loss with `attp store reset`",
            config.data_dir.display(),
            text::printable(used.trim(), 20),
            configured_kind(config)
        ))),
        Ok(_) if config.redis_url.is_none() && !EmbeddedStore::exists_in(&config.data_dir) => {
            Err(ConfigError(format!(
                "the embedded store has gone from {}, and a new one would not know its kills and \
                 spend. Put it back, use `attp restore`, or accept the loss with `attp store reset`",
                config.data_dir.display()
            )))
        }
        _ => Ok(()),
    }
}

pub fn remove_marker(config: &Config) -> Result<(), ConfigError> {
    let path = config.data_dir.join(MARKER_FILE);
    files::remove_if_exists(&path)
        .map_err(|error| ConfigError(format!("cannot remove {}: {error}", path.display())))
}

/// Writes the marker file, unless it exists.
pub(super) fn mark_first_use(config: &Config) -> Result<(), ConfigError> {
    create_private_file(&config.data_dir.join(MARKER_FILE), configured_kind(config)).map(drop)
}

pub(super) fn mark_restoring(config: &Config) -> Result<(), ConfigError> {
    write_marker(config, RESTORING)
}

pub(super) fn mark_restored(config: &Config) -> Result<(), ConfigError> {
    write_marker(config, configured_kind(config))
}

fn write_marker(config: &Config, kind: &str) -> Result<(), ConfigError> {
    let path = config.data_dir.join(MARKER_FILE);
    let failed =
        |error: io::Error| ConfigError(format!("cannot write {}: {error}", path.display()));
    files::replace(&path, kind.as_bytes()).map_err(failed)
}

fn configured_kind(config: &Config) -> &'static str {
    if config.redis_url.is_some() {
        "Redis"
    } else {
        "embedded"
    }
}
