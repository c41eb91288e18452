//! Repairs the damage that payment systems do to names: wrong encodings and lost spaces.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;
use percent_encoding::percent_decode_str;

use super::lexicon::WordClass;
use super::tokeniser::LOST_LETTER;
use super::vocabulary::Vocabulary;

/// The minimum length of a name that is split out of a longer word.
pub const MIN_COMPOUND_PART: usize = 4;
/// The minimum length of a name next to a two-letter legal form. It is higher because many ordinary
/// words end in such letters.
const MIN_BESIDE_SHORT_FORM: usize = 6;
const MAX_LEGAL_FORM_BYTES: usize = 12;
const MAX_ENTITY_BYTES: usize = 10;

/// Guesses the original form of `text`. The guess may be wrong, so the caller also searches for the
/// text as given.
pub fn repair_text(text: &str, vocabulary: &Vocabulary) -> String {
    let text = separate_numbers(&mark_lost_letters(&repair_encoding(text)));
    let mut repaired = String::with_capacity(text.len());
    for piece in text.split_inclusive(|c: char| !c.is_alphanumeric()) {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric());
        match separate_legal_forms(&word.to_lowercase(), vocabulary, 2) {
            Some(spaced) => repaired.push_str(&piece.replacen(word, &spaced, 1)),
            None => repaired.push_str(piece),
        }
    }
    repaired
}

/// Decodes percent escapes and HTML entities, and fixes UTF-8 that was decoded as Windows-1252.
/// Runs twice, to undo double encoding.
pub fn repair_encoding(text: &str) -> Cow<'_, str> {
    if text.is_ascii() && !text.contains(['%', '&']) {
        return Cow::Borrowed(text);
    }
    let decode_once = |text: &str| {
        let unescaped = percent_decode_str(text).decode_utf8();
        fix_mojibake(&decode_html_entities(&unescaped.unwrap_or(text.into())))
    };
    Cow::Owned(decode_once(&decode_once(text)))
}

fn decode_html_entities(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let named = piece.split_once(';');
        match named.and_then(|(name, rest)| Some((decode_entity(name)?, rest))) {
            Some((original, rest)) => plain.extend([original.as_str(), rest]),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

/// Decodes an HTML entity. A named accented letter (`eacute`) gives only its base letter, since
/// matching ignores accents.
fn decode_entity(name: &str) -> Option<String> {
    const ACCENTS: [&str; 12] = [
        "acute", "grave", "circ", "tilde", "uml", "ring", "cedil", "slash", "caron", "ogon",
        "strok", "lig",
    ];
    if name.len() > MAX_ENTITY_BYTES {
        return None;
    }
    if let Some(number) = name.strip_prefix('#') {
        let code = match number.strip_prefix(['x', 'X']) {
            Some(hex) => u32::from_str_radix(hex, 16),
            None => number.parse(),
        };
        let original = char::from_u32(code.ok()?).filter(|c| !c.is_control());
        return original.map(String::from);
    }
    let original = match name.to_ascii_lowercase().as_str() {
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
    Some(original.to_owned())
}

fn fix_mojibake(text: &str) -> String {
    let byte = |c: &char| {
        u8::try_from(*c).ok().or_else(|| {
            let mut buffer = [0; 4];
            let (bytes, _, unmapped) = WINDOWS_1252.encode(c.encode_utf8(&mut buffer));
            bytes.first().copied().filter(|_| !unmapped)
        })
    };
    let chars: Vec<char> = text.chars().collect();
    let mut fixed = String::with_capacity(text.len());
    for run in chars.chunk_by(|a, b| !a.is_ascii() && !b.is_ascii()) {
        // The bytes of `É»` are also valid UTF-8, but for an IPA symbol that no name contains.
        let is_likely = |text: &String| !text.contains(|c| ('\u{250}'..'\u{2b0}').contains(&c));
        let bytes = (run.len() > 1).then(|| run.iter().map(byte).collect::<Option<Vec<u8>>>());
        let original = bytes.flatten().and_then(|it| String::from_utf8(it).ok());
        match original.filter(is_likely) {
            Some(original) => fixed.push_str(&original),
            None => fixed.extend(run),
        }
    }
    fixed
}

/// Marks as [`LOST_LETTER`] the characters in a word that systems substitute for a letter they
/// cannot encode.
fn mark_lost_letters(text: &str) -> String {
    let is_replacement = |c: char| matches!(c, '?' | '#' | '\u{fffd}');
    let in_word = |c: &char| c.is_alphabetic() || is_replacement(*c);
    let chars: Vec<char> = text.chars().collect();
    let runs = chars.chunk_by(|a, b| in_word(a) && in_word(b));
    runs.flat_map(|run| {
        let is_word = run.iter().any(|c| c.is_alphabetic());
        run.iter()
            .map(move |&c| match is_word && is_replacement(c) {
                true => LOST_LETTER,
                false => c,
            })
    })
    .collect()
}

/// Inserts spaces between numbers and the words that they touch. A single digit inside a word is
/// left alone, because it probably replaces a letter.
fn separate_numbers(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    let mut spaced = String::with_capacity(text.len());
    for word in chars.chunk_by(|a, b| a.is_alphanumeric() && b.is_alphanumeric()) {
        let runs: Vec<_> = (word.chunk_by(|a, b| a.is_numeric() == b.is_numeric())).collect();
        let is_number = |run: &[char]| run.iter().all(|c| c.is_numeric());
        let has_name =
            (runs.iter()).any(|run| run.len() >= MIN_COMPOUND_PART - 1 && !is_number(run));
        for (at, run) in runs.iter().enumerate() {
            let (follows, precedes) = (at > 0, at + 1 < runs.len());
            let separate = has_name && is_number(run) && (run.len() > 1 || !follows || !precedes);
            spaced.extend((separate && follows).then_some(' '));
            spaced.extend(*run);
            spaced.extend((separate && precedes).then_some(' '));
        }
    }
    spaced
}

/// Splits an unlisted word into a listed word and up to `max_forms` legal forms at its ends.
fn separate_legal_forms(word: &str, vocabulary: &Vocabulary, max_forms: usize) -> Option<String> {
    let is_listed = |text: &str| vocabulary.find_exact(text.as_bytes()).is_some();
    if max_forms == 0 || WordClass::classify(word) != WordClass::Distinctive || is_listed(word) {
        return None;
    }
    let split_rest = |form: &str, rest: &str| {
        if WordClass::classify(form) != WordClass::LegalForm
            || form.len() == 2 && rest.len() < MIN_BESIDE_SHORT_FORM
        {
            return None;
        }
        match is_listed(rest) {
            true => Some(rest.to_owned()),
            false => separate_legal_forms(rest, vocabulary, max_forms - 1),
        }
    };
    let mut lengths =
        (2..=MAX_LEGAL_FORM_BYTES.min(word.len().saturating_sub(MIN_COMPOUND_PART))).rev();
    lengths.find_map(|len| {
        let (rest, form) = word.split_at_checked(word.len() - len)?;
        let trailing = split_rest(form, rest).map(|rest| format!("{rest} {form}"));
        trailing.or_else(|| {
            let (form, rest) = word.split_at_checked(len)?;
            split_rest(form, rest).map(|rest| format!("{form} {rest}"))
        })
    })
}
