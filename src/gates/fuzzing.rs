//! See `crate::fuzzing`.

use std::sync::LazyLock;

use serde_json::Value;

use super::Answer;
use super::lists::{merge, parse};
use super::names::{Index, IndexBuilder, Kind, Name, has_words, is_telling};
use super::outside::{read_authzen, read_opa};
use super::sanctions::{DEFAULT_THRESHOLD, Screener};
use crate::text;

static INDEX: LazyLock<Index> = LazyLock::new(|| {
    index_of(&[
        (Kind::Person, "O'QUILL, Zoe Abd al-Vorpal"),
        (Kind::Person, "Зоя Ворпалова"),
        (Kind::Person, "زويا عبد الفربال"),
        (Kind::Organisation, "Brask & Sons Trading Co. (B.S.T.) Ltd"),
        (Kind::Craft, "MARIMOTH 7"),
    ])
});

/// A sanctions list in any format.
pub fn lists(bytes: &[u8]) {
    let Ok(file) = parse(bytes) else { return };
    for name in merge([&file].into_iter()).iter().flat_map(|it| &it.names) {
        assert!(has_words(&name.text) && name.text.trim() == name.text);
    }
    let saved = parse(&crate::fuzzing::utf16(&text::decode(bytes)));
    assert_eq!(saved.map(|it| it.entries).as_ref(), Ok(&file.entries));
    let hits = Screener::new([("own", &file)]).screen("Zoe Vorpal", DEFAULT_THRESHOLD);
    assert!(hits.iter().all(|hit| hit.score <= 100));
}

/// A name, as a counterparty and as a listed party.
pub fn names(bytes: &[u8]) {
    let name = String::from_utf8_lossy(bytes);
    if name.chars().count() > crate::limits::MAX_COUNTERPARTY_CHARS {
        return;
    }
    let found = INDEX.search(&name, 55);
    assert!(found.iter().all(|it| (55..=100).contains(&it.score)));
    assert!(found.is_sorted_by(|a, b| a.score >= b.score && a.party != b.party));

    let itself = index_of(&[(Kind::Unknown, &name)]).search(&name, DEFAULT_THRESHOLD);
    if name.len() <= 100 && is_telling(&name) {
        assert!(!itself.is_empty(), "a listed name must match itself");
    }
}

/// What OPA or an AuthZEN server answers. Only a plain yes allows.
pub fn outside_answer(body: &Value) {
    let is_true = |at: &str| body.pointer(at) == Some(&Value::Bool(true));
    let opa_agrees = is_true("/result") || is_true("/result/allow");
    for (read, agrees, review) in [
        (read_opa(body), opa_agrees, "/result/review"),
        (read_authzen(body), is_true("/decision"), "/context/review"),
    ] {
        let answer = read.ok().map(|(answer, _)| answer);
        let plain = matches!(body.pointer(review), None | Some(Value::Bool(false)));
        assert_eq!(answer == Some(Answer::Allow), agrees && plain);
        assert_eq!(answer == Some(Answer::Review), agrees && is_true(review));
    }
}

fn index_of(parties: &[(Kind, &str)]) -> Index {
    let mut index = IndexBuilder::default();
    for &(kind, text) in parties {
        let (text, weak) = (text.to_owned(), false);
        index.add_party(kind, &[Name { text, weak }]);
    }
    index.build()
}
