//! Tracks one list source: fetches it on schedule and keeps its last good version.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::source::{self, ListLocation, ListSource, ListVersion, LoadError};
use super::{SanctionsSettings, run_blocking};
use crate::clock::{MINUTE_MS, SECOND_MS, Time};
use crate::files;

const FIRST_RETRY_MS: i64 = 2 * SECOND_MS;
const MAX_RETRY_MS: i64 = 15 * MINUTE_MS;

#[derive(Clone)]
pub struct ListFeed {
    pub source: ListSource,
    /// The last good version, and when it was last fetched successfully.
    pub loaded: Option<(Arc<ListVersion>, Time)>,
    /// Why the last attempt failed.
    pub last_error: Option<String>,
    /// Where a download is saved for the next start. The file's modification time is the time of
    /// the download.
    cache_file: Option<PathBuf>,
    next_refresh: Time,
    retry_ms: i64,
    /// For a file source, its modification time and size when it was last read.
    file_stamp: Option<(SystemTime, u64)>,
}

impl ListFeed {
    /// Loads the cached download from `folder`, if there is one.
    pub fn new(source: ListSource, folder: &Path) -> Self {
        let cache_file = match &source.location {
            ListLocation::Url(url) => {
                Some(folder.join(source::version_hash(url.as_str().as_bytes())))
            }
            ListLocation::File(_) => None,
        };
        let existing = cache_file
            .as_deref()
            .filter(|cache_file| cache_file.exists());
        let loaded = existing.and_then(|cache_file| {
            let unusable = |error: &String| {
                tracing::warn!(list = source.label, error, "the kept copy is unusable")
            };
            read_cache_file(cache_file).inspect_err(unusable).ok()
        });
        Self {
            source,
            loaded,
            last_error: None,
            cache_file,
            next_refresh: Time::default(),
            retry_ms: FIRST_RETRY_MS,
            file_stamp: None,
        }
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.next_refresh || self.current_file_stamp() != self.file_stamp
    }

    /// Returns why the list cannot be relied on: it is missing or too old.
    pub fn unusable_reason(&self, settings: &SanctionsSettings, now: Time) -> Option<String> {
        let label = &self.source.label;
        let Some((list, confirmed)) = &self.loaded else {
            return Some(format!("{label} is not loaded"));
        };
        if now.ms_since(*confirmed) > settings.max_age_ms {
            return Some(format!("{label} was last confirmed at {confirmed}"));
        }
        list.file.format.publisher()?;
        let modified = to_time(self.file_stamp?.0);
        (now.ms_since(modified) > settings.max_file_age_ms?)
            .then(|| format!("{label} was last written at {modified}"))
    }

    /// Fetches the list. On failure, keeps the loaded version, records the error and schedules a
    /// retry with exponential backoff.
    pub async fn refresh(&mut self, settings: &SanctionsSettings, now: Time) {
        self.file_stamp = self.current_file_stamp();
        match self.fetch_version(settings.max_shrink_percent, now).await {
            Ok(list) => {
                self.loaded = Some((list, now));
                self.last_error = None;
                self.next_refresh = now.plus_ms(settings.refresh_ms);
                self.retry_ms = FIRST_RETRY_MS;
            }
            Err(error) => {
                self.last_error = Some(self.source.describe_error(&error));
                self.next_refresh = now.plus_ms(self.retry_ms.min(settings.refresh_ms));
                self.retry_ms = (self.retry_ms * 2).min(MAX_RETRY_MS);
            }
        }
    }

    async fn fetch_version(
        &self,
        max_shrink: u8,
        now: Time,
    ) -> Result<Arc<ListVersion>, LoadError> {
        let bytes = self.source.fetch().await.map_err(LoadError::Other)?;
        let old = self.loaded.as_ref().map(|loaded| loaded.0.clone());
        let cache_file = self.cache_file.clone();
        run_blocking(move || {
            let list = match old {
                Some(old) if old.version == source::version_hash(&bytes) => old,
                _ => {
                    let new = ListVersion::parse(&bytes).map_err(LoadError::Parse)?;
                    if let Some(old) = old {
                        new.check_replacement(&old, max_shrink)
                            .map_err(LoadError::Other)?;
                    }
                    Arc::new(new)
                }
            };
            // Use the new version even if it cannot be saved, for example on a full disk.
            if let Some(Err(error)) =
                cache_file.map(|cache_file| write_cache_file(&cache_file, &bytes, now))
            {
                tracing::error!(%error, "cannot keep a sanctions list on disk");
            }
            Ok(list)
        })
        .await
        .map_err(LoadError::Other)?
    }

    fn current_file_stamp(&self) -> Option<(SystemTime, u64)> {
        let ListLocation::File(path) = &self.source.location else {
            return None;
        };
        let metadata = std::fs::metadata(path).ok()?;
        Some((metadata.modified().ok()?, metadata.len()))
    }
}

fn read_cache_file(cache_file: &Path) -> Result<(Arc<ListVersion>, Time), String> {
    let modified = std::fs::metadata(cache_file).and_then(|metadata| metadata.modified());
    let modified = modified.map_err(|error| error.to_string())?;
    let list =
        ListVersion::parse(&source::read_file(cache_file)?).map_err(|error| error.to_string())?;
    Ok((Arc::new(list), to_time(modified)))
}

fn to_time(at: SystemTime) -> Time {
    Time::from_ms(
        at.duration_since(UNIX_EPOCH)
            .map_or(0, |it| it.as_millis() as i64),
    )
}

fn write_cache_file(cache_file: &Path, bytes: &[u8], at: Time) -> std::io::Result<()> {
    std::fs::create_dir_all(files::parent_dir(cache_file))?;
    let mut file = files::temp_file_beside(cache_file)?;
    file.write_all(bytes)?;
    let at = UNIX_EPOCH + Duration::from_millis(at.ms().unsigned_abs());
    file.as_file().set_modified(at)?;
    files::persist(file, cache_file)
}
