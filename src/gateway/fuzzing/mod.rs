//! See `crate::fuzzing`.

mod calls;
mod relayed;

use serde_json::Value;

use super::amount::minor_units;
use super::json::{Fields, Json, Pointer};
use super::pattern::Fit;
pub use super::protocols::card;
use super::{Path, Pattern};
use crate::crypto::signed_json;
use crate::strict_json;
pub use calls::{calls, grpc};
pub use relayed::{events, question};

/// Strict JSON, the gateway's JSON, canonical JSON and pointers. A pointer may follow a NUL.
pub fn json(bytes: &[u8]) {
    let mut parts = bytes.splitn(2, |byte| *byte == 0);
    let (bytes, pointer) = (parts.next().unwrap_or_default(), parts.next());
    let theirs = serde_json::from_slice::<Value>(bytes).ok();
    let ours = Json::parse(bytes);
    assert_eq!(ours.is_ok(), strict_json::check(bytes).is_ok());
    let (ours, theirs) = match (ours, theirs) {
        (Ok(ours), Some(theirs)) => (ours, theirs),
        (Err(refusal), Some(_)) => {
            let causes = ["duplicate member", "depth limit"];
            return assert!(causes.iter().any(|it| refusal.reason().contains(it)));
        }
        (ours, None) => return assert!(ours.is_err()),
    };
    assert_eq!(ours.to_value(), theirs);
    let again = Json::parse(ours.to_string().as_bytes());
    assert_eq!(again.ok().as_ref(), Some(&ours));
    let object = strict_json::object::<Value>(bytes).ok();
    assert_eq!(object.as_ref(), Some(&theirs).filter(|it| it.is_object()));
    let canonical = serde_json_canonicalizer::to_vec(&theirs).ok();
    assert_eq!(signed_json::canonical(&theirs).ok(), canonical);

    let pointer = String::from_utf8_lossy(pointer.unwrap_or(b"/a"));
    if let Ok(Ok(found)) = pointer.parse::<Pointer>().map(|it| ours.scalar(&it)) {
        assert!(says(theirs.pointer(&pointer), found.as_deref()));
    }
}

/// On three lines: a path or an amount, and two patterns.
pub fn routes(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut lines = text.split('\n');
    let [first, wide, narrow] = [(); 3].map(|()| lines.next().unwrap_or_default());

    for decimals in [0, 2, 8] {
        if let Ok(amount) = minor_units(first, decimals) {
            let (unit, width) = (10_u64.pow(decimals.into()), usize::from(decimals));
            let written = format!("{}.{:0width$}", amount / unit, amount % unit);
            let given = format!("{first}{}", if first.contains('.') { "" } else { "." });
            assert_eq!(written.trim_end_matches('0'), given.trim_end_matches('0'));
            assert!(amount < 1 << 53);
        }
    }

    if let (Ok(wide), Ok(narrow)) = (Pattern::name(wide), Pattern::name(narrow)) {
        let fits = |it: &Pattern| it.fit_of_names(&[first]) == Fit::Exactly;
        assert!(wide.covers(&wide));
        assert!(!wide.covers(&narrow) || !fits(&narrow) || fits(&wide));
    }
    let Ok(path) = Path::normalise(first) else {
        return;
    };
    // What is forwarded must read as what was matched.
    let forwarded = path.to_string();
    assert_eq!(Path::normalise(&forwarded).as_ref(), Ok(&path));
    let url = url::Url::parse(&format!("http://x{forwarded}"));
    assert_eq!(url.as_ref().map(url::Url::path), Ok(&*forwarded));
    if let (Ok(wide), Ok(narrow)) = (Pattern::route(wide), Pattern::route(narrow)) {
        let fits = |it: &Pattern| it.fit_of_route("POST", &path) == Fit::Exactly;
        assert!(!wide.covers(&narrow) || !fits(&narrow) || fits(&wide));
    }
}

/// Whether serde_json has found what the gateway has.
fn says(theirs: Option<&Value>, ours: Option<&str>) -> bool {
    match (theirs.unwrap_or(&Value::Null), ours) {
        (Value::Null, None) => true,
        (Value::String(theirs), Some(ours)) => theirs == ours,
        (Value::Number(theirs), Some(ours)) => theirs.as_f64() == ours.parse().ok(),
        _ => false,
    }
}
