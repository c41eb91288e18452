//! Fuzz checks for list parsing, name matching and PDP responses. See `crate::fuzzing`.

use std::sync::LazyLock;

use serde_json::Value;

use super::GateAnswer;
use super::external_pdp::{parse_authzen_response, parse_opa_response};
use super::lists::{merge, parse};
use super::names::{
    ListedName, NameIndex, NameIndexBuilder, PartyKind, has_significant_word, has_words,
};
use super::sanctions::{DEFAULT_THRESHOLD, Screener};
use crate::text;

static INDEX: LazyLock<NameIndex> = LazyLock::new(|| {
    build_index(&[
        (PartyKind::Person, "O'QUILL, Zoe Abd al-Vorpal"),
        (PartyKind::Person, "Зоя Ворпалова"),
        (PartyKind::Person, "زويا عبد الفربال"),
        (
            PartyKind::Organisation,
            "Brask & Sons Trading Co. (B.S.T.) Ltd",
        ),
        (PartyKind::VesselOrAircraft, "MARIMOTH 7"),
    ])
});

/// Parses the input as a sanctions list in any format.
pub fn lists(bytes: &[u8]) {
    let Ok(file) = parse(bytes) else { return };
    for name in merge([&file].into_iter()).iter().flat_map(|it| &it.names) {
        assert!(has_words(&name.text) && name.text.trim() == name.text);
    }
    let from_utf16 = parse(&crate::fuzzing::encode_utf16(&text::decode(bytes)));
    assert_eq!(from_utf16.map(|it| it.entries).as_ref(), Ok(&file.entries));
    let hits = Screener::new([("own", &file)]).screen("Zoe Vorpal", DEFAULT_THRESHOLD);
    assert!(hits.iter().all(|hit| hit.score <= 100));
}

/// Uses the input as a counterparty's name, then as a listed name.
pub fn names(bytes: &[u8]) {
    let name = String::from_utf8_lossy(bytes);
    if name.chars().count() > crate::limits::MAX_COUNTERPARTY_CHARS {
        return;
    }
    let found = INDEX.search(&name, 55);
    assert!(found.iter().all(|it| (55..=100).contains(&it.score)));
    assert!(found.is_sorted_by(|a, b| a.score >= b.score && a.party != b.party));

    let self_matches = build_index(&[(PartyKind::Unknown, &name)]).search(&name, DEFAULT_THRESHOLD);
    if name.len() <= 100 && has_significant_word(&name) {
        assert!(!self_matches.is_empty(), "a listed name must match itself");
    }
}

/// Parses `body` as an OPA and as an AuthZEN response. Only a boolean `true` may allow.
pub fn pdp_response(body: &Value) {
    let is_true = |at: &str| body.pointer(at) == Some(&Value::Bool(true));
    let opa_allowed = is_true("/result") || is_true("/result/allow");
    for (parsed, allowed, review) in [
        (parse_opa_response(body), opa_allowed, "/result/review"),
        (
            parse_authzen_response(body),
            is_true("/decision"),
            "/context/review",
        ),
    ] {
        let answer = parsed.ok().map(|(answer, _)| answer);
        let no_review = matches!(body.pointer(review), None | Some(Value::Bool(false)));
        assert_eq!(answer == Some(GateAnswer::Allow), allowed && no_review);
        assert_eq!(
            answer == Some(GateAnswer::Review),
            allowed && is_true(review)
        );
    }
}

fn build_index(parties: &[(PartyKind, &str)]) -> NameIndex {
    let mut index = NameIndexBuilder::default();
    for &(kind, text) in parties {
        let (text, weak) = (text.to_owned(), false);
        index.add_party(kind, &[ListedName { text, weak }]);
    }
    index.build()
}
