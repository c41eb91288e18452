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
