//! The EU's consolidated financial sanctions list, versions 1.0 and 1.1.

use super::table::{Row, RowReader};
use super::xml::Node;
use super::{Entry, Format};

/// A party has several rows, and many of them hold an address or a birth date and no name.
pub fn recognise(header: &Row) -> Option<(Format, RowReader)> {
    let logical_id = header.column("Entity_LogicalId")?;
    let whole = header.column("NameAlias_WholeName")?;
    let reference = header.column("Entity_EU_ReferenceNumber");
    let kind = header.column("Entity_SubjectType");
    let parts = ["First", "Middle", "Last"].map(|it| header.column(&format!("NameAlias_{it}Name")));
    let reader = move |row: &Row| {
        let id = either(row.optional(reference), row.cell(logical_id));
        let mut entry = Entry::new(id, row.optional(kind));
        let parts = parts.map(|part| row.optional(part));
        add_name(&mut entry, row.cell(whole), parts, false);
        Ok(Some(entry))
    };
    Some((Format::EuCsv, Box::new(reader)))
}

pub fn entry(node: &Node) -> Entry {
    let id = either(node.get("euReferenceNumber"), node.get("logicalId"));
    let kind = node.all("subjectType").next().map(|it| it.get("code"));
    let mut entry = Entry::new(id, kind.unwrap_or_default());
    for alias in node.all("nameAlias") {
        let parts = ["firstName", "middleName", "lastName"].map(|part| alias.get(part));
        let weak = alias.get("strong") == "false";
        add_name(&mut entry, alias.get("wholeName"), parts, weak);
    }
    entry
}

fn add_name(entry: &mut Entry, whole: &str, parts: [&str; 3], weak: bool) {
    match whole {
        "" => entry.add_name(parts, weak),
        _ => entry.add_name([whole], weak),
    }
}

fn either<'a>(first: &'a str, second: &'a str) -> &'a str {
    if first.is_empty() { second } else { first }
}
