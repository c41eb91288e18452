//! A user's own list: a name in one column or in parts, and perhaps `id`, `type` and aliases.

use super::table::{Row, RowReader};
use super::{Entry, Format};
use crate::gates::names::{Kind, decoded, has_words, is_telling};

const NAME: &[&str] = &["name", "fullname"];
const GIVEN: &[&str] = &["firstname", "first", "givenname", "givennames", "forename"];
const MIDDLE: &[&str] = &["middlename", "middlenames", "middle", "patronymic"];
const FAMILY: &[&str] = &["surname", "lastname", "last", "familyname"];
const ALIASES: &[&str] = &[
    "alias",
    "aliases",
    "aka",
    "akas",
    "alsoknownas",
    "othernames",
    "alternatenames",
    "alternativenames",
];
/// With the titles above, these tell a header from a title row that has the word "name".
const OTHERS: &[&str] = &[
    "id", "type", "address", "city", "comment", "comments", "country", "date", "note", "notes",
    "reason", "source",
];
/// What people type into a cell that they have nothing for.
const PLACEHOLDERS: &[&str] = &[
    "n/a", "#n/a", "n.a.", "na", "none", "null", "tbd", "unknown",
];
/// A column called `alias` may only say whether the row is one.
const FLAGS: &[&str] = &["yes", "no", "y", "n", "true", "false", "0", "1"];

/// `guessed` says that the file was not Unicode, and was read as Windows-1252.
pub fn recognise(header: &Row, guessed: bool) -> Option<(Format, RowReader)> {
    let first = |titles| titled(header, titles).next();
    let columns = Columns {
        id: header.column("id"),
        kind: header.column("type"),
        name: first(NAME),
        given: first(GIVEN),
        middle: first(MIDDLE),
        family: first(FAMILY),
        aliases: titled(header, ALIASES).collect(),
        guessed,
    };
    columns.name.or(columns.given.and(columns.family))?;
    let reader = move |row: &Row| columns.entry(row).map(Some);
    Some((Format::Own, Box::new(reader)))
}

/// Grows with the cells that are usual titles of columns. `Name:` is rather a label.
pub fn header_likeness(row: &Row) -> usize {
    let groups = [NAME, GIVEN, MIDDLE, FAMILY, ALIASES, OTHERS].into_iter();
    let worth = |at| if row.cell(at).ends_with(':') { 1 } else { 2 };
    groups.flat_map(|it| titled(row, it)).map(worth).sum()
}

struct Columns {
    id: Option<usize>,
    kind: Option<usize>,
    name: Option<usize>,
    given: Option<usize>,
    middle: Option<usize>,
    family: Option<usize>,
    aliases: Vec<usize>,
    guessed: bool,
}

impl Columns {
    fn entry(&self, row: &Row) -> Result<Entry, String> {
        let id = Some(row.optional(self.id)).filter(|id| !is_placeholder(id));
        let mut entry = Entry::new(id.unwrap_or_default(), row.optional(self.kind));
        let read = |column| {
            let text = decoded(row.optional(column));
            check_letters(&text, self.guessed).map(|()| text)
        };
        let (name, given) = (read(self.name)?, read(self.given)?);
        let (middle, family) = (read(self.middle)?, read(self.family)?);
        let parts = [&*given, &*middle, &*family].map(|it| if has_words(it) { it } else { "" });
        if self.given.and(self.family).is_some() {
            entry.add_name([&*name], false);
            if !has_words(&name) || parts.iter().filter(|it| !it.is_empty()).count() > 1 {
                entry.add_name(parts, false);
            }
        } else {
            // Beside one part, `name` is the other part, or else all of the name.
            let [given, middle, family] = parts.map(|it| if holds(&name, it) { "" } else { it });
            match self.given {
                Some(_) => entry.add_name([given, middle, &name], false),
                None => entry.add_name([&name, middle, family], false),
            }
        }
        for column in &self.aliases {
            add_aliases(&mut entry, &read(Some(*column))?);
        }
        let Some(name) = entry.names.first() else {
            return Err(match name.contains('?') {
                true => LOST.to_owned(),
                false => "the row has no name; fill it in or delete the row".to_owned(),
            });
        };
        // A cleared match is tied to the id, and a row number would move to another party.
        if entry.id.is_empty() {
            entry.id.clone_from(&name.text);
        }
        Ok(entry)
    }
}

/// The columns with one of `titles`, which may be numbered.
fn titled<'a>(header: &'a Row, titles: &'a [&str]) -> impl Iterator<Item = usize> {
    (0..header.len()).filter(move |at| {
        let letters = header.cell(*at).chars().filter(|c| c.is_alphanumeric());
        let title = letters.collect::<String>().to_lowercase();
        let unnumbered = title.trim_end_matches(char::is_numeric);
        titles.contains(&title.as_str()) || titles == ALIASES && titles.contains(&unnumbered)
    })
}

fn add_aliases(entry: &mut Entry, cell: &str) {
    let is_name = |text: &&str| !is_placeholder(text) && !is_among(FLAGS, text);
    for alias in cell.split([';', '|', '\n']).filter(is_name) {
        entry.add_name([alias], false);
        // A comma separates aliases, but also a surname or a legal form from the rest of one.
        let pieces: Vec<_> = alias.split(',').filter(|it| is_telling(it)).collect();
        let surname_first = entry.kind != Kind::Organisation
            && matches!(pieces[..], [first, _] if first.split_whitespace().count() == 1);
        if pieces.len() > 1 && !(surname_first && entry.kind == Kind::Person) {
            for piece in pieces {
                entry.add_name([piece], surname_first);
            }
        }
    }
}

fn holds(name: &str, part: &str) -> bool {
    let name = name.to_lowercase();
    let has = |word| name.split([' ', ',']).any(|it| it == word);
    name.contains(' ') && part.to_lowercase().split_whitespace().all(has)
}

fn is_placeholder(cell: &str) -> bool {
    !has_words(cell) || is_among(PLACEHOLDERS, cell)
}

fn is_among(words: &[&str], cell: &str) -> bool {
    words.iter().any(|it| it.eq_ignore_ascii_case(cell.trim()))
}

const LOST: &str = "letters of the name were lost; type it again and save the list as UTF-8";

fn check_letters(name: &str, guessed: bool) -> Result<(), String> {
    let mut after_signs = name.split('?').skip(1);
    if name.contains('\0') {
        Err("the name holds a NUL character; this is not a text file".to_owned())
    } else if is_garbled(name, guessed) {
        Err("the name is in an unknown code page; save the list as UTF-8".to_owned())
    } else if after_signs.any(|it| it.starts_with(char::is_alphabetic)) {
        Err(LOST.to_owned())
    } else {
        Ok(())
    }
}

/// A name in another legacy code page would never match. Cyrillic, Greek or Chinese reads as
/// runs of Western accented letters, and Central European letters as signs inside words.
fn is_garbled(name: &str, guessed: bool) -> bool {
    let is_high = |c: char| ('\u{a1}'..='\u{ff}').contains(&c);
    let longest = name.split(|c| !is_high(c)).map(|run| run.chars().count());
    let is_sign = |c: char| c.is_control() || "£¥¦¨¬¯±²³µ¶¸¹¼½¾×÷ŒŸ".contains(c);
    let is_odd = |word: &str| {
        let word = word.trim_matches(|c: char| c.is_ascii_punctuation() || "«»".contains(c));
        let all_high = word.chars().count() > 1 && word.chars().all(is_high);
        all_high || word.contains(is_sign) && word.contains(|c: char| c.is_ascii_alphabetic())
    };
    longest.max() >= Some(if guessed { 4 } else { 5 })
        || guessed && name.split_whitespace().any(is_odd)
}
