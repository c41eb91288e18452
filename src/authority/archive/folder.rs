//! The archive's files.

use std::fs;
use std::io::{self, Read};
use std::path::PathBuf;

use tokio::sync::Semaphore;

use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::files;
use crate::model::archive::ArchiveSegment;

const READABLE_NAME_CHARS: usize = 40;
/// A page of the console can ask for many segments at once.
static READS: Semaphore = Semaphore::const_new(2);

#[derive(Clone)]
pub struct ArchiveFolder {
    pub path: PathBuf,
    /// The operator has chosen it.
    pub is_named: bool,
    pub has_replicas: bool,
}

impl ArchiveFolder {
    /// A replica that lacks the mount must not make a folder of its own for the only copy.
    pub(super) fn reaches_every_replica(&self) -> bool {
        !self.has_replicas || (self.is_named && self.path.is_dir())
    }
    /// Returns once the file is durable and has been read back.
    pub async fn write(
        &self,
        chain: &str,
        (first, last): (u64, u64),
        lines: Vec<u8>,
    ) -> Result<ArchiveSegment, Error> {
        // After a restore, the same positions can hold other entries. Their file has another name.
        let sha256 = crypto::sha256(&lines);
        let name = format!("{first:012}-{last:012}-{}.jsonl", short(&sha256));
        let segment = ArchiveSegment {
            first,
            last,
            file: format!("{}/{name}", folder_name(chain)),
            bytes: lines.len() as u64,
            sha256,
        };
        let (root, path) = (self.path.clone(), self.path.join(&segment.file));
        let written = blocking(move || {
            fs::create_dir_all(files::parent_dir(&path))?;
            files::sync_dir(files::parent_dir(&root))?;
            files::sync_dir(&root)?;
            files::replace(&path, &lines)
        });
        let failed = |error| self.fault(&segment, &format!("cannot be written: {error}"));
        written.await?.map_err(failed)?;
        self.read(&segment).await?;
        Ok(segment)
    }

    pub async fn read(&self, segment: &ArchiveSegment) -> Result<Vec<u8>, Error> {
        let _turn = READS.acquire().await;
        let (path, most) = (self.path.join(&segment.file), segment.bytes + 1);
        let read = blocking(move || {
            let mut lines = Vec::new();
            fs::File::open(path)?.take(most).read_to_end(&mut lines)?;
            Ok((crypto::sha256(&lines), lines))
        });
        match read.await? {
            Ok((hash, lines)) if hash == segment.sha256 => Ok(lines),
            Ok(_) => Err(self.altered(segment)),
            Err(error) => Err(self.missing(segment, &error)),
        }
    }

    /// Looks only at names and sizes.
    pub(super) async fn check_present(&self, segments: Vec<ArchiveSegment>) -> Result<(), Error> {
        let folder = self.clone();
        let check =
            move |segment: &ArchiveSegment| match fs::metadata(folder.path.join(&segment.file)) {
                Ok(found) if found.len() == segment.bytes => Ok(()),
                Ok(_) => Err(folder.altered(segment)),
                Err(error) => Err(folder.missing(segment, &error)),
            };
        blocking(move || segments.iter().try_for_each(check)).await?
    }

    fn altered(&self, segment: &ArchiveSegment) -> Error {
        self.fault(segment, "was damaged or changed; put a good copy back")
    }

    fn missing(&self, segment: &ArchiveSegment, error: &io::Error) -> Error {
        let remedy = "put it back, and give all replicas the same archive_dir";
        self.fault(segment, &format!("cannot be read: {error}; {remedy}"))
    }

    fn fault(&self, segment: &ArchiveSegment, problem: &str) -> Error {
        let (file, first, last) = (&segment.file, segment.first, segment.last);
        let hint = format!("the archive file {file}, with positions {first} to {last}, {problem}");
        let detail = format!("in {}, {hint}", self.path.display());
        Error::new(ErrorKind::Unavailable, hint).with_detail(detail)
    }
}

/// A principal's id can be any text, and some file systems ignore case.
fn folder_name(chain: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    let readable: String = chain.chars().take(READABLE_NAME_CHARS).map(plain).collect();
    format!("{readable}-{}", short(&crypto::sha256(chain)))
}

fn short(hash: &crypto::Sha256) -> String {
    hex::encode(hash).chars().take(16).collect()
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(Error::internal)
}
