//! Parses CSV lists: detects the separator and the header, then passes each row to the format's
//! parser.

use std::cmp::Reverse;

use csv::{ReaderBuilder, StringRecord};

use super::{EntryMerger, ListFile, ListFormat, ListParseError, ListedParty, custom, eu, ofac, uk};

/// How many rows at the top are searched for the header.
const MAX_TITLE_ROWS: usize = 30;
const SEPARATORS: [u8; 4] = *b",;\t|";

/// Parses a row into an entry, or into part of one if the party spans several rows.
pub type RowParser = Box<dyn Fn(&CsvRow) -> Result<Option<ListedParty>, String>>;

pub struct CsvRow(StringRecord);

impl CsvRow {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn cell(&self, column: usize) -> &str {
        self.raw_cell(column).trim()
    }

    pub fn raw_cell(&self, column: usize) -> &str {
        self.0.get(column).unwrap_or_default()
    }

    pub fn optional_cell(&self, column: Option<usize>) -> &str {
        column.map_or("", |column| self.cell(column))
    }

    /// For a header row: finds the column with this title, ignoring case, spacing and punctuation.
    pub fn column(&self, title: &str) -> Option<usize> {
        fn letters(text: &str) -> impl Iterator<Item = char> {
            let letters = text.chars().filter(|c| c.is_alphanumeric());
            letters.map(|c| c.to_ascii_lowercase())
        }
        self.0.iter().position(|it| letters(it).eq(letters(title)))
    }
}

/// `encoding_guessed` means that the file was not Unicode and was decoded as Windows-1252.
pub fn parse(text: &str, encoding_guessed: bool) -> Result<ListFile, ListParseError> {
    let layout = SEPARATORS
        .into_iter()
        .flat_map(|separator| CsvLayout::candidates(text, separator, encoding_guessed))
        // Take the best header, so that a title row such as "Name" above it is skipped.
        .min_by_key(|layout| (Reverse(layout.header_score), layout.width == 1, layout.skip))
        .ok_or_else(|| {
            ListParseError::at(
                1,
                "this is not an OFAC, EU, UK or UN list, and no header row has a `name` column",
            )
        })?;
    let mut entries = EntryMerger::default();
    let mut count = 0;
    for (start, row) in rows(text, layout.separator).skip(layout.skip) {
        let fail = |cause: String| ListParseError::at(line_at(text, start), cause);
        let row = row.map_err(&fail)?;
        if let Some(entry) = layout.parse_row(row).map_err(&fail)? {
            entries.add(entry);
            count += 1;
        }
    }
    let mut file = ListFile::new(layout.format, entries.entries);
    if layout.skip == 0 {
        file.records = count;
    }
    Ok(file)
}

struct CsvLayout {
    format: ListFormat,
    separator: u8,
    /// The number of rows up to and including the header.
    skip: usize,
    width: usize,
    /// How much the candidate header row looks like a header.
    header_score: usize,
    reader: RowParser,
}

impl CsvLayout {
    fn candidates(text: &str, separator: u8, encoding_guessed: bool) -> impl Iterator<Item = Self> {
        let top = rows(text, separator).take(MAX_TITLE_ROWS).enumerate();
        top.filter_map(move |(at, (_, row))| {
            let row = row.ok()?;
            let (skip, (format, reader)) = match ofac::detect_csv(&row).filter(|_| at == 0) {
                Some(headerless) => (0, headerless),
                None => {
                    let known = eu::detect_csv(&row).or_else(|| uk::detect_csv(&row));
                    (
                        at + 1,
                        known.or_else(|| custom::detect_csv(&row, encoding_guessed))?,
                    )
                }
            };
            Some(Self {
                format,
                separator,
                skip,
                width: row.len(),
                header_score: match format {
                    ListFormat::Custom => custom::header_score(&row),
                    _ => usize::MAX,
                },
                reader,
            })
        })
    }

    fn parse_row(&self, mut row: CsvRow) -> Result<Option<ListedParty>, String> {
        let (found, width) = (row.len(), self.width);
        if self.format != ListFormat::Custom && found < width {
            return Err(format!(
                "the row has {found} of {width} columns; the file may be cut off"
            ));
        }
        if self.format == ListFormat::Custom && (width..found).any(|at| !row.cell(at).is_empty()) {
            if width > 1 {
                return Err(format!(
                    "the row has {found} columns and the header {width}; put a name that \
                     contains {:?} in double quotes",
                    char::from(self.separator)
                ));
            }
            // The list has a single column, so the comma is part of the name.
            let whole = row.0.iter().collect::<Vec<_>>().join(",");
            row = CsvRow(StringRecord::from(vec![whole]));
        }
        (self.reader)(&row)
    }
}

/// The rows that are not blank, each with its offset in `text`.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, Result<CsvRow, String>)> {
    let mut reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || {
        loop {
            let start = reader.position().byte() as usize;
            let mut record = StringRecord::new();
            let row = match reader.read_record(&mut record) {
                Ok(false) => return None,
                Ok(true) if record.iter().all(|cell| cell.trim().is_empty()) => continue,
                Ok(true) => {
                    let raw = text.get(start..reader.position().byte() as usize);
                    check_quotes(raw.unwrap_or_default(), separator).map(|()| CsvRow(record))
                }
                Err(error) => Err(error.to_string()),
            };
            return Some((start, row));
        }
    })
}

/// Rejects an unclosed quote. The CSV reader would put the following rows, up to the next quote or
/// the end, into one cell, and their names would silently go unscreened.
fn check_quotes(raw: &str, separator: u8) -> Result<(), String> {
    let unclosed = || Err("a quote is never closed; the file may be cut off".to_owned());
    let is_end = |byte: u8| byte == separator || byte == b'\r' || byte == b'\n';
    let mut bytes = raw.bytes().peekable();
    let mut at_start = true;
    while let Some(byte) = bytes.next() {
        if at_start && byte == b'"' {
            let mut spans_lines = false;
            loop {
                match bytes.next() {
                    None => return unclosed(),
                    Some(b'"') if bytes.next_if_eq(&b'"').is_none() => break,
                    Some(inner) => spans_lines |= inner == b'\n' || inner == b'\r',
                }
            }
            if spans_lines && bytes.peek().is_some_and(|next| !is_end(*next)) {
                return unclosed();
            }
        }
        at_start = is_end(byte);
    }
    Ok(())
}

/// The line of the first character at or after `offset` that is not a line break.
fn line_at(text: &str, offset: usize) -> u64 {
    let rest = text.get(offset..).unwrap_or_default();
    let start = text.len() - rest.trim_start_matches(['\r', '\n']).len();
    let before = text.get(..start).unwrap_or_default();
    1 + before
        .matches('\n')
        .count()
        .max(before.matches('\r').count()) as u64
}
