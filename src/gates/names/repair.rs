//! Undoes what payment systems do to a name on its way: wrong encodings and lost spaces.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;
use percent_encoding::percent_decode_str;

use super::lexicon::Class;
use super::vocabulary::Vocabulary;
use super::words::LOST_LETTER;

/// The shortest name that is looked for inside a word.
pub const MIN_GLUED: usize = 4;
/// Many words end like a legal form of two letters, so what is left of them must be longer.
const MIN_BESIDE_SHORT_FORM: usize = 6;
const LONGEST_FORM: usize = 12;
const LONGEST_ENTITY: usize = 10;

/// What `text` may have been. It is a guess, so the text is also searched as it stands.
pub fn repaired(text: &str, vocabulary: &Vocabulary) -> String {
    let text = spaced_numbers(&marked_losses(&decoded(text)));
    let mut repaired = String::with_capacity(text.len());
    for piece in text.split_inclusive(|c: char| !c.is_alphanumeric()) {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric());
        match spaced_forms(&word.to_lowercase(), vocabulary, 2) {
            Some(spaced) => repaired.push_str(&piece.replacen(word, &spaced, 1)),
            None => repaired.push_str(piece),
        }
    }
    repaired
}

/// Without URL and HTML escapes, and with UTF-8 that was read as Windows-1252 put right. Each
/// may have happened twice.
pub fn decoded(text: &str) -> Cow<'_, str> {
    if text.is_ascii() && !text.contains(['%', '&']) {
        return Cow::Borrowed(text);
    }
    let once = |text: &str| {
        let unescaped = percent_decode_str(text).decode_utf8();
        without_mojibake(&without_entities(&unescaped.unwrap_or(text.into())))
    };
    Cow::Owned(once(&once(text)))
}

fn without_entities(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let named = piece.split_once(';');
        match named.and_then(|(name, rest)| Some((entity(name)?, rest))) {
            Some((meant, rest)) => plain.extend([meant.as_str(), rest]),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

/// HTML calls a letter by its base and its accent, and only the base is compared.
fn entity(name: &str) -> Option<String> {
    const ACCENTS: [&str; 12] = [
        "acute", "grave", "circ", "tilde", "uml", "ring", "cedil", "slash", "caron", "ogon",
        "strok", "lig",
    ];
    if name.len() > LONGEST_ENTITY {
        return None;
    }
    if let Some(number) = name.strip_prefix('#') {
        let code = match number.strip_prefix(['x', 'X']) {
            Some(hex) => u32::from_str_radix(hex, 16),
            None => number.parse(),
        };
        let meant = char::from_u32(code.ok()?).filter(|c| !c.is_control());
        return meant.map(String::from);
    }
    let meant = match name.to_ascii_lowercase().as_str() {
        "amp" => "&",
        "apos" | "lsquo" | "rsquo" => "'",
        "quot" | "ldquo" | "rdquo" | "laquo" | "raquo" => "\"",
        "nbsp" | "lt" | "gt" | "ndash" | "mdash" => " ",
        "szlig" => "ss",
        lower => {
            let base = ACCENTS.iter().find_map(|it| lower.strip_suffix(it))?;
            name.get(..base.len())
                .filter(|it| matches!(it.len(), 1 | 2))?
        }
    };
    Some(meant.to_owned())
}

fn without_mojibake(text: &str) -> String {
    let byte = |c: &char| {
        u8::try_from(*c).ok().or_else(|| {
            let mut buffer = [0; 4];
            let (bytes, _, unmapped) = WINDOWS_1252.encode(c.encode_utf8(&mut buffer));
            bytes.first().copied().filter(|_| !unmapped)
        })
    };
    let chars: Vec<char> = text.chars().collect();
    let mut mended = String::with_capacity(text.len());
    for run in chars.chunk_by(|a, b| !a.is_ascii() && !b.is_ascii()) {
        // `É»` is valid UTF-8 too, but of a phonetic sign that no name has.
        let is_likely = |text: &String| !text.contains(|c| ('\u{250}'..'\u{2b0}').contains(&c));
        let bytes = (run.len() > 1).then(|| run.iter().map(byte).collect::<Option<Vec<u8>>>());
        let meant = bytes.flatten().and_then(|it| String::from_utf8(it).ok());
        match meant.filter(is_likely) {
            Some(meant) => mended.push_str(&meant),
            None => mended.extend(run),
        }
    }
    mended
}

/// A system that lacks a letter puts one of these signs in its place.
fn marked_losses(text: &str) -> String {
    let is_sign = |c: char| matches!(c, '?' | '#' | '\u{fffd}');
    let in_word = |c: &char| c.is_alphabetic() || is_sign(*c);
    let chars: Vec<char> = text.chars().collect();
    let runs = chars.chunk_by(|a, b| in_word(a) && in_word(b));
    runs.flat_map(|run| {
        let is_word = run.iter().any(|c| c.is_alphabetic());
        run.iter().map(move |&c| match is_word && is_sign(c) {
            true => LOST_LETTER,
            false => c,
        })
    })
    .collect()
}

/// Sets numbers off from the words that they touch. One digit inside a word is a look-alike.
fn spaced_numbers(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    let mut spaced = String::with_capacity(text.len());
    for word in chars.chunk_by(|a, b| a.is_alphanumeric() && b.is_alphanumeric()) {
        let runs: Vec<_> = (word.chunk_by(|a, b| a.is_numeric() == b.is_numeric())).collect();
        let is_number = |run: &[char]| run.iter().all(|c| c.is_numeric());
        let holds_name = (runs.iter()).any(|run| run.len() >= MIN_GLUED - 1 && !is_number(run));
        for (at, run) in runs.iter().enumerate() {
            let (follows, precedes) = (at > 0, at + 1 < runs.len());
            let apart = holds_name && is_number(run) && (run.len() > 1 || !follows || !precedes);
            spaced.extend((apart && follows).then_some(' '));
            spaced.extend(*run);
            spaced.extend((apart && precedes).then_some(' '));
        }
    }
    spaced
}

/// A word that is not listed, as a listed one with up to `most` legal forms at its ends.
fn spaced_forms(word: &str, vocabulary: &Vocabulary, most: usize) -> Option<String> {
    let is_listed = |text: &str| vocabulary.exactly(text.as_bytes()).is_some();
    if most == 0 || Class::of(word) != Class::Plain || is_listed(word) {
        return None;
    }
    let beside = |form: &str, rest: &str| {
        if Class::of(form) != Class::Form || form.len() == 2 && rest.len() < MIN_BESIDE_SHORT_FORM {
            return None;
        }
        match is_listed(rest) {
            true => Some(rest.to_owned()),
            false => spaced_forms(rest, vocabulary, most - 1),
        }
    };
    let mut lengths = (2..=LONGEST_FORM.min(word.len().saturating_sub(MIN_GLUED))).rev();
    lengths.find_map(|len| {
        let (rest, form) = word.split_at_checked(word.len() - len)?;
        let trailing = beside(form, rest).map(|rest| format!("{rest} {form}"));
        trailing.or_else(|| {
            let (form, rest) = word.split_at_checked(len)?;
            beside(form, rest).map(|rest| format!("{form} {rest}"))
        })
    })
}
