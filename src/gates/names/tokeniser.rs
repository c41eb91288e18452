//! Tokenises a name in any script into lower-case ASCII words.

use any_ascii::any_ascii_char;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::gates::confusables::{is_invisible, latin_homoglyph};

/// The ASCII substitute character. It marks an unknown letter in a word, and is tokenised as
/// [`WILDCARD`].
pub const LOST_LETTER: char = '\u{1a}';
pub const WILDCARD: &str = "?";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NormalisedWord {
    pub text: String,
    /// Romanised from Arabic or Hebrew script, which omit most vowels.
    pub unvowelled: bool,
}

impl NormalisedWord {
    /// Concatenates `words` without spaces.
    pub fn joined(words: &[NormalisedWord]) -> NormalisedWord {
        NormalisedWord {
            text: words.iter().map(|word| word.text.as_str()).collect(),
            unvowelled: words.iter().any(|word| word.unvowelled),
        }
    }
}

/// Splits a name into words without case, accents or punctuation. A dotted acronym (`S.A.`) is one
/// word.
pub fn tokenise(name: &str) -> Vec<NormalisedWord> {
    let mut tokeniser = Tokeniser::default();
    if name.is_ascii() {
        name.chars().for_each(|c| tokeniser.push(c));
    } else {
        name.nfkc().for_each(|c| tokeniser.push(c));
    }
    tokeniser.end_word(false);
    tokeniser.words
}

#[derive(Default)]
struct Tokeniser {
    words: Vec<NormalisedWord>,
    pending: String,
    /// The last word is made of single letters, each followed by a dot.
    in_dotted_acronym: bool,
}

impl Tokeniser {
    fn push(&mut self, c: char) {
        if is_apostrophe(c) || is_invisible(c) {
            return;
        }
        if is_han_or_hangul(c) {
            self.end_word(false);
            self.pending.push(c);
            self.end_word(false);
        } else if c.is_alphanumeric() || is_combining_mark(c) || c == LOST_LETTER {
            self.pending.push(c);
        } else {
            self.end_word(c == '.');
        }
    }

    fn end_word(&mut self, ended_by_dot: bool) {
        let mut original = self.pending.as_str();
        if let Some(rest) = without_arabic_article(original) {
            self.words.push(NormalisedWord {
                text: "al".into(),
                unvowelled: false,
            });
            original = rest;
        }
        let word = romanise(original);
        let letter = original.chars().count() == 1 && original.chars().all(char::is_alphabetic);
        match self.words.last_mut() {
            Some(last) if letter && self.in_dotted_acronym => last.text.push_str(&word.text),
            _ if word.text.split(WILDCARD).all(str::is_empty) => {}
            _ => self.words.push(word),
        }
        self.in_dotted_acronym = letter && ended_by_dot;
        self.pending.clear();
    }
}

fn romanise(original: &str) -> NormalisedWord {
    // In a word that mixes Latin letters with Cyrillic or Greek homoglyphs, the homoglyphs are
    // mapped by appearance instead of being transliterated.
    let has_homoglyphs = original.chars().any(|c| c.is_ascii_alphabetic())
        && original
            .chars()
            .all(|c| c < '\u{370}' || latin_homoglyph(c).is_some());
    let mut text = String::with_capacity(original.len());
    for c in original.chars() {
        if c == LOST_LETTER {
            text.push_str(WILDCARD);
            continue;
        }
        let homoglyph = (has_homoglyphs && !c.is_ascii()).then(|| latin_homoglyph(c));
        let ascii = match homoglyph.flatten().unwrap_or(c) {
            // `any_ascii` drops alef, and romanises the two letters in the next arm in a way that
            // few names use.
            'ا' | 'آ' | 'أ' | 'إ' | 'ة' | 'ى' | 'א' => "a",
            'ظ' | 'ذ' => "z",
            other => any_ascii_char(other),
        };
        text.extend(ascii.chars().filter(char::is_ascii_alphanumeric));
    }
    text.make_ascii_lowercase();
    let unvowelled = original
        .chars()
        .any(|c| matches!(c, '\u{590}'..='\u{6ff}') && c.is_alphabetic());
    NormalisedWord { text, unvowelled }
}

/// Strips the Arabic article, which Latin spellings write separately (`al-Assad`). The length check
/// exempts "Allah".
fn without_arabic_article(word: &str) -> Option<&str> {
    word.strip_prefix("ال")
        .filter(|rest| rest.chars().count() > 2)
}

fn is_apostrophe(c: char) -> bool {
    matches!(
        c,
        '\'' | '`' | '´' | '‘' | '’' | 'ʻ' | 'ʼ' | 'ʾ' | 'ʿ' | '′'
    )
}

/// Han and Hangul names are written without spaces, so each character is a word.
fn is_han_or_hangul(c: char) -> bool {
    matches!(c, '\u{3400}'..='\u{9fff}' | '\u{ac00}'..='\u{d7a3}' | '\u{20000}'..='\u{323af}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_plain_words() {
        for (name, expected) in [
            ("  Zoë O'Brien-MÜLLER ", "zoe obrien muller"),
            ("Zoe\u{308} Ｓｍｉｔｈ", "zoe smith"),
            ("Acme, S.A. de C.V.", "acme sa de cv"),
            ("J. R. Hartley", "j r hartley"),
            ("Игорь Щукин", "igor shchukin"),
            ("V\u{43e}r\u{200b}\u{440}al", "vorpal"),
            ("王小明", "wang xiao ming"),
            ("كريم الحداد", "krym al hdad"),
            ("?!", ""),
        ] {
            let words: Vec<_> = tokenise(name).into_iter().map(|word| word.text).collect();
            assert_eq!(words.join(" "), expected);
        }
    }
}
