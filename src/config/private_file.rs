//! Creates files that hold secrets.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::ConfigError;
use crate::files;

/// Atomically creates a file that only its owner can read. Returns `false`, and changes nothing, if
/// the file exists.
pub fn create_private_file(path: &Path, contents: &str) -> Result<bool, ConfigError> {
    let create = || {
        let mut file = files::draft(path)?;
        file.write_all(contents.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path).map_err(|error| error.error)?;
        files::sync_folder(files::folder_of(path))
    };
    match create() {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        Err(error) => Err(ConfigError(format!(
            "cannot write {}: {error}",
            path.display()
        ))),
    }
}
