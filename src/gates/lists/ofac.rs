//! OFAC's SDN and non-SDN lists, which share their formats and their entry numbers.

use super::table::{Row, RowReader};
use super::xml::Node;
use super::{Entry, Format};

const NULL: &str = "-0-";
const WALLET: &str = "Digital Currency Address";
/// Remarks are cut at 1,000 characters and go on in the comments file.
const NEARLY_CUT: usize = 990;
/// Anything shorter is what the cut left of an address.
const MIN_WALLET: usize = 20;

/// The CSV files have no header: they are told apart by the shape of their first row.
pub fn recognise(row: &Row) -> Option<(Format, RowReader)> {
    let has_null = (0..row.len()).any(|column| row.cell(column) == NULL);
    let is_alias = matches!(row.cell(2), "aka" | "fka" | "nka");
    // The rest of a remark, unlike a name in a list without a header, ends a sentence of clauses.
    let is_comment = row.cell(1).ends_with('.') && row.cell(1).contains([';', '\'', ':']);
    let (format, read): (_, fn(&Row, &mut Entry)) = match row.len() {
        _ if !is_number(row.cell(0)) => return None,
        12 => (Format::OfacCsv, main_row),
        5 if is_alias => (Format::OfacAliases, |row, entry| {
            entry.add_name([row.cell(3)], false);
        }),
        6 if has_null && is_number(row.cell(1)) => (Format::OfacAddresses, |_, _| {}),
        2 if is_comment => (Format::OfacComments, |row, entry| {
            entry.remarks = row.untrimmed(1).to_owned();
        }),
        _ => return None,
    };
    let reader = move |row: &Row| {
        if !is_number(row.cell(0)) {
            return Err("the row does not start with an entry number".to_owned());
        }
        let mut entry = Entry::new(row.cell(0), "");
        read(row, &mut entry);
        Ok(Some(entry))
    };
    Some((format, Box::new(reader)))
}

pub fn entry(node: &Node) -> Entry {
    let mut entry = Entry::new(node.get("uid"), node.get("sdnType"));
    for name in std::iter::once(node).chain(node.within("akaList", "aka")) {
        // Written as in the CSV files, so that both formats give the same result.
        let text = match (name.get("lastName"), name.get("firstName")) {
            (only, "") | ("", only) => only.to_owned(),
            (last, first) => format!("{last}, {first}"),
        };
        entry.add_name([text.as_str()], name.get("category") == "weak");
    }
    let wallets = (node.within("idList", "id")).filter(|id| id.get("idType").starts_with(WALLET));
    entry.wallets = wallets.map(|id| id.get("idNumber").to_owned()).collect();
    entry
}

/// In the CSV files, weak aliases and wallets are only in the remarks.
pub fn read_remarks(entry: &mut Entry) {
    for clause in std::mem::take(&mut entry.remarks).split(';') {
        let clause = clause.trim().trim_end_matches('.');
        if let Some((_, wallet)) = clause.split_once(WALLET) {
            let address = wallet.split_whitespace().find(|it| it.len() >= MIN_WALLET);
            entry.wallets.extend(address.map(str::to_owned));
        } else if let Some(("a" | "f" | "n", quoted)) = clause.split_once(".k.a. '") {
            entry.add_name(quoted.strip_suffix('\''), true);
        }
    }
}

fn main_row(row: &Row, entry: &mut Entry) {
    let kind = match row.cell(2) {
        NULL => "entity",
        other => other,
    };
    *entry = Entry::new(row.cell(0), kind);
    entry.add_name([row.cell(1)], false);
    let remarks = row.untrimmed(11);
    if remarks.len() >= NEARLY_CUT || remarks.contains(WALLET) || remarks.contains(".k.a. '") {
        entry.remarks = remarks.to_owned();
    }
}

fn is_number(cell: &str) -> bool {
    cell.parse::<u32>().is_ok()
}
