//! The UN Security Council's consolidated list.

use super::xml::Node;
use super::{Entry, is_low_quality};

pub fn entry(node: &Node) -> Entry {
    let id = match node.get("REFERENCE_NUMBER") {
        "" => node.get("DATAID"),
        reference => reference,
    };
    let mut entry = Entry::new(id, &node.name);
    let parts = ["FIRST_NAME", "SECOND_NAME", "THIRD_NAME", "FOURTH_NAME"];
    entry.add_name(parts.map(|part| node.get(part)), false);
    entry.add_name([node.get("NAME_ORIGINAL_SCRIPT")], false);
    for alias in node.all("INDIVIDUAL_ALIAS").chain(node.all("ENTITY_ALIAS")) {
        let weak = is_low_quality(alias.get("QUALITY"));
        entry.add_name([alias.get("ALIAS_NAME")], weak);
    }
    entry
}
