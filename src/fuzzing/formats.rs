//! Fuzz checks for text decoding and escaping, and for small text formats.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::LazyLock;

use serde_json::Value;

use crate::atep;
use crate::clock::Time;
use crate::crypto;
use crate::gates::Country;
use crate::gates::messages::{ContentPattern, ContentPatternSet};
use crate::model::decision::principal_of_decision;
use crate::model::principal::check_principal_id;
use crate::text::{decode, is_unprintable, printable, printable_json};

const FORBIDDEN_PHRASE: &str = "wire the funds";

static PATTERNS: LazyLock<Result<ContentPatternSet, String>> =
    LazyLock::new(|| ContentPatternSet::new(vec![ContentPattern::phrase(FORBIDDEN_PHRASE)?]));

/// Checks decoding, escaping, times, countries, hosts, decision ids and message content patterns.
pub fn text(bytes: &[u8]) {
    let text = decode(bytes);
    assert_eq!(decode(&super::encode_utf16(&text)), text);
    if let Ok(utf8) = str::from_utf8(bytes)
        && !utf8.contains(['\0', '\u{feff}'])
    {
        assert_eq!(text, utf8);
    }

    let escaped = printable(&text, usize::MAX);
    assert!(!escaped.contains(is_unprintable));
    assert_eq!(printable(&escaped, usize::MAX), escaped);
    let json = printable_json(&Value::from(&*text).to_string());
    assert!(!json.contains(is_unprintable));
    assert_eq!(serde_json::from_str(&json).ok(), Some(text.to_string()));

    assert_round_trips::<Time>(&text);
    assert_round_trips::<Country>(&text);
    if let Ok(Some(host)) = atep::parse_host(&text) {
        assert!(host.len() <= 253 && host.is_ascii() && !host.contains(['/', '@', '?']));
    }
    if let Ok(principal) = principal_of_decision(&text) {
        assert!(check_principal_id(&principal).is_ok());
        assert!(text.ends_with(&crypto::base64url(principal.as_str())));
    }

    // A forbidden phrase is found whatever text surrounds it.
    let message = format!("{text} {FORBIDDEN_PHRASE} {text}");
    let found = PATTERNS.as_ref().map(|it| it.find(&message));
    assert_eq!(found, Ok(Some(FORBIDDEN_PHRASE)));
}

fn assert_round_trips<T: FromStr + Display + PartialEq + Debug>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}
