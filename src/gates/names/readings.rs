//! The names inside one listed name: publishers pack several into a field.

use super::Kind;
use super::words::{Word, split};

pub struct Reading {
    pub words: Vec<Word>,
    /// It is only a part of what was listed.
    pub partial: bool,
}

/// The whole name first; then the name without its brackets, and each alternative in it.
pub fn readings(name: &str, kind: Kind) -> Vec<Reading> {
    let mut readings = vec![Reading {
        words: in_spoken_order(name, kind),
        partial: false,
    }];
    if !name.contains(['(', ';', '/']) {
        return readings;
    }
    let (outside, inside) = match (name.split_once('('), name.rsplit_once(')')) {
        (Some((before, rest)), Some((_, after))) => (
            format!("{before} {after}"),
            rest.rsplit_once(')').map_or("", |it| it.0),
        ),
        _ => (name.to_owned(), ""),
    };
    // Brackets hold a place or a remark as often as a name, unless they change the script.
    let transcribed = is_latin(inside) != is_latin(&outside);
    let inside = inside.split(';').filter(|_| transcribed);
    let slashed: Vec<&str> = outside.split('/').collect();
    let alternatives = match slashed.iter().all(|part| stands_alone(part)) {
        true => slashed,
        false => vec![outside.as_str()],
    };
    for part in alternatives
        .iter()
        .flat_map(|it| it.split(';'))
        .chain(inside)
    {
        let words = in_spoken_order(part, kind);
        if !words.is_empty() && readings.iter().all(|known| known.words != words) {
            readings.push(Reading {
                words,
                partial: true,
            });
        }
    }
    readings
}

/// `LAST, First Middle` becomes `First Middle LAST`, so that middle names are in the middle.
fn in_spoken_order(name: &str, kind: Kind) -> Vec<Word> {
    match name.split_once(',') {
        Some((family, given)) if kind.may_be_person() => [split(given), split(family)].concat(),
        _ => split(name),
    }
}

/// A slash also joins letters (`J/V`) and single words (`Import/Export`).
fn stands_alone(part: &str) -> bool {
    let words = split(part);
    words.len() > 1 && words.iter().all(|word| word.text.len() > 1)
}

fn is_latin(text: &str) -> bool {
    !text
        .chars()
        .any(|c| c.is_alphabetic() && ('\u{370}'..'\u{1e00}').contains(&c) || c > '\u{3040}')
}
