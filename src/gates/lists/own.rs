//! A user's own list: a `name` column, and perhaps `id` and `type`.

use super::table::{Row, RowReader};
use super::{Entry, Format};

pub fn recognise(header: &Row) -> Option<(Format, RowReader)> {
    let name = header.column("name")?;
    let (id, kind) = (header.column("id"), header.column("type"));
    let reader = move |row: &Row| {
        if row.cell(name).contains('\0') {
            return Err("the name holds a NUL character; this is not a text file".to_owned());
        }
        if is_garbled(row.cell(name)) {
            return Err("the name is in an unknown code page; save the list as UTF-8".to_owned());
        }
        let mut entry = Entry::new(row.optional(id), row.optional(kind));
        entry.add_name([row.cell(name)], false);
        let Some(name) = entry.names.first() else {
            return Ok(None);
        };
        // A cleared match is tied to the id, and a row number would move to another party.
        if entry.id.is_empty() {
            entry.id.clone_from(&name.text);
        }
        Ok(Some(entry))
    };
    Some((Format::Own, Box::new(reader)))
}

/// Cyrillic, Greek or Chinese in a legacy code page reads as a run of Western accented letters,
/// and would never match.
fn is_garbled(name: &str) -> bool {
    let mut runs = name.split(|c| !('\u{a1}'..='\u{ff}').contains(&c));
    runs.any(|run| run.chars().count() >= 5)
}
