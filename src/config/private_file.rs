//! Creates files that hold secrets.

use std::path::Path;

use super::ConfigError;
use crate::files;

/// Writes a new file that only its owner can read, whole or not at all. False if it exists.
pub fn create_private_file(path: &Path, contents: &str) -> Result<bool, ConfigError> {
    files::create_new(path, contents.as_bytes())
        .map_err(|error| ConfigError(format!("cannot write {}: {error}", path.display())))
}
