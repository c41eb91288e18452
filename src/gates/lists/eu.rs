//! The EU's consolidated financial sanctions list, versions 1.0 and 1.1.

use super::table::{CsvRow, RowParser};
use super::xml::XmlElement;
use super::{ListFormat, ListedParty};

/// Detects the CSV format by its header. A party has several rows, many of which hold an address or
/// a birth date and no name.
pub fn detect_csv(header: &CsvRow) -> Option<(ListFormat, RowParser)> {
    let logical_id = header.column("Entity_LogicalId")?;
    let whole = header.column("NameAlias_WholeName")?;
    let reference = header.column("Entity_EU_ReferenceNumber");
    let kind = header.column("Entity_SubjectType");
    let parts = ["First", "Middle", "Last"].map(|it| header.column(&format!("NameAlias_{it}Name")));
    let reader = move |row: &CsvRow| {
        let id = first_non_empty(row.optional_cell(reference), row.cell(logical_id));
        let mut entry = ListedParty::new(id, row.optional_cell(kind));
        let parts = parts.map(|part| row.optional_cell(part));
        add_name(&mut entry, row.cell(whole), parts, false);
        Ok(Some(entry))
    };
    Some((ListFormat::EuCsv, Box::new(reader)))
}

pub fn parse_xml_entry(node: &XmlElement) -> ListedParty {
    let id = first_non_empty(
        node.child_text("euReferenceNumber"),
        node.child_text("logicalId"),
    );
    let kind = node
        .children_named("subjectType")
        .next()
        .map(|it| it.child_text("code"));
    let mut entry = ListedParty::new(id, kind.unwrap_or_default());
    for alias in node.children_named("nameAlias") {
        let parts = ["firstName", "middleName", "lastName"].map(|part| alias.child_text(part));
        let weak = alias.child_text("strong") == "false";
        add_name(&mut entry, alias.child_text("wholeName"), parts, weak);
    }
    entry
}

fn add_name(entry: &mut ListedParty, whole: &str, parts: [&str; 3], weak: bool) {
    match whole {
        "" => entry.add_name(parts, weak),
        _ => entry.add_name([whole], weak),
    }
}

fn first_non_empty<'a>(first: &'a str, second: &'a str) -> &'a str {
    if first.is_empty() { second } else { first }
}
