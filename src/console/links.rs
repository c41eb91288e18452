//! The addresses of pages.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// `path` with those of `fields` that have a value.
pub fn with(path: &str, fields: &[(&str, Option<&str>)]) -> String {
    let given = fields
        .iter()
        .filter_map(|(name, value)| Some((name, (*value)?)));
    match form_urlencoded::Serializer::new(String::new())
        .extend_pairs(given)
        .finish()
    {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

pub fn agent(id: &str) -> String {
    format!("/console/agents/{}", utf8_percent_encode(id, IN_SEGMENT))
}

pub fn principal(id: &str) -> String {
    with("/console/agents", &[("principal", Some(id))])
}

/// `at` is the position of its envelope, which outlasts the decision's own record.
pub fn decision(id: &str, at: Option<u64>) -> String {
    let path = format!("/console/decisions/{}", utf8_percent_encode(id, IN_SEGMENT));
    with(&path, &[("at", at.map(|at| at.to_string()).as_deref())])
}

pub fn chain(chain: &str, until: Option<u64>) -> String {
    let until = until.map(|until| until.to_string());
    with(
        "/console/audit",
        &[("chain", Some(chain)), ("until", until.as_deref())],
    )
}
