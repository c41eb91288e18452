//! The UK Sanctions List, and the Treasury's older ConList. In both, `Name 6` is the family name
//! or an organisation's whole name.

use super::table::{CsvRow, RowParser};
use super::xml::XmlElement;
use super::{ListFormat, ListedParty, is_low_quality};

pub fn detect_csv(header: &CsvRow) -> Option<(ListFormat, RowParser)> {
    header.column("Name 6")?;
    let (format, id) = match header.column("Unique ID") {
        Some(id) => (ListFormat::UkCsv, id),
        None => (ListFormat::UkConList, header.column("Group ID")?),
    };
    let any_column = |titles: [&str; 2]| titles.into_iter().find_map(|title| header.column(title));
    let kind = any_column(["Designation Type", "Group Type"]);
    let quality = any_column(["Alias strength", "Alias Quality"]);
    let non_latin = header.column("Name non-latin script");
    let parts = [1, 2, 3, 4, 5, 6].map(|number| header.column(&format!("Name {number}")));
    let reader = move |row: &CsvRow| {
        if row.cell(id).is_empty() {
            return Err("the row has no id; the file may be cut off".to_owned());
        }
        let mut entry = ListedParty::new(row.cell(id), row.optional_cell(kind));
        let weak = is_low_quality(row.optional_cell(quality));
        entry.add_name(parts.map(|part| row.optional_cell(part)), weak);
        entry.add_name([row.optional_cell(non_latin)], weak);
        Ok(Some(entry))
    };
    Some((format, Box::new(reader)))
}

pub fn parse_xml_entry(node: &XmlElement) -> ListedParty {
    let mut entry = ListedParty::new(
        node.child_text("UniqueID"),
        node.child_text("IndividualEntityShip"),
    );
    for name in node.nested("Names", "Name") {
        let parts = ["Name1", "Name2", "Name3", "Name4", "Name5", "Name6"];
        let weak = is_low_quality(name.child_text("AliasStrength"));
        entry.add_name(parts.map(|part| name.child_text(part)), weak);
    }
    for name in node.nested("NonLatinNames", "NonLatinName") {
        entry.add_name([name.child_text("NameNonLatinScript")], false);
    }
    entry
}
