//! The UK Sanctions List, and the Treasury's older ConList. In both, `Name 6` is the family name
//! or an organisation's whole name.

use super::table::{Row, RowReader};
use super::xml::Node;
use super::{Entry, Format, is_low_quality};

pub fn recognise(header: &Row) -> Option<(Format, RowReader)> {
    header.column("Name 6")?;
    let (format, id) = match header.column("Unique ID") {
        Some(id) => (Format::UkCsv, id),
        None => (Format::UkConList, header.column("Group ID")?),
    };
    let any = |titles: [&str; 2]| titles.into_iter().find_map(|title| header.column(title));
    let kind = any(["Designation Type", "Group Type"]);
    let grade = any(["Alias strength", "Alias Quality"]);
    let non_latin = header.column("Name non-latin script");
    let parts = [1, 2, 3, 4, 5, 6].map(|number| header.column(&format!("Name {number}")));
    let reader = move |row: &Row| {
        if row.cell(id).is_empty() {
            return Err("the row has no id; the file may be cut off".to_owned());
        }
        let mut entry = Entry::new(row.cell(id), row.optional(kind));
        let weak = is_low_quality(row.optional(grade));
        entry.add_name(parts.map(|part| row.optional(part)), weak);
        entry.add_name([row.optional(non_latin)], weak);
        Ok(Some(entry))
    };
    Some((format, Box::new(reader)))
}

pub fn entry(node: &Node) -> Entry {
    let mut entry = Entry::new(node.get("UniqueID"), node.get("IndividualEntityShip"));
    for name in node.within("Names", "Name") {
        let parts = ["Name1", "Name2", "Name3", "Name4", "Name5", "Name6"];
        let weak = is_low_quality(name.get("AliasStrength"));
        entry.add_name(parts.map(|part| name.get(part)), weak);
    }
    for name in node.within("NonLatinNames", "NonLatinName") {
        entry.add_name([name.get("NameNonLatinScript")], false);
    }
    entry
}
