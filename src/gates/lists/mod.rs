//! Parses sanctions lists in their publishers' formats. The format is detected from the content.

mod custom;
mod eu;
mod ofac;
mod table;
mod uk;
mod un;
mod xml;

use std::collections::HashMap;
use std::fmt;

use super::names::{ListedName, PartyKind, has_words};

/// The maximum size of a list file.
pub const MAX_LIST_BYTES: usize = 256 << 20;

/// A list file's format. One publisher's files are merged in the order of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListFormat {
    OfacXml,
    OfacCsv,
    OfacAliases,
    OfacComments,
    OfacAddresses,
    EuXml,
    EuCsv,
    UkXml,
    UkCsv,
    UkConList,
    UnXml,
    Custom,
}

impl ListFormat {
    /// The publisher's short name, or `None` for a custom list.
    pub fn publisher(self) -> Option<&'static str> {
        match self {
            Self::OfacXml
            | Self::OfacCsv
            | Self::OfacAliases
            | Self::OfacComments
            | Self::OfacAddresses => Some("ofac"),
            Self::EuXml | Self::EuCsv => Some("eu"),
            Self::UkXml | Self::UkCsv | Self::UkConList => Some("uk"),
            Self::UnXml => Some("un"),
            Self::Custom => None,
        }
    }

    /// What [`ListFile::records`] counts.
    pub fn record_noun(self) -> &'static str {
        match self {
            Self::OfacAliases => "aliases",
            Self::OfacComments => "comments",
            Self::OfacAddresses => "addresses",
            _ => "entries",
        }
    }
}

/// The parsed content of one file.
#[derive(Debug)]
pub struct ListFile {
    pub format: ListFormat,
    pub records: usize,
    pub entries: Vec<ListedParty>,
    /// The file ends with the byte 0x1A, as OFAC's complete CSV files do.
    pub has_eof_marker: bool,
}

/// A listed party.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListedParty {
    pub id: String,
    pub kind: PartyKind,
    pub names: Vec<ListedName>,
    pub wallets: Vec<String>,
    /// OFAC's remarks field. Kept only if it holds aliases or wallets, or may continue in the
    /// comments file.
    remarks: String,
}

/// Why a file is not a usable list.
#[derive(Debug, PartialEq, Eq)]
pub struct ListParseError {
    line: u64,
    cause: String,
}

/// Parses a list in any supported format. A list without records is rejected, because it is almost
/// certainly a failed export.
pub fn parse(bytes: &[u8]) -> Result<ListFile, ListParseError> {
    if let Some(what) = binary_format(bytes) {
        return Err(ListParseError::at(1, format!("this is {what}")));
    }
    let text = crate::text::decode(bytes);
    let without_marker = text.trim_end().strip_suffix('\u{1a}');
    let content = without_marker.unwrap_or(&text);
    let mut file = match content.trim_start().chars().next() {
        None => return Err(ListParseError::at(1, "the file is empty")),
        Some('<') => xml::parse(content)?,
        Some(_) => table::parse(content, crate::text::is_encoding_guessed(bytes))?,
    };
    file.has_eof_marker = without_marker.is_some();
    if file.usable_records() == 0 {
        let last = content.trim_end().lines().count();
        let cause = match file.records {
            0 => "the list has no entries",
            _ => "no entry of the list has a name",
        };
        return Err(ListParseError::at(last as u64, cause));
    }
    Ok(file)
}

/// Merges the files of one list by entry id. OFAC spreads a party over three files.
pub fn merge<'a>(files: impl Iterator<Item = &'a ListFile>) -> Vec<ListedParty> {
    let mut files: Vec<_> = files.collect();
    files.sort_by_key(|file| file.format);
    let mut merged = EntryMerger::default();
    for file in files {
        for entry in &file.entries {
            let mut entry = entry.clone();
            if file.format == ListFormat::OfacCsv {
                // If a second main file has the same party, separate its remarks from the first's.
                entry.remarks.insert_str(0, "; ");
            }
            merged.add(entry);
        }
    }
    merged.entries.iter_mut().for_each(ofac::parse_remarks);
    merged.entries.retain(|entry| !entry.names.is_empty());
    merged.entries
}

impl ListedParty {
    fn new(id: &str, kind: &str) -> Self {
        let kind = match kind.trim().to_ascii_lowercase().as_str() {
            "individual" | "person" | "p" => PartyKind::Person,
            "entity" | "enterprise" | "organisation" | "organization" | "company" | "e" => {
                PartyKind::Organisation
            }
            "vessel" | "ship" | "aircraft" => PartyKind::VesselOrAircraft,
            _ => PartyKind::Unknown,
        };
        Self {
            id: id.trim().to_owned(),
            kind,
            ..Self::default()
        }
    }

    /// Joins `parts` into a name and adds it, unless it is blank or a duplicate. A duplicate stays
    /// weak only if both are weak.
    fn add_name<'a>(&mut self, parts: impl IntoIterator<Item = &'a str>, weak: bool) {
        let words: Vec<_> = parts.into_iter().flat_map(str::split_whitespace).collect();
        let text = words.join(" ");
        match self.names.iter_mut().find(|name| name.text == text) {
            Some(existing) => existing.weak &= weak,
            None if has_words(&text) => self.names.push(ListedName { text, weak }),
            None => {}
        }
    }
}

/// Merges entries that have the same id, keeping the order of first appearance.
#[derive(Default)]
struct EntryMerger {
    entries: Vec<ListedParty>,
    positions: HashMap<String, usize>,
}

impl EntryMerger {
    fn add(&mut self, entry: ListedParty) {
        let position = self.positions.get(&entry.id);
        let Some(existing) = position.and_then(|at| self.entries.get_mut(*at)) else {
            self.positions.insert(entry.id.clone(), self.entries.len());
            self.entries.push(entry);
            return;
        };
        for name in &entry.names {
            existing.add_name([name.text.as_str()], name.weak);
        }
        existing.wallets.extend(entry.wallets);
        existing.remarks.push_str(&entry.remarks);
    }
}

impl ListFile {
    /// The number of records, excluding entries that have no name and so can never match.
    pub fn usable_records(&self) -> usize {
        let nameless = self.entries.iter().filter(|it| it.names.is_empty());
        match self.format {
            ListFormat::OfacComments | ListFormat::OfacAddresses => self.records,
            _ => self.records.saturating_sub(nameless.count()),
        }
    }

    fn new(format: ListFormat, entries: Vec<ListedParty>) -> Self {
        Self {
            format,
            records: entries.len(),
            entries,
            has_eof_marker: false,
        }
    }
}

impl ListParseError {
    fn at(line: u64, cause: impl Into<String>) -> Self {
        Self {
            line,
            cause: cause.into(),
        }
    }
}

impl fmt::Display for ListParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

/// Describes a binary format that is often supplied by mistake, by its magic bytes.
fn binary_format(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0x1f, 0x8b, ..] => Some("a gzip archive; unpack it first"),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Some("a workbook or a zip archive; save the list as CSV")
        }
        [b'%', b'P', b'D', b'F', ..] => Some("a PDF; use the publisher's CSV or XML"),
        _ => None,
    }
}

/// UN and UK lists grade an alias as `Low` or `Low quality a.k.a`.
fn is_low_quality(quality: &str) -> bool {
    let start = quality.trim().get(..3);
    start.is_some_and(|start| start.eq_ignore_ascii_case("low"))
}

#[cfg(test)]
mod tests;
