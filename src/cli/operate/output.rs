//! Answers as a terminal shows them. Every text passes through [`at`], so none can drive it.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

pub use crate::text::printable_at;
use crate::text::printable_json;

/// A heading, and how its cell is got from a row.
pub type Column = (&'static str, fn(&Value) -> String);

pub fn table(columns: &[Column], rows: &[Value]) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned());
    let cells = |row| columns.iter().map(|(_, cell)| cell(row)).collect();
    aligned(
        std::iter::once(headings.collect())
            .chain(rows.iter().map(cells))
            .collect(),
    )
}

/// One thing, a line for each fact that it has.
pub fn facts(columns: &[Column], thing: &Value) -> String {
    let facts = columns.iter().map(|(name, fact)| (name, fact(thing)));
    let known = facts.filter(|(_, fact)| !fact.is_empty());
    aligned(
        known
            .map(|(name, fact)| vec![(*name).to_owned(), fact])
            .collect(),
    )
}

pub fn json(value: &Value) -> String {
    printable_json(&format!("{value:#}"))
}

fn aligned(mut rows: Vec<Vec<String>>) -> String {
    let mut widths = vec![1; rows.first().map_or(0, Vec::len)];
    for row in &mut rows {
        for (cell, width) in row.iter_mut().zip(&mut widths) {
            if cell.is_empty() {
                cell.push('-');
            }
            *width = cell.width().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let padded = (row.iter().zip(&widths))
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.width())));
        padded.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn columns_line_up_beside_wide_letters() {
        let columns: &[Column] = &[
            ("NAME", |it| printable_at(it, "/name")),
            ("N", |it| printable_at(it, "/n")),
        ];
        let rows = [json!({"name": "購買係", "n": 1}), json!({"n": 22})];
        assert_eq!(table(columns, &rows), "NAME    N\n購買係  1\n-       22");
    }

    #[test]
    fn json_keeps_its_meaning_without_any_control_character() {
        let value = json!("a\u{1b}\u{7f}\u{9b}\u{202e}é");
        assert_eq!(super::json(&value), r#""a\u001b\u007f\u009b\u202eé""#);
    }
}
