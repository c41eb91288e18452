//! A user's custom CSV list: a name in one column or several, and optionally `id`, `type` and
//! aliases.

use super::table::{CsvRow, RowParser};
use super::{ListFormat, ListedParty};
use crate::gates::names::{PartyKind, has_significant_word, has_words, repair_encoding};

const NAME_HEADERS: &[&str] = &["name", "fullname"];
const GIVEN_NAME_HEADERS: &[&str] = &["firstname", "first", "givenname", "givennames", "forename"];
const MIDDLE_NAME_HEADERS: &[&str] = &["middlename", "middlenames", "middle", "patronymic"];
const FAMILY_NAME_HEADERS: &[&str] = &["surname", "lastname", "last", "familyname"];
const ALIAS_HEADERS: &[&str] = &[
    "alias",
    "aliases",
    "aka",
    "akas",
    "alsoknownas",
    "othernames",
    "alternatenames",
    "alternativenames",
];
/// Other common column headers. Together with those above, they distinguish the header row from a
/// title row that contains the word "name".
const OTHER_HEADERS: &[&str] = &[
    "id", "type", "address", "city", "comment", "comments", "country", "date", "note", "notes",
    "reason", "source",
];
/// Values that stand for an empty cell.
const PLACEHOLDERS: &[&str] = &[
    "n/a", "#n/a", "n.a.", "na", "none", "null", "tbd", "unknown",
];
/// A column called `alias` may be a flag that marks the row as an alias. These values are not
/// names.
const BOOLEAN_VALUES: &[&str] = &["yes", "no", "y", "n", "true", "false", "0", "1"];

/// Detects a custom list by its header. `encoding_guessed` means that the file was not Unicode and
/// was decoded as Windows-1252.
pub fn detect_csv(header: &CsvRow, encoding_guessed: bool) -> Option<(ListFormat, RowParser)> {
    let first = |titles| find_columns(header, titles).next();
    let columns = CustomColumns {
        id: header.column("id"),
        kind: header.column("type"),
        name: first(NAME_HEADERS),
        given: first(GIVEN_NAME_HEADERS),
        middle: first(MIDDLE_NAME_HEADERS),
        family: first(FAMILY_NAME_HEADERS),
        aliases: find_columns(header, ALIAS_HEADERS).collect(),
        encoding_guessed,
    };
    columns.name.or(columns.given.and(columns.family))?;
    let reader = move |row: &CsvRow| columns.parse_row(row).map(Some);
    Some((ListFormat::Custom, Box::new(reader)))
}

/// Scores how much `row` looks like a header, by its cells that are common column headers. A cell
/// such as `Name:` scores less, because it is more likely a label.
pub fn header_score(row: &CsvRow) -> usize {
    let groups = [
        NAME_HEADERS,
        GIVEN_NAME_HEADERS,
        MIDDLE_NAME_HEADERS,
        FAMILY_NAME_HEADERS,
        ALIAS_HEADERS,
        OTHER_HEADERS,
    ]
    .into_iter();
    let points = |at| if row.cell(at).ends_with(':') { 1 } else { 2 };
    groups
        .flat_map(|it| find_columns(row, it))
        .map(points)
        .sum()
}

struct CustomColumns {
    id: Option<usize>,
    kind: Option<usize>,
    name: Option<usize>,
    given: Option<usize>,
    middle: Option<usize>,
    family: Option<usize>,
    aliases: Vec<usize>,
    encoding_guessed: bool,
}

impl CustomColumns {
    fn parse_row(&self, row: &CsvRow) -> Result<ListedParty, String> {
        let id = Some(row.optional_cell(self.id)).filter(|id| !is_placeholder(id));
        let mut entry = ListedParty::new(id.unwrap_or_default(), row.optional_cell(self.kind));
        let read = |column| {
            let text = repair_encoding(row.optional_cell(column));
            check_encoding(&text, self.encoding_guessed).map(|()| text)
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
            // With only a given-name or only a family-name column, `name` holds either the other
            // part or the full name.
            let [given, middle, family] =
                parts.map(|it| if contains_part(&name, it) { "" } else { it });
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
                true => LOST_LETTERS_ERROR.to_owned(),
                false => "the row has no name; fill it in or delete the row".to_owned(),
            });
        };
        // Default to the name. A clearance refers to the id, and a row number would point to
        // another party after an edit.
        if entry.id.is_empty() {
            entry.id.clone_from(&name.text);
        }
        Ok(entry)
    }
}

/// The columns whose header is one of `titles`. Alias headers may be numbered (`AKA 2`).
fn find_columns<'a>(header: &'a CsvRow, titles: &'a [&str]) -> impl Iterator<Item = usize> {
    (0..header.len()).filter(move |at| {
        let letters = header.cell(*at).chars().filter(|c| c.is_alphanumeric());
        let title = letters.collect::<String>().to_lowercase();
        let unnumbered = title.trim_end_matches(char::is_numeric);
        titles.contains(&title.as_str()) || titles == ALIAS_HEADERS && titles.contains(&unnumbered)
    })
}

fn add_aliases(entry: &mut ListedParty, cell: &str) {
    let is_name = |text: &&str| !is_placeholder(text) && !is_one_of(BOOLEAN_VALUES, text);
    for alias in cell.split([';', '|', '\n']).filter(is_name) {
        entry.add_name([alias], false);
        // A comma may separate two aliases, or a surname or legal form from the rest of one.
        let pieces: Vec<_> = alias
            .split(',')
            .filter(|it| has_significant_word(it))
            .collect();
        let surname_first = entry.kind != PartyKind::Organisation
            && matches!(pieces[..], [first, _] if first.split_whitespace().count() == 1);
        if pieces.len() > 1 && !(surname_first && entry.kind == PartyKind::Person) {
            for piece in pieces {
                entry.add_name([piece], surname_first);
            }
        }
    }
}

/// Whether `name` has several words and includes every word of `part`.
fn contains_part(name: &str, part: &str) -> bool {
    let name = name.to_lowercase();
    let has = |word| name.split([' ', ',']).any(|it| it == word);
    name.contains(' ') && part.to_lowercase().split_whitespace().all(has)
}

fn is_placeholder(cell: &str) -> bool {
    !has_words(cell) || is_one_of(PLACEHOLDERS, cell)
}

fn is_one_of(words: &[&str], cell: &str) -> bool {
    words.iter().any(|it| it.eq_ignore_ascii_case(cell.trim()))
}

const LOST_LETTERS_ERROR: &str =
    "letters of the name were lost; type it again and save the list as UTF-8";

fn check_encoding(name: &str, encoding_guessed: bool) -> Result<(), String> {
    let mut after_question_marks = name.split('?').skip(1);
    if name.contains('\0') {
        Err("the name holds a NUL character; this is not a text file".to_owned())
    } else if is_garbled(name, encoding_guessed) {
        Err("the name is in an unknown code page; save the list as UTF-8".to_owned())
    } else if after_question_marks.any(|it| it.starts_with(char::is_alphabetic)) {
        Err(LOST_LETTERS_ERROR.to_owned())
    } else {
        Ok(())
    }
}

/// Whether `name` seems to be in a legacy code page other than Windows-1252, and so would never
/// match. Cyrillic, Greek and Chinese then decode as runs of accented Western letters, and Central
/// European letters as symbols inside words.
fn is_garbled(name: &str, encoding_guessed: bool) -> bool {
    let is_latin1_upper_half = |c: char| ('\u{a1}'..='\u{ff}').contains(&c);
    let run_lengths = name
        .split(|c| !is_latin1_upper_half(c))
        .map(|run| run.chars().count());
    let is_symbol = |c: char| c.is_control() || "£¥¦¨¬¯±²³µ¶¸¹¼½¾×÷ŒŸ".contains(c);
    let is_odd = |word: &str| {
        let word = word.trim_matches(|c: char| c.is_ascii_punctuation() || "«»".contains(c));
        let all_upper_half = word.chars().count() > 1 && word.chars().all(is_latin1_upper_half);
        all_upper_half
            || word.contains(is_symbol) && word.contains(|c: char| c.is_ascii_alphabetic())
    };
    run_lengths.max() >= Some(if encoding_guessed { 4 } else { 5 })
        || encoding_guessed && name.split_whitespace().any(is_odd)
}
