//! Writes and reads the archive's segment files, and checks their integrity.

use std::fs;
use std::io::{self, Read};
use std::path::PathBuf;

use tokio::sync::Semaphore;

use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::files;
use crate::model::archive::ArchiveSegment;

const READABLE_NAME_CHARS: usize = 40;
/// Limits concurrent file reads, because one console page can ask for many segments at once.
static READ_PERMITS: Semaphore = Semaphore::const_new(2);

/// The directory that holds the segment files, with one subdirectory for each chain.
#[derive(Clone)]
pub struct ArchiveFolder {
    pub path: PathBuf,
    /// Whether `archive_dir` is set in the configuration, rather than defaulted.
    pub is_configured: bool,
    /// Whether the store is Redis, so that other replicas may need to read the files.
    pub has_replicas: bool,
}

impl ArchiveFolder {
    /// Whether every replica can be expected to see files written here. With replicas, the
    /// directory must be configured and must already exist. Otherwise a replica that lacks the
    /// shared mount would create a local directory and put the only copy of the entries in it.
    pub(super) fn is_shared_by_all_replicas(&self) -> bool {
        !self.has_replicas || (self.is_configured && self.path.is_dir())
    }

    /// Writes a segment file. Returns once the file is durable and has been read back.
    pub async fn write(
        &self,
        chain: &str,
        (first, last): (u64, u64),
        lines: Vec<u8>,
    ) -> Result<ArchiveSegment, Error> {
        // After a restore from backup, the same positions can hold different entries. The hash in
        // the file name keeps such a segment from overwriting the earlier one.
        let sha256 = crypto::sha256(&lines);
        let name = format!("{first:012}-{last:012}-{}.jsonl", short_hex(&sha256));
        let segment = ArchiveSegment {
            first,
            last,
            file: format!("{}/{name}", chain_folder_name(chain)),
            bytes: lines.len() as u64,
            sha256,
        };
        let (root, path) = (self.path.clone(), self.path.join(&segment.file));
        let written = run_blocking(move || {
            fs::create_dir_all(files::parent_dir(&path))?;
            files::sync_dir(files::parent_dir(&root))?;
            files::sync_dir(&root)?;
            files::replace(&path, &lines)
        });
        let failed = |error| self.file_error(&segment, &format!("cannot be written: {error}"));
        written.await?.map_err(failed)?;
        self.read(&segment).await?;
        Ok(segment)
    }

    /// Reads a segment file, and fails unless its SHA-256 matches the one in the store.
    pub async fn read(&self, segment: &ArchiveSegment) -> Result<Vec<u8>, Error> {
        let _permit = READ_PERMITS.acquire().await;
        let (path, max_bytes) = (self.path.join(&segment.file), segment.bytes + 1);
        let read = run_blocking(move || {
            let mut lines = Vec::new();
            fs::File::open(path)?
                .take(max_bytes)
                .read_to_end(&mut lines)?;
            Ok((crypto::sha256(&lines), lines))
        });
        match read.await? {
            Ok((hash, lines)) if hash == segment.sha256 => Ok(lines),
            Ok(_) => Err(self.corrupt_file_error(segment)),
            Err(error) => Err(self.unreadable_file_error(segment, &error)),
        }
    }

    /// Checks that each segment's file exists and has the expected size. Reads no content.
    pub(super) async fn check_present(&self, segments: Vec<ArchiveSegment>) -> Result<(), Error> {
        let folder = self.clone();
        let check =
            move |segment: &ArchiveSegment| match fs::metadata(folder.path.join(&segment.file)) {
                Ok(metadata) if metadata.len() == segment.bytes => Ok(()),
                Ok(_) => Err(folder.corrupt_file_error(segment)),
                Err(error) => Err(folder.unreadable_file_error(segment, &error)),
            };
        run_blocking(move || segments.iter().try_for_each(check)).await?
    }

    fn corrupt_file_error(&self, segment: &ArchiveSegment) -> Error {
        self.file_error(segment, "was damaged or changed; put a good copy back")
    }

    fn unreadable_file_error(&self, segment: &ArchiveSegment, error: &io::Error) -> Error {
        let remedy = "put it back, and give all replicas the same archive_dir";
        self.file_error(segment, &format!("cannot be read: {error}; {remedy}"))
    }

    fn file_error(&self, segment: &ArchiveSegment, problem: &str) -> Error {
        let (file, first, last) = (&segment.file, segment.first, segment.last);
        let hint = format!("the archive file {file}, with positions {first} to {last}, {problem}");
        let detail = format!("in {}, {hint}", self.path.display());
        Error::new(ErrorKind::Unavailable, hint).with_detail(detail)
    }
}

/// The name of a chain's subdirectory. A principal's id can be any text, and some file systems
/// ignore case, so the name is a sanitised prefix of the id plus a hash of the whole id.
fn chain_folder_name(chain: &str) -> String {
    let sanitise = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    let readable: String = chain
        .chars()
        .take(READABLE_NAME_CHARS)
        .map(sanitise)
        .collect();
    format!("{readable}-{}", short_hex(&crypto::sha256(chain)))
}

fn short_hex(hash: &crypto::Sha256) -> String {
    hex::encode(hash).chars().take(16).collect()
}

async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let joined = tokio::task::spawn_blocking(work).await;
    joined.map_err(Error::internal)
}
