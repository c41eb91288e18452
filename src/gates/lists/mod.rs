//! Reads sanctions lists as their publishers ship them, recognised by content.

mod eu;
mod ofac;
mod own;
mod table;
mod uk;
mod un;
mod xml;

use std::collections::HashMap;
use std::fmt;

use super::names::{Kind, Name, has_words};

/// The largest list that is read.
pub const MAX_BYTES: usize = 256 << 20;

/// In the order in which the files of one publisher are merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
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
    Own,
}

impl Format {
    /// The list that files in this format belong to; `None` for a user's own.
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
            Self::Own => None,
        }
    }

    /// What [`ListFile::records`] counts.
    pub fn unit(self) -> &'static str {
        match self {
            Self::OfacAliases => "aliases",
            Self::OfacComments => "comments",
            Self::OfacAddresses => "addresses",
            _ => "entries",
        }
    }
}

/// What one file holds.
#[derive(Debug)]
pub struct ListFile {
    pub format: Format,
    pub records: usize,
    pub entries: Vec<Entry>,
    /// It ends with the byte that closes OFAC's CSV files.
    pub has_end_mark: bool,
}

/// A listed party.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub id: String,
    pub kind: Kind,
    pub names: Vec<Name>,
    pub wallets: Vec<String>,
    /// OFAC's remarks, where they hold names or wallets or may go on in another file.
    remarks: String,
}

/// Why a file is not a usable list.
#[derive(Debug, PartialEq, Eq)]
pub struct Unreadable {
    line: u64,
    cause: String,
}

/// Reads a list in any format that is known. A list without records is refused: it is far more
/// likely a failed export than the end of all sanctions.
pub fn parse(bytes: &[u8]) -> Result<ListFile, Unreadable> {
    if let Some(what) = packaging(bytes) {
        return Err(Unreadable::at(1, format!("this is {what}")));
    }
    let text = crate::text::decode(bytes);
    let unmarked = text.trim_end().strip_suffix('\u{1a}');
    let content = unmarked.unwrap_or(&text);
    let mut file = match content.trim_start().chars().next() {
        None => return Err(Unreadable::at(1, "the file is empty")),
        Some('<') => xml::read(content)?,
        Some(_) => table::read(content, crate::text::is_guessed(bytes))?,
    };
    file.has_end_mark = unmarked.is_some();
    if file.usable_records() == 0 {
        let last = content.trim_end().lines().count();
        let cause = match file.records {
            0 => "the list has no entries",
            _ => "no entry of the list has a name",
        };
        return Err(Unreadable::at(last as u64, cause));
    }
    Ok(file)
}

/// Joins the files of one list into its entries: OFAC spreads a party over three.
pub fn merge<'a>(files: impl Iterator<Item = &'a ListFile>) -> Vec<Entry> {
    let mut files: Vec<_> = files.collect();
    files.sort_by_key(|file| file.format);
    let mut merged = Entries::default();
    for file in files {
        for entry in &file.entries {
            let mut entry = entry.clone();
            if file.format == Format::OfacCsv {
                // The same party in a second main file starts its remarks again.
                entry.remarks.insert_str(0, "; ");
            }
            merged.add(entry);
        }
    }
    merged.entries.iter_mut().for_each(ofac::read_remarks);
    merged.entries.retain(|entry| !entry.names.is_empty());
    merged.entries
}

impl Entry {
    fn new(id: &str, kind: &str) -> Self {
        let kind = match kind.trim().to_ascii_lowercase().as_str() {
            "individual" | "person" | "p" => Kind::Person,
            "entity" | "enterprise" | "organisation" | "organization" | "company" | "e" => {
                Kind::Organisation
            }
            "vessel" | "ship" | "aircraft" => Kind::Craft,
            _ => Kind::Unknown,
        };
        Self {
            id: id.trim().to_owned(),
            kind,
            ..Self::default()
        }
    }

    /// Adds the name that `parts` spell, unless it is blank or known.
    fn add_name<'a>(&mut self, parts: impl IntoIterator<Item = &'a str>, weak: bool) {
        let words: Vec<_> = parts.into_iter().flat_map(str::split_whitespace).collect();
        let text = words.join(" ");
        match self.names.iter_mut().find(|name| name.text == text) {
            Some(known) => known.weak &= weak,
            None if has_words(&text) => self.names.push(Name { text, weak }),
            None => {}
        }
    }
}

/// Entries in the order of their first mention, with later mentions of an id folded in.
#[derive(Default)]
struct Entries {
    entries: Vec<Entry>,
    positions: HashMap<String, usize>,
}

impl Entries {
    fn add(&mut self, entry: Entry) {
        let position = self.positions.get(&entry.id);
        let Some(known) = position.and_then(|at| self.entries.get_mut(*at)) else {
            self.positions.insert(entry.id.clone(), self.entries.len());
            self.entries.push(entry);
            return;
        };
        for name in &entry.names {
            known.add_name([name.text.as_str()], name.weak);
        }
        known.wallets.extend(entry.wallets);
        known.remarks.push_str(&entry.remarks);
    }
}

impl ListFile {
    /// Its records, less the entries that have no name and so can never match.
    pub fn usable_records(&self) -> usize {
        let nameless = self.entries.iter().filter(|it| it.names.is_empty());
        match self.format {
            Format::OfacComments | Format::OfacAddresses => self.records,
            _ => self.records.saturating_sub(nameless.count()),
        }
    }

    fn new(format: Format, entries: Vec<Entry>) -> Self {
        Self {
            format,
            records: entries.len(),
            entries,
            has_end_mark: false,
        }
    }
}

impl Unreadable {
    fn at(line: u64, cause: impl Into<String>) -> Self {
        Self {
            line,
            cause: cause.into(),
        }
    }
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

fn packaging(bytes: &[u8]) -> Option<&'static str> {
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
fn is_low_quality(grade: &str) -> bool {
    let start = grade.trim().get(..3);
    start.is_some_and(|start| start.eq_ignore_ascii_case("low"))
}

#[cfg(test)]
mod tests;
