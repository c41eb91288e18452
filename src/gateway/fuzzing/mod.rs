//! Fuzz checks for the gateway's parsers. See `crate::fuzzing`.

mod calls;
mod relayed;

use serde_json::Value;

use super::amount::parse_minor_units;
use super::json::{FieldSource, JsonPointer, LosslessJson};
use super::pattern::MatchQuality;
pub use super::protocols::card;
use super::{RulePattern, UrlPath};
use crate::crypto::signed_json;
use crate::strict_json;
pub use calls::{calls, grpc};
pub use relayed::{events, forward_auth_request};

/// Checks strict, lossless and canonical JSON and pointers against serde_json. The input is a
/// document, optionally followed by a NUL and a pointer.
pub fn json(bytes: &[u8]) {
    let mut parts = bytes.splitn(2, |byte| *byte == 0);
    let (bytes, pointer) = (parts.next().unwrap_or_default(), parts.next());
    let theirs = serde_json::from_slice::<Value>(bytes).ok();
    let ours = LosslessJson::parse(bytes);
    assert_eq!(ours.is_ok(), strict_json::validate(bytes).is_ok());
    let (ours, theirs) = match (ours, theirs) {
        (Ok(ours), Some(theirs)) => (ours, theirs),
        (Err(refusal), Some(_)) => {
            let causes = ["duplicate member", "depth limit"];
            return assert!(causes.iter().any(|it| refusal.reason().contains(it)));
        }
        (ours, None) => return assert!(ours.is_err()),
    };
    assert_eq!(ours.to_value(), theirs);
    let again = LosslessJson::parse(ours.to_string().as_bytes());
    assert_eq!(again.ok().as_ref(), Some(&ours));
    let object = strict_json::parse_object::<Value>(bytes).ok();
    assert_eq!(object.as_ref(), Some(&theirs).filter(|it| it.is_object()));
    let canonical = serde_json_canonicalizer::to_vec(&theirs).ok();
    assert_eq!(signed_json::canonical(&theirs).ok(), canonical);

    let pointer = String::from_utf8_lossy(pointer.unwrap_or(b"/a"));
    if let Ok(Ok(found)) = pointer.parse::<JsonPointer>().map(|it| ours.scalar_at(&it)) {
        assert!(values_agree(theirs.pointer(&pointer), found.as_deref()));
    }
}

/// Checks amounts, paths and patterns. The input has three lines: a path or an amount, and two
/// patterns.
pub fn routes(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut lines = text.split('\n');
    let [first, wide, narrow] = [(); 3].map(|()| lines.next().unwrap_or_default());

    for decimals in [0, 2, 8] {
        if let Ok(amount) = parse_minor_units(first, decimals) {
            let (unit, width) = (10_u64.pow(decimals.into()), usize::from(decimals));
            let written = format!("{}.{:0width$}", amount / unit, amount % unit);
            let given = format!("{first}{}", if first.contains('.') { "" } else { "." });
            assert_eq!(written.trim_end_matches('0'), given.trim_end_matches('0'));
            assert!(amount < 1 << 53);
        }
    }

    if let (Ok(wide), Ok(narrow)) = (
        RulePattern::parse_name(wide),
        RulePattern::parse_name(narrow),
    ) {
        let is_match = |it: &RulePattern| it.match_names(&[first]) == MatchQuality::Exact;
        assert!(wide.covers(&wide));
        assert!(!wide.covers(&narrow) || !is_match(&narrow) || is_match(&wide));
    }
    let Ok(path) = UrlPath::normalise(first) else {
        return;
    };
    // The forwarded path must parse back to the path that was matched.
    let forwarded = path.to_string();
    assert_eq!(UrlPath::normalise(&forwarded).as_ref(), Ok(&path));
    let url = url::Url::parse(&format!("http://x{forwarded}"));
    assert_eq!(url.as_ref().map(url::Url::path), Ok(&*forwarded));
    if let (Ok(wide), Ok(narrow)) = (
        RulePattern::parse_route(wide),
        RulePattern::parse_route(narrow),
    ) {
        let is_match = |it: &RulePattern| it.match_route("POST", &path) == MatchQuality::Exact;
        assert!(!wide.covers(&narrow) || !is_match(&narrow) || is_match(&wide));
    }
}

/// Whether serde_json and the gateway found the same value.
fn values_agree(theirs: Option<&Value>, ours: Option<&str>) -> bool {
    match (theirs.unwrap_or(&Value::Null), ours) {
        (Value::Null, None) => true,
        (Value::String(theirs), Some(ours)) => theirs == ours,
        (Value::Number(theirs), Some(ours)) => theirs.as_f64() == ours.parse().ok(),
        _ => false,
    }
}
