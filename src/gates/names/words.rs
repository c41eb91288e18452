//! Splits a name in any script into lower-case ASCII words.

use any_ascii::any_ascii_char;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::gates::lookalike::{is_invisible, latin_twin};

/// ASCII's substitute character. In a word it stands for an unknown letter, and becomes [`GAP`].
pub const LOST_LETTER: char = '\u{1a}';
pub const GAP: &str = "?";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Word {
    pub text: String,
    /// From Arabic or Hebrew script, which leave most vowels out.
    pub unvowelled: bool,
}

impl Word {
    /// The words written without spaces.
    pub fn joined(words: &[Word]) -> Word {
        Word {
            text: words.iter().map(|word| word.text.as_str()).collect(),
            unvowelled: words.iter().any(|word| word.unvowelled),
        }
    }
}

/// A name's words without case, accents or punctuation. Dotted letters (`S.A.`) are one word.
pub fn split(name: &str) -> Vec<Word> {
    let mut splitter = Splitter::default();
    if name.is_ascii() {
        name.chars().for_each(|c| splitter.push(c));
    } else {
        name.nfkc().for_each(|c| splitter.push(c));
    }
    splitter.end_word(false);
    splitter.words
}

#[derive(Default)]
struct Splitter {
    words: Vec<Word>,
    pending: String,
    /// The last word is made of single letters, each followed by a dot.
    dotted: bool,
}

impl Splitter {
    fn push(&mut self, c: char) {
        if is_apostrophe(c) || is_invisible(c) {
            return;
        }
        if is_syllable(c) {
            self.end_word(false);
            self.pending.push(c);
            self.end_word(false);
        } else if c.is_alphanumeric() || is_combining_mark(c) || c == LOST_LETTER {
            self.pending.push(c);
        } else {
            self.end_word(c == '.');
        }
    }

    fn end_word(&mut self, by_dot: bool) {
        let mut written = self.pending.as_str();
        if let Some(rest) = without_arabic_article(written) {
            self.words.push(Word {
                text: "al".into(),
                unvowelled: false,
            });
            written = rest;
        }
        let word = romanise(written);
        let letter = written.chars().count() == 1 && written.chars().all(char::is_alphabetic);
        match self.words.last_mut() {
            Some(last) if letter && self.dotted => last.text.push_str(&word.text),
            _ if word.text.split(GAP).all(str::is_empty) => {}
            _ => self.words.push(word),
        }
        self.dotted = letter && by_dot;
        self.pending.clear();
    }
}

fn romanise(written: &str) -> Word {
    // A word that mixes Latin letters with their Cyrillic or Greek twins is read as it looks.
    let disguised = written.chars().any(|c| c.is_ascii_alphabetic())
        && written
            .chars()
            .all(|c| c < '\u{370}' || latin_twin(c).is_some());
    let mut text = String::with_capacity(written.len());
    for c in written.chars() {
        if c == LOST_LETTER {
            text.push_str(GAP);
            continue;
        }
        let twin = (disguised && !c.is_ascii()).then(|| latin_twin(c));
        let ascii = match twin.flatten().unwrap_or(c) {
            // The general table leaves alef out, and gives these two as few names have them.
            'ا' | 'آ' | 'أ' | 'إ' | 'ة' | 'ى' | 'א' => "a",
            'ظ' | 'ذ' => "z",
            other => any_ascii_char(other),
        };
        text.extend(ascii.chars().filter(char::is_ascii_alphanumeric));
    }
    text.make_ascii_lowercase();
    let unvowelled = written
        .chars()
        .any(|c| matches!(c, '\u{590}'..='\u{6ff}') && c.is_alphabetic());
    Word { text, unvowelled }
}

/// Latin spellings write the article apart (`al-Assad`), except in the name of God.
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

/// Han and Hangul are written without spaces, so each sign is taken as a word.
fn is_syllable(c: char) -> bool {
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
            let words: Vec<_> = split(name).into_iter().map(|word| word.text).collect();
            assert_eq!(words.join(" "), expected);
        }
    }
}
