//! Fetches a sanctions list from a file or URL, and validates a new version against the last one.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use url::Url;

use crate::crypto::sha256;
use crate::gates::lists::{self, ListFile, ListFormat, ListParseError, MAX_LIST_BYTES};
use crate::outgoing;

const OFFICIAL_LISTS: [(&str, &str); 4] = [
    (
        "ofac",
        "https://sanctionslistservice.ofac.treas.gov/api/PublicationPreview/exports/SDN.XML",
    ),
    // The token is the public one in the Commission's own links.
    (
        "eu",
        "https://webgate.ec.europa.eu/fsd/fsf/public/files/xmlFullSanctionsList_1_1/content?token=dG9rZW4tMjAxNw",
    ),
    (
        "uk",
        "https://sanctionslist.fcdo.gov.uk/docs/UK-Sanctions-List.csv",
    ),
    (
        "un",
        "https://scsanctions.un.org/resources/xml/en/consolidated.xml",
    ),
];
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(300);
/// OFAC redirects to a signed URL on another host.
const MAX_REDIRECTS: usize = 5;
/// An update may always remove this many records, so that a very short list can be edited.
const ALWAYS_REMOVABLE: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListSource {
    /// Unique among the sources. It identifies a custom list in results and clearances.
    pub label: String,
    pub location: ListLocation,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListLocation {
    File(PathBuf),
    Url(Url),
}

/// One version of a list, parsed.
#[derive(Debug)]
pub struct ListVersion {
    /// The first 16 hex digits of the file's SHA-256.
    pub version: String,
    pub file: ListFile,
}

/// Why a list could not be loaded.
#[derive(Debug)]
pub(super) enum LoadError {
    /// The content is not a valid list. The error has a line number.
    Parse(ListParseError),
    /// The list could not be fetched, or was rejected as an update.
    Other(String),
}

impl ListSource {
    /// Parses paths, URLs and the short names of official lists, dropping duplicates. Relative
    /// paths are resolved against `directory`.
    pub fn parse_all(specs: &[String], directory: &Path) -> Result<Vec<Self>, String> {
        let mut sources: Vec<Self> = Vec::new();
        for text in specs {
            let mut source = Self::parse(text, directory)?;
            if sources.iter().any(|it| it.location == source.location) {
                continue;
            }
            let name = source.label.clone();
            let mut count = 1;
            while sources.iter().any(|it| it.label == source.label) {
                count += 1;
                source.label = format!("{name}#{count}");
            }
            sources.push(source);
        }
        Ok(sources)
    }

    /// Fetches and parses the list. An error starts with the list's location.
    pub async fn load(&self) -> Result<ListVersion, String> {
        let bytes = self.fetch().await.map_err(LoadError::Other);
        let list = bytes.and_then(|bytes| ListVersion::parse(&bytes).map_err(LoadError::Parse));
        list.map_err(|error| self.describe_error(&error))
    }

    pub(super) fn describe_error(&self, error: &LoadError) -> String {
        match error {
            LoadError::Parse(error) => format!("{}, {error}", self.location),
            LoadError::Other(error) => format!("{}: {error}", self.location),
        }
    }

    pub(super) async fn fetch(&self) -> Result<Vec<u8>, String> {
        match self.location.clone() {
            ListLocation::File(path) => super::run_blocking(move || read_file(&path)).await?,
            ListLocation::Url(url) => {
                let client = outgoing::client(&url, DOWNLOAD_TIMEOUT, MAX_REDIRECTS)?;
                outgoing::fetch_body(client.get(url), MAX_LIST_BYTES).await
            }
        }
    }

    fn parse(text: &str, directory: &Path) -> Result<Self, String> {
        let official = OFFICIAL_LISTS
            .iter()
            .find(|it| it.0.eq_ignore_ascii_case(text));
        let url_or_path = official.map_or(text, |it| it.1);
        let location = match Url::parse(url_or_path) {
            _ if !url_or_path.contains("://") => ListLocation::File(directory.join(text)),
            Ok(url) if matches!(url.scheme(), "http" | "https") => ListLocation::Url(url),
            _ => return Err("a list's address is not an http:// or https:// URL".into()),
        };
        let whole = location.to_string();
        let last = whole.rsplit(['/', '\\']).find(|part| !part.is_empty());
        let label = official.map(|it| it.0).or(last).unwrap_or(text).to_owned();
        Ok(Self { label, location })
    }
}

impl fmt::Display for ListLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => f.write_str(&outgoing::redacted_url(url)),
        }
    }
}

impl ListVersion {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, ListParseError> {
        Ok(Self {
            version: version_hash(bytes),
            file: lists::parse(bytes)?,
        })
    }

    /// Checks that this is a plausible successor of `old`. Parsing alone is not enough: a file that
    /// is truncated between two rows parses without error.
    pub(super) fn check_replacement(
        &self,
        old: &Self,
        max_shrink_percent: u8,
    ) -> Result<(), String> {
        let (new, old) = (&self.file, &old.file);
        let (before, after) = (old.usable_records(), new.usable_records());
        let lost = before.saturating_sub(after);
        if new.format.publisher() != old.format.publisher() {
            Err("it is now another publisher's list, or none's".into())
        } else if new.format != old.format {
            Err("it is now another of the publisher's files".into())
        } else if old.has_eof_marker && !new.has_eof_marker && lost > 0 {
            Err("it lacks the end mark of OFAC's files, so it is cut off".into())
        } else if lost > ALWAYS_REMOVABLE && lost * 100 > before * usize::from(max_shrink_percent) {
            Err(format!(
                "it shrank from {before} to {after} {}, which is more than max_shrink_percent allows",
                new.format.record_noun()
            ))
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for ListVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ListFile {
            format, records, ..
        } = self.file;
        let whose = ListFormat::publisher(format).map_or("own list".into(), str::to_uppercase);
        write!(
            f,
            "{records} {} ({whose}), version {}",
            format.record_noun(),
            self.version
        )
    }
}

pub(super) fn version_hash(bytes: &[u8]) -> String {
    hex::encode(sha256(bytes)).chars().take(16).collect()
}

pub(super) fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let too_large = || {
        format!(
            "it is larger than the limit of {} MiB",
            MAX_LIST_BYTES >> 20
        )
    };
    let unreadable = |error| format!("cannot read it: {error}");
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    if size > MAX_LIST_BYTES as u64 {
        return Err(too_large());
    }
    // A pipe reports no size, so the limit is also enforced while reading.
    let mut bytes = Vec::with_capacity(size as usize);
    let mut limited = file.take(MAX_LIST_BYTES as u64 + 1);
    match limited.read_to_end(&mut bytes).map_err(unreadable)? > MAX_LIST_BYTES {
        true => Err(too_large()),
        false => Ok(bytes),
    }
}
