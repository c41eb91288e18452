//! Lists in CSV: finds the separator and the header, and hands the rows to their format.

use std::cmp::Reverse;

use csv::{ReaderBuilder, StringRecord};

use super::{Entries, Entry, Format, ListFile, Unreadable, eu, ofac, own, uk};

/// How many rows may stand above the header.
const MAX_TITLE_ROWS: usize = 30;
const SEPARATORS: [u8; 4] = *b",;\t|";

/// Turns a row into the entry that it is about, or a part of it.
pub type RowReader = Box<dyn Fn(&Row) -> Result<Option<Entry>, String>>;

pub struct Row(StringRecord);

impl Row {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn cell(&self, column: usize) -> &str {
        self.untrimmed(column).trim()
    }

    pub fn untrimmed(&self, column: usize) -> &str {
        self.0.get(column).unwrap_or_default()
    }

    pub fn optional(&self, column: Option<usize>) -> &str {
        column.map_or("", |column| self.cell(column))
    }

    /// In a header: the column with this title, whatever its case, spacing and punctuation.
    pub fn column(&self, title: &str) -> Option<usize> {
        fn letters(text: &str) -> impl Iterator<Item = char> {
            let letters = text.chars().filter(|c| c.is_alphanumeric());
            letters.map(|c| c.to_ascii_lowercase())
        }
        self.0.iter().position(|it| letters(it).eq(letters(title)))
    }
}

/// `guessed` says that the file was not Unicode, and was read as Windows-1252.
pub fn read(text: &str, guessed: bool) -> Result<ListFile, Unreadable> {
    let layout = SEPARATORS
        .into_iter()
        .flat_map(|separator| Layout::candidates(text, separator, guessed))
        // A title such as "Name" above the header is not the header.
        .min_by_key(|layout| (Reverse(layout.likeness), layout.width == 1, layout.skip))
        .ok_or_else(|| {
            Unreadable::at(
                1,
                "this is not an OFAC, EU, UK or UN list, and no header row has a `name` column",
            )
        })?;
    let mut entries = Entries::default();
    let mut count = 0;
    for (start, row) in rows(text, layout.separator).skip(layout.skip) {
        let fail = |cause: String| Unreadable::at(line_at(text, start), cause);
        let row = row.map_err(&fail)?;
        if let Some(entry) = layout.entry(row).map_err(&fail)? {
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

struct Layout {
    format: Format,
    separator: u8,
    /// The rows up to and including the header.
    skip: usize,
    width: usize,
    /// How much its first row looks like a header.
    likeness: usize,
    reader: RowReader,
}

impl Layout {
    fn candidates(text: &str, separator: u8, guessed: bool) -> impl Iterator<Item = Self> {
        let top = rows(text, separator).take(MAX_TITLE_ROWS).enumerate();
        top.filter_map(move |(at, (_, row))| {
            let row = row.ok()?;
            let (skip, (format, reader)) = match ofac::recognise(&row).filter(|_| at == 0) {
                Some(headless) => (0, headless),
                None => {
                    let known = eu::recognise(&row).or_else(|| uk::recognise(&row));
                    (at + 1, known.or_else(|| own::recognise(&row, guessed))?)
                }
            };
            Some(Self {
                format,
                separator,
                skip,
                width: row.len(),
                likeness: match format {
                    Format::Own => own::header_likeness(&row),
                    _ => usize::MAX,
                },
                reader,
            })
        })
    }

    fn entry(&self, mut row: Row) -> Result<Option<Entry>, String> {
        let (found, width) = (row.len(), self.width);
        if self.format != Format::Own && found < width {
            return Err(format!(
                "the row has {found} of {width} columns; the file may be cut off"
            ));
        }
        if self.format == Format::Own && (width..found).any(|at| !row.cell(at).is_empty()) {
            if width > 1 {
                return Err(format!(
                    "the row has {found} columns and the header {width}; put a name that \
                     contains {:?} in double quotes",
                    char::from(self.separator)
                ));
            }
            // With one column there is nothing to separate: the comma is the name's.
            let whole = row.0.iter().collect::<Vec<_>>().join(",");
            row = Row(StringRecord::from(vec![whole]));
        }
        (self.reader)(&row)
    }
}

/// The rows that are not blank, each with its offset in `text`.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, Result<Row, String>)> {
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
                    check_quotes(raw.unwrap_or_default(), separator).map(|()| Row(record))
                }
                Err(error) => Err(error.to_string()),
            };
            return Some((start, row));
        }
    })
}

/// The CSV reader lets a quote that is never closed swallow the rows after it, up to the end or
/// to the next quote. Those names would silently go unscreened.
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
