//! The note in `data_dir` of the kind of store that it was used with. Without it, a changed or
//! forgotten `store` setting would start afresh, with every kill undone.

use std::io::{self, ErrorKind};

use super::{Config, ConfigError, create_private};
use crate::files;
use crate::store::{EmbeddedStore, StoreError};
use crate::text;

const FILE: &str = "store-kind";
/// Stands in place of the kind of store during a restore, so that no build will start.
const RESTORING: &str = "half-restored";

pub fn check(config: &Config) -> Result<(), ConfigError> {
    match text::read(&config.data_dir.join(FILE)) {
        Ok(used) if used == RESTORING => Err(StoreError::half_restored().into()),
        Ok(used) if used.trim() != configured(config) => Err(ConfigError(format!(
            "{} was used with the {} store, and the {} store does not know its kills and spend. \
             Set `store` back, move the data with `attp backup` and `attp restore`, or accept the \
             loss with `attp store reset`",
            config.data_dir.display(),
            text::printable(used.trim(), 20),
            configured(config)
        ))),
        Ok(_) if config.redis_url.is_none() && !EmbeddedStore::is_in(&config.data_dir) => {
            Err(ConfigError(format!(
                "the embedded store has gone from {}, and a new one would not know its kills and \
                 spend. Put it back, use `attp restore`, or accept the loss with `attp store reset`",
                config.data_dir.display()
            )))
        }
        _ => Ok(()),
    }
}

pub fn forget(config: &Config) -> Result<(), ConfigError> {
    let path = config.data_dir.join(FILE);
    match std::fs::remove_file(&path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(ConfigError(format!(
            "cannot remove {}: {error}",
            path.display()
        ))),
        _ => Ok(()),
    }
}

/// Leaves a note that is there already as it is.
pub(super) fn note_first_use(config: &Config) -> Result<(), ConfigError> {
    create_private(&config.data_dir.join(FILE), configured(config)).map(drop)
}

pub(super) fn note_restoring(config: &Config) -> Result<(), ConfigError> {
    replace(config, RESTORING)
}

pub(super) fn note_restored(config: &Config) -> Result<(), ConfigError> {
    replace(config, configured(config))
}

fn replace(config: &Config, kind: &str) -> Result<(), ConfigError> {
    let path = config.data_dir.join(FILE);
    let failed =
        |error: io::Error| ConfigError(format!("cannot write {}: {error}", path.display()));
    files::replace(&path, kind.as_bytes()).map_err(failed)
}

fn configured(config: &Config) -> &'static str {
    if config.redis_url.is_some() {
        "Redis"
    } else {
        "embedded"
    }
}
