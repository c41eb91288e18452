//! OFAC's SDN and non-SDN lists, which share their formats and their entry numbers.

use super::table::{CsvRow, RowParser};
use super::xml::XmlElement;
use super::{ListFormat, ListedParty};

const NULL: &str = "-0-";
const WALLET_LABEL: &str = "Digital Currency Address";
/// Remarks are truncated at 1,000 characters and continue in the comments file.
const MAYBE_TRUNCATED_BYTES: usize = 990;
/// A shorter string is a fragment of a truncated wallet address.
const MIN_WALLET_BYTES: usize = 20;

/// OFAC's CSV files have no header, so the format is detected from the shape of the first row.
pub fn detect_csv(row: &CsvRow) -> Option<(ListFormat, RowParser)> {
    let has_null = (0..row.len()).any(|column| row.cell(column) == NULL);
    let is_alias = matches!(row.cell(2), "aka" | "fka" | "nka");
    // A continued remark ends with a full stop and has other punctuation. This distinguishes it
    // from a name in a two-column list that lacks a header.
    let is_comment = row.cell(1).ends_with('.') && row.cell(1).contains([';', '\'', ':']);
    let (format, read): (_, fn(&CsvRow, &mut ListedParty)) = match row.len() {
        _ if !is_number(row.cell(0)) => return None,
        12 => (ListFormat::OfacCsv, parse_main_row),
        5 if is_alias => (ListFormat::OfacAliases, |row, entry| {
            entry.add_name([row.cell(3)], false);
        }),
        6 if has_null && is_number(row.cell(1)) => (ListFormat::OfacAddresses, |_, _| {}),
        2 if is_comment => (ListFormat::OfacComments, |row, entry| {
            entry.remarks = row.raw_cell(1).to_owned();
        }),
        _ => return None,
    };
    let reader = move |row: &CsvRow| {
        if !is_number(row.cell(0)) {
            return Err("the row does not start with an entry number".to_owned());
        }
        let mut entry = ListedParty::new(row.cell(0), "");
        read(row, &mut entry);
        Ok(Some(entry))
    };
    Some((format, Box::new(reader)))
}

pub fn parse_xml_entry(node: &XmlElement) -> ListedParty {
    let mut entry = ListedParty::new(node.child_text("uid"), node.child_text("sdnType"));
    for name in std::iter::once(node).chain(node.nested("akaList", "aka")) {
        // Use the CSV files' `LAST, First` form, so that both formats give the same result.
        let text = match (name.child_text("lastName"), name.child_text("firstName")) {
            (only, "") | ("", only) => only.to_owned(),
            (last, first) => format!("{last}, {first}"),
        };
        entry.add_name([text.as_str()], name.child_text("category") == "weak");
    }
    let wallets = (node.nested("idList", "id"))
        .filter(|id| id.child_text("idType").starts_with(WALLET_LABEL));
    entry.wallets = wallets
        .map(|id| id.child_text("idNumber").to_owned())
        .collect();
    entry
}

/// Extracts weak aliases and wallet addresses, which the CSV files have only in the remarks.
pub fn parse_remarks(entry: &mut ListedParty) {
    for clause in std::mem::take(&mut entry.remarks).split(';') {
        let clause = clause.trim().trim_end_matches('.');
        if let Some((_, wallet)) = clause.split_once(WALLET_LABEL) {
            let address = wallet
                .split_whitespace()
                .find(|it| it.len() >= MIN_WALLET_BYTES);
            entry.wallets.extend(address.map(str::to_owned));
        } else if let Some(("a" | "f" | "n", quoted)) = clause.split_once(".k.a. '") {
            entry.add_name(quoted.strip_suffix('\''), true);
        }
    }
}

fn parse_main_row(row: &CsvRow, entry: &mut ListedParty) {
    let kind = match row.cell(2) {
        NULL => "entity",
        other => other,
    };
    *entry = ListedParty::new(row.cell(0), kind);
    entry.add_name([row.cell(1)], false);
    let remarks = row.raw_cell(11);
    if remarks.len() >= MAYBE_TRUNCATED_BYTES
        || remarks.contains(WALLET_LABEL)
        || remarks.contains(".k.a. '")
    {
        entry.remarks = remarks.to_owned();
    }
}

fn is_number(cell: &str) -> bool {
    cell.parse::<u32>().is_ok()
}
