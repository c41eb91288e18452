//! Where a list comes from, and one version of it.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use url::Url;

use crate::crypto::sha256;
use crate::gates::lists::{self, Format, ListFile, MAX_BYTES};
use crate::outgoing;

const OFFICIAL: [(&str, &str); 4] = [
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
/// OFAC redirects to a signed address on another host.
const MAX_REDIRECTS: usize = 5;
/// A list may always lose this many records, so that a very short one can be edited.
const ALWAYS_REMOVABLE: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// Unique among the sources. A user's own list goes by it in results and clearances.
    pub label: String,
    pub location: Location,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
    Url(Url),
}

/// A list as it was at one time.
#[derive(Debug)]
pub struct Edition {
    /// The first 16 hex digits of the file's SHA-256.
    pub version: String,
    pub file: ListFile,
}

impl Source {
    /// Reads paths, URLs and the short names of official lists. Paths start from `directory`.
    pub fn parse_all(written: &[String], directory: &Path) -> Result<Vec<Self>, String> {
        let mut sources: Vec<Self> = Vec::new();
        for text in written {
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

    /// The error names the source.
    pub async fn load(&self) -> Result<Edition, String> {
        let edition = self.fetch().await.and_then(|bytes| Edition::parse(&bytes));
        edition.map_err(|error| self.blame(&error))
    }

    pub(super) fn blame(&self, error: &str) -> String {
        let joint = if error.starts_with("line ") { "," } else { ":" };
        format!("{}{joint} {error}", self.location)
    }

    pub(super) async fn fetch(&self) -> Result<Vec<u8>, String> {
        match self.location.clone() {
            Location::File(path) => super::blocking(move || read(&path)).await?,
            Location::Url(url) => {
                let client = outgoing::new(&url, DOWNLOAD_TIMEOUT, MAX_REDIRECTS)?;
                outgoing::body(client.get(url), MAX_BYTES).await
            }
        }
    }

    fn parse(text: &str, directory: &Path) -> Result<Self, String> {
        let official = OFFICIAL.iter().find(|it| it.0.eq_ignore_ascii_case(text));
        let address = official.map_or(text, |it| it.1);
        let location = match Url::parse(address) {
            _ if !address.contains("://") => Location::File(directory.join(text)),
            Ok(url) if matches!(url.scheme(), "http" | "https") => Location::Url(url),
            _ => return Err("a list's address is not an http:// or https:// URL".into()),
        };
        let whole = location.to_string();
        let last = whole.rsplit(['/', '\\']).find(|part| !part.is_empty());
        let label = official.map(|it| it.0).or(last).unwrap_or(text).to_owned();
        Ok(Self { label, location })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => f.write_str(&outgoing::shown(url)),
        }
    }
}

impl Edition {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, String> {
        Ok(Self {
            version: version_of(bytes),
            file: lists::parse(bytes).map_err(|error| error.to_string())?,
        })
    }

    /// Whether this is believable as the next version of `old`. A file cut off between two rows
    /// reads without an error.
    pub(super) fn may_replace(&self, old: &Self, max_shrink_percent: u8) -> Result<(), String> {
        let (new, old) = (&self.file, &old.file);
        let (before, after) = (old.usable_records(), new.usable_records());
        let lost = before.saturating_sub(after);
        if new.format.publisher() != old.format.publisher() {
            Err("it is now another publisher's list, or none's".into())
        } else if new.format != old.format {
            Err("it is now another of the publisher's files".into())
        } else if old.has_end_mark && !new.has_end_mark && lost > 0 {
            Err("it lacks the end mark of OFAC's files, so it is cut off".into())
        } else if lost > ALWAYS_REMOVABLE && lost * 100 > before * usize::from(max_shrink_percent) {
            Err(format!(
                "it shrank from {before} to {after} {}, which is more than max_shrink_percent allows",
                new.format.unit()
            ))
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Edition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ListFile {
            format, records, ..
        } = self.file;
        let whose = Format::publisher(format).map_or("own list".into(), str::to_uppercase);
        write!(
            f,
            "{records} {} ({whose}), version {}",
            format.unit(),
            self.version
        )
    }
}

pub(super) fn version_of(bytes: &[u8]) -> String {
    hex::encode(sha256(bytes)).chars().take(16).collect()
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, String> {
    let too_large = || format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20);
    let unreadable = |error| format!("cannot read it: {error}");
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    if size > MAX_BYTES as u64 {
        return Err(too_large());
    }
    // A pipe has no size, so the limit is also kept while reading.
    let mut bytes = Vec::with_capacity(size as usize);
    let mut limited = file.take(MAX_BYTES as u64 + 1);
    match limited.read_to_end(&mut bytes).map_err(unreadable)? > MAX_BYTES {
        true => Err(too_large()),
        false => Ok(bytes),
    }
}
