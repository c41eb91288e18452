//! Builds the URLs of console pages.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const PATH_SEGMENT_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Appends a query string made of those `fields` that have a value.
pub fn with_query(path: &str, fields: &[(&str, Option<&str>)]) -> String {
    let present = fields
        .iter()
        .filter_map(|(name, value)| Some((name, (*value)?)));
    match form_urlencoded::Serializer::new(String::new())
        .extend_pairs(present)
        .finish()
    {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

pub fn agent(id: &str) -> String {
    format!(
        "/console/agents/{}",
        utf8_percent_encode(id, PATH_SEGMENT_ESCAPES)
    )
}

/// The list of agents, filtered to one principal.
pub fn principal(id: &str) -> String {
    with_query("/console/agents", &[("principal", Some(id))])
}

/// `at` is the position of the decision's envelope in the audit chain. The page falls back to it
/// once the decision's own record has been dropped.
pub fn decision(id: &str, at: Option<u64>) -> String {
    let path = format!(
        "/console/decisions/{}",
        utf8_percent_encode(id, PATH_SEGMENT_ESCAPES)
    );
    with_query(&path, &[("at", at.map(|at| at.to_string()).as_deref())])
}

/// The page of `chain` that ends at position `until`, or else at the newest entry.
pub fn audit_chain(chain: &str, until: Option<u64>) -> String {
    let until = until.map(|until| until.to_string());
    with_query(
        "/console/audit",
        &[("chain", Some(chain)), ("until", until.as_deref())],
    )
}
