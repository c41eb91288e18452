//! The UN Security Council's consolidated list.

use super::xml::XmlElement;
use super::{ListedParty, is_low_quality};

pub fn parse_xml_entry(node: &XmlElement) -> ListedParty {
    let id = match node.child_text("REFERENCE_NUMBER") {
        "" => node.child_text("DATAID"),
        reference => reference,
    };
    let mut entry = ListedParty::new(id, &node.name);
    let parts = ["FIRST_NAME", "SECOND_NAME", "THIRD_NAME", "FOURTH_NAME"];
    entry.add_name(parts.map(|part| node.child_text(part)), false);
    entry.add_name([node.child_text("NAME_ORIGINAL_SCRIPT")], false);
    for alias in node
        .children_named("INDIVIDUAL_ALIAS")
        .chain(node.children_named("ENTITY_ALIAS"))
    {
        let weak = is_low_quality(alias.child_text("QUALITY"));
        entry.add_name([alias.child_text("ALIAS_NAME")], weak);
    }
    entry
}
