//! Downloading an audit chain, as the JSON lines that can be verified or as CSV for a spreadsheet.

use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::layout::Reply;
use super::pages::audit::chain_in;
use super::visit::Visit;
use crate::error::Error;
use crate::text::{printable_at, printable_json};

/// Each heading, and where its cell is in a line of the export.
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

pub async fn download(visit: &Visit) -> Result<Reply, Error> {
    let chain = chain_in(visit).await?;
    let stem: String = chain
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .collect();
    let pages = visit
        .authority
        .audit_log
        .export_chain(&visit.by, chain, 1)
        .await?;
    let (ending, media_type, body) = match visit.fields.exact("format") {
        None | Some("jsonl") => ("jsonl", "application/x-ndjson", Body::from_stream(pages)),
        Some("csv") => {
            // Without the byte-order mark, Excel does not read UTF-8.
            let headings = format!(
                "\u{feff}{}\r\n",
                COLUMNS.map(|(heading, _)| heading).join(",")
            );
            let rows =
                stream::iter([Ok(headings.into_bytes())]).chain(pages.map(|page| rows(&page?)));
            ("csv", "text/csv; charset=utf-8", Body::from_stream(rows))
        }
        Some(_) => return Err(Error::invalid("format must be jsonl or csv")),
    };
    let name = format!("attachment; filename=\"audit-{stem}.{ending}\"");
    Ok(Reply::other((
        [
            (CONTENT_TYPE, media_type.to_owned()),
            (CONTENT_DISPOSITION, name),
        ],
        body,
    )))
}

fn rows(lines: &[u8]) -> Result<Vec<u8>, Error> {
    let mut csv = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .quote_style(csv::QuoteStyle::Always)
        .from_writer(Vec::new());
    for line in serde_json::Deserializer::from_slice(lines).into_iter::<Value>() {
        let line = line.map_err(Error::internal)?;
        if line.get("entry").is_some() {
            let cells = COLUMNS.map(|(_, pointer)| match line.pointer(pointer) {
                Some(whole @ Value::Object(_)) => inert(&printable_json(&whole.to_string())),
                _ => inert(&printable_at(&line, pointer)),
            });
            csv.write_record(cells).map_err(Error::internal)?;
        }
    }
    csv.into_inner().map_err(Error::internal)
}

/// Puts an apostrophe before whatever a spreadsheet could take for a formula: at the start of the
/// cell, and after a semicolon, at which Excel splits lines in many countries.
fn inert(text: &str) -> String {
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
        let cells = ["=1+1", " @x", "a;-2", "a;\"+2", "＝1", "a-b=c"].map(super::inert);
        assert_eq!(
            cells,
            ["'=1+1", " '@x", "a;'-2", "a;\"'+2", "'＝1", "a-b=c"]
        );
    }
}
