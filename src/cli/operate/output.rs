//! Formats API responses for a terminal. Cells are read with [`printable_at`] and JSON passes
//! through [`printable_json`], so that a response cannot inject control characters.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

pub use crate::text::printable_at;
use crate::text::printable_json;

/// A heading, and the function that extracts the column's cell from a JSON row.
pub type Column = (&'static str, fn(&Value) -> String);

pub fn format_table(columns: &[Column], rows: &[Value]) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned());
    let cells = |row| columns.iter().map(|(_, cell)| cell(row)).collect();
    align_columns(
        std::iter::once(headings.collect())
            .chain(rows.iter().map(cells))
            .collect(),
    )
}

/// Formats one resource, with a line for each of `columns` that is not empty.
pub fn format_details(columns: &[Column], resource: &Value) -> String {
    let fields = columns.iter().map(|(name, cell)| (name, cell(resource)));
    let present = fields.filter(|(_, value)| !value.is_empty());
    align_columns(
        present
            .map(|(name, value)| vec![(*name).to_owned(), value])
            .collect(),
    )
}

pub fn format_json(value: &Value) -> String {
    printable_json(&format!("{value:#}"))
}

/// Pads the cells to line up by display width, and shows an empty cell as `-`.
fn align_columns(mut rows: Vec<Vec<String>>) -> String {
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
        assert_eq!(
            format_table(columns, &rows),
            "NAME    N\n購買係  1\n-       22"
        );
    }

    #[test]
    fn json_keeps_its_meaning_without_any_control_character() {
        let value = json!("a\u{1b}\u{7f}\u{9b}\u{202e}é");
        assert_eq!(format_json(&value), r#""a\u001b\u007f\u009b\u202eé""#);
    }
}
