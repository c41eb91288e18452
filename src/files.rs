//! File helpers. Writes are atomic and durable: write a temporary file, sync it, rename it, and
//! sync the directory.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tempfile::{NamedTempFile, PersistError};

/// Creates a hidden temporary file in the directory of `path`. Only its owner can read it, and it
/// is deleted on drop unless it is passed to [`persist`].
pub fn temp_file_beside(path: &Path) -> io::Result<NamedTempFile> {
    NamedTempFile::new_in(parent_dir(path))
}

/// Syncs `file` and renames it to `path`, replacing any file that is there.
pub fn persist(file: NamedTempFile, path: &Path) -> io::Result<()> {
    sync_and_rename(file, path, |file| file.persist(path))
}

/// Writes `contents` to `path`, replacing any file that is there.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    persist(temp_file_with(path, contents)?, path)
}

/// Writes a new file that only its owner can read. Returns false, and changes nothing, if `path`
/// already exists.
pub fn create_new(path: &Path, contents: &[u8]) -> io::Result<bool> {
    let file = temp_file_with(path, contents)?;
    match sync_and_rename(file, path, |file| file.persist_noclobber(path)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true),
    }
}

/// Removes the file at `path`. A file that is already missing is not an error.
pub fn remove_if_exists(path: &Path) -> io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn temp_file_with(path: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
    let mut file = temp_file_beside(path)?;
    file.write_all(contents)?;
    Ok(file)
}

fn sync_and_rename(
    file: NamedTempFile,
    path: &Path,
    rename: impl FnOnce(NamedTempFile) -> Result<File, PersistError>,
) -> io::Result<()> {
    file.as_file().sync_all()?;
    rename(file)?;
    sync_dir(parent_dir(path))
}

/// Syncs a directory, so that files created or renamed in it survive a crash.
pub fn sync_dir(directory: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

pub fn parent_dir(path: &Path) -> &Path {
    let directory = path
        .parent()
        .filter(|directory| *directory != Path::new(""));
    directory.unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_new_keeps_an_existing_file_and_replace_does_not() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key.pem");
        assert!(create_new(&path, b"first").unwrap());
        assert!(!create_new(&path, b"second").unwrap());
        assert_eq!(std::fs::read(&path).unwrap(), b"first");
        replace(&path, b"third").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"third");
        assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 1);
    }
}
