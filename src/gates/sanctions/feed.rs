//! Follows one source: fetches it when that is due, and keeps its last good version.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::source::{self, Edition, Location, Source};
use super::{Settings, blocking};
use crate::clock::{MINUTE_MS, SECOND_MS, Time};
use crate::files;

const FIRST_RETRY_MS: i64 = 2 * SECOND_MS;
const LONGEST_RETRY_MS: i64 = 15 * MINUTE_MS;

#[derive(Clone)]
pub struct Feed {
    pub source: Source,
    /// The last good version, and when the source was last seen to hold it.
    pub held: Option<(Arc<Edition>, Time)>,
    /// Why the last attempt failed.
    pub alarm: Option<String>,
    /// Where a download is kept for the next start. The file's time is that of the download.
    copy: Option<PathBuf>,
    due: Time,
    retry_ms: i64,
    /// A file's time and size when it was last read.
    stamp: Option<(SystemTime, u64)>,
}

impl Feed {
    /// Starts from the kept copy, if there is one.
    pub fn new(source: Source, folder: &Path) -> Self {
        let copy = match &source.location {
            Location::Url(url) => Some(folder.join(source::version_of(url.as_str().as_bytes()))),
            Location::File(_) => None,
        };
        let kept = copy.as_deref().filter(|copy| copy.exists());
        let held = kept.and_then(|copy| {
            let unusable = |error: &String| {
                tracing::warn!(list = source.label, error, "the kept copy is unusable")
            };
            read_copy(copy).inspect_err(unusable).ok()
        });
        Self {
            source,
            held,
            alarm: None,
            copy,
            due: Time::default(),
            retry_ms: FIRST_RETRY_MS,
            stamp: None,
        }
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.due || self.current_stamp() != self.stamp
    }

    /// Why what is held cannot be relied on.
    pub fn lack(&self, settings: &Settings, now: Time) -> Option<String> {
        let label = &self.source.label;
        let Some((edition, confirmed)) = &self.held else {
            return Some(format!("{label} is not loaded"));
        };
        if now.ms_since(*confirmed) > settings.max_age_ms {
            return Some(format!("{label} was last confirmed at {confirmed}"));
        }
        edition.file.format.publisher()?;
        let written = time_of(self.stamp?.0);
        (now.ms_since(written) > settings.max_file_age_ms?)
            .then(|| format!("{label} was last written at {written}"))
    }

    /// A failure keeps what is held and sets the alarm.
    pub async fn refresh(&mut self, settings: &Settings, now: Time) {
        self.stamp = self.current_stamp();
        match self.next_edition(settings.max_shrink_percent, now).await {
            Ok(edition) => {
                self.held = Some((edition, now));
                self.alarm = None;
                self.due = now.plus_ms(settings.refresh_ms);
                self.retry_ms = FIRST_RETRY_MS;
            }
            Err(error) => {
                self.alarm = Some(self.source.blame(&error));
                self.due = now.plus_ms(self.retry_ms.min(settings.refresh_ms));
                self.retry_ms = (self.retry_ms * 2).min(LONGEST_RETRY_MS);
            }
        }
    }

    async fn next_edition(&self, max_shrink: u8, now: Time) -> Result<Arc<Edition>, String> {
        let bytes = self.source.fetch().await?;
        let old = self.held.as_ref().map(|held| held.0.clone());
        let copy = self.copy.clone();
        blocking(move || {
            let edition = match old {
                Some(old) if old.version == source::version_of(&bytes) => old,
                _ => {
                    let new = Edition::parse(&bytes)?;
                    old.map_or(Ok(()), |old| new.may_replace(&old, max_shrink))?;
                    Arc::new(new)
                }
            };
            // A full disk is no reason to go on screening against an older list.
            if let Some(Err(error)) = copy.map(|copy| write_copy(&copy, &bytes, now)) {
                tracing::error!(%error, "cannot keep a sanctions list on disk");
            }
            Ok(edition)
        })
        .await?
    }

    fn current_stamp(&self) -> Option<(SystemTime, u64)> {
        let Location::File(path) = &self.source.location else {
            return None;
        };
        let about = std::fs::metadata(path).ok()?;
        Some((about.modified().ok()?, about.len()))
    }
}

fn read_copy(copy: &Path) -> Result<(Arc<Edition>, Time), String> {
    let modified = std::fs::metadata(copy).and_then(|about| about.modified());
    let modified = modified.map_err(|error| error.to_string())?;
    let edition = Edition::parse(&source::read(copy)?)?;
    Ok((Arc::new(edition), time_of(modified)))
}

fn time_of(at: SystemTime) -> Time {
    Time::from_ms(
        at.duration_since(UNIX_EPOCH)
            .map_or(0, |it| it.as_millis() as i64),
    )
}

fn write_copy(copy: &Path, bytes: &[u8], at: Time) -> std::io::Result<()> {
    std::fs::create_dir_all(files::folder_of(copy))?;
    let mut file = files::draft(copy)?;
    file.write_all(bytes)?;
    let at = UNIX_EPOCH + Duration::from_millis(at.ms().unsigned_abs());
    file.as_file().set_modified(at)?;
    files::publish(file, copy)
}
