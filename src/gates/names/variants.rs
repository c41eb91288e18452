//! Extracts the variants of a listed name, because publishers put several names into one field.

use super::PartyKind;
use super::tokeniser::{NormalisedWord, tokenise};

pub struct NameVariant {
    pub words: Vec<NormalisedWord>,
    /// The variant is only a part of the listed text.
    pub partial: bool,
}

/// Returns the whole name first, then the name without its parenthesis, and each alternative that
/// `/` or `;` separates.
pub fn variants(name: &str, kind: PartyKind) -> Vec<NameVariant> {
    let mut variants = vec![NameVariant {
        words: tokenise_given_name_first(name, kind),
        partial: false,
    }];
    if !name.contains(['(', ';', '/']) {
        return variants;
    }
    let (outside, inside) = match (name.split_once('('), name.rsplit_once(')')) {
        (Some((before, rest)), Some((_, after))) => (
            format!("{before} {after}"),
            rest.rsplit_once(')').map_or("", |it| it.0),
        ),
        _ => (name.to_owned(), ""),
    };
    // A parenthesis often holds a place or a remark, so it counts as a name only if it is in a
    // different script.
    let is_transliteration = is_latin(inside) != is_latin(&outside);
    let inside = inside.split(';').filter(|_| is_transliteration);
    let slashed: Vec<&str> = outside.split('/').collect();
    let alternatives = match slashed.iter().all(|part| is_full_name(part)) {
        true => slashed,
        false => vec![outside.as_str()],
    };
    for part in alternatives
        .iter()
        .flat_map(|it| it.split(';'))
        .chain(inside)
    {
        let words = tokenise_given_name_first(part, kind);
        if !words.is_empty() && variants.iter().all(|known| known.words != words) {
            variants.push(NameVariant {
                words,
                partial: true,
            });
        }
    }
    variants
}

/// `LAST, First Middle` becomes `First Middle LAST`, so that middle names are in the middle.
fn tokenise_given_name_first(name: &str, kind: PartyKind) -> Vec<NormalisedWord> {
    match name.split_once(',') {
        Some((family, given)) if kind.may_be_person() => {
            [tokenise(given), tokenise(family)].concat()
        }
        _ => tokenise(name),
    }
}

/// Whether a part between slashes is a name by itself. A slash may also join letters (`J/V`) or
/// single words (`Import/Export`).
fn is_full_name(part: &str) -> bool {
    let words = tokenise(part);
    words.len() > 1 && words.iter().all(|word| word.text.len() > 1)
}

fn is_latin(text: &str) -> bool {
    !text
        .chars()
        .any(|c| c.is_alphabetic() && ('\u{370}'..'\u{1e00}').contains(&c) || c > '\u{3040}')
}
