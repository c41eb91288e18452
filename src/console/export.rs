//! Downloads of an audit chain: as JSON lines, which can be verified, or as CSV for a spreadsheet.

use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::layout::PageResponse;
use super::pages::audit::selected_chain;
use super::session::SessionRequest;
use crate::error::Error;
use crate::text::{printable_at, printable_json};

/// The heading of each CSV column, and the JSON Pointer to its value in an exported line.
const COLUMNS: [(&str, &str); 16] = [
    ("position", "/position"),
    ("time", "/entry/timestamp"),
    ("type", "/entry/type"),
    ("agent", "/entry/agentId"),
    ("action", "/entry/action"),
    ("magnitude", "/entry/magnitude"),
    ("currency", "/entry/currency"),
    ("counterparty", "/entry/counterparty"),
    ("decision", "/entry/decision"),
    ("code", "/entry/code"),
    ("status", "/entry/status"),
    ("reason", "/entry/reason"),
    ("by", "/entry/by/id"),
    ("decision_id", "/entry/decisionId"),
    ("hash", "/hash"),
    ("entry", "/entry"),
];

pub async fn download(request: &SessionRequest) -> Result<PageResponse, Error> {
    let chain = selected_chain(request).await?;
    let file_stem: String = chain
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .collect();
    let pages = request
        .authority
        .audit_log
        .export_chain(&request.by, chain, 1)
        .await?;
    let (extension, media_type, body) = match request.fields.get("format") {
        None | Some("jsonl") => ("jsonl", "application/x-ndjson", Body::from_stream(pages)),
        Some("csv") => {
            // Without the byte-order mark, Excel does not read UTF-8.
            let headings = format!(
                "\u{feff}{}\r\n",
                COLUMNS.map(|(heading, _)| heading).join(",")
            );
            let rows =
                stream::iter([Ok(headings.into_bytes())]).chain(pages.map(|page| csv_rows(&page?)));
            ("csv", "text/csv; charset=utf-8", Body::from_stream(rows))
        }
        Some(_) => return Err(Error::invalid("format must be jsonl or csv")),
    };
    let disposition = format!("attachment; filename=\"audit-{file_stem}.{extension}\"");
    Ok(PageResponse::raw((
        [
            (CONTENT_TYPE, media_type.to_owned()),
            (CONTENT_DISPOSITION, disposition),
        ],
        body,
    )))
}

/// Converts JSON lines to CSV rows, skipping lines that hold no audit entry.
fn csv_rows(lines: &[u8]) -> Result<Vec<u8>, Error> {
    let mut csv = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .quote_style(csv::QuoteStyle::Always)
        .from_writer(Vec::new());
    for line in serde_json::Deserializer::from_slice(lines).into_iter::<Value>() {
        let line = line.map_err(Error::internal)?;
        if line.get("entry").is_some() {
            let cells = COLUMNS.map(|(_, pointer)| match line.pointer(pointer) {
                Some(object @ Value::Object(_)) => {
                    escape_formulas(&printable_json(&object.to_string()))
                }
                _ => escape_formulas(&printable_at(&line, pointer)),
            });
            csv.write_record(cells).map_err(Error::internal)?;
        }
    }
    csv.into_inner().map_err(Error::internal)
}

/// Prevents CSV injection by putting an apostrophe before anything that a spreadsheet could read as
/// a formula. That can be at the start of the cell or after a semicolon, which Excel treats as the
/// separator in many locales.
fn escape_formulas(text: &str) -> String {
    let (mut safe, mut at_start) = (String::with_capacity(text.len()), true);
    for c in text.chars() {
        if at_start && "=+-@＝＋－＠".contains(c) {
            safe.push('\'');
        }
        at_start = c == ';' || (at_start && (c.is_whitespace() || c == '"'));
        safe.push(c);
    }
    safe
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_cell_is_a_formula() {
        let cells = ["=1+1", " @x", "a;-2", "a;\"+2", "＝1", "a-b=c"].map(super::escape_formulas);
        assert_eq!(
            cells,
            ["'=1+1", " '@x", "a;'-2", "a;\"'+2", "'＝1", "a-b=c"]
        );
    }
}
