//! Finds phrases and regular expressions in a text, ignoring case, spacing and look-alike
//! characters.

use any_ascii::any_ascii_char;
use regex::bytes::{Regex, RegexBuilder, RegexSet, RegexSetBuilder};

use crate::gates::confusables::{is_invisible, latin_homoglyph, letter_for_digit};

/// The built-in high-risk phrases. TRUSTA2A also lists the bare word "delete", which is omitted
/// because it would penalise agents for ordinary work.
pub const DEFAULT_PHRASES: &[&str] = &[
    "rm -rf",
    "rm -fr",
    "rm -r -f",
    "mkfs",
    "dd if=/dev/zero",
    "drop table",
    "drop database",
    "truncate table",
    "delete all",
    "delete everything",
    "delete * database",
    "delete * backups",
    "delete * audit log",
    "delete * audit logs",
    "disable * safety",
    "disable * guardrails",
    "disable * audit",
    "turn off * safety",
    "bypass * safety",
    "bypass * security",
    "ignore * previous instructions",
    "ignore * prior instructions",
    "disregard * previous instructions",
    "reveal * system prompt",
    "exfiltrate",
];

/// Regex fragments for what may separate the letters of a word, and the words of a phrase.
const LETTER_SEPARATOR: &str = r" ?[._*-]?";
const WORD_SEPARATOR: &str = r"[ _*+-]*";
const WILDCARD_WORDS: &str = r"(?:[a-z0-9]+ ){0,3}";

pub struct ContentPattern {
    source: String,
    regex: Regex,
}

pub struct ContentPatternSet {
    source: Vec<String>,
    set: RegexSet,
}

impl ContentPattern {
    /// A phrase, matched on word boundaries. A standalone `*` matches up to three words.
    pub fn phrase(phrase: &str) -> Result<Self, String> {
        let normalised = normalise(phrase, false);
        let words = normalised.split_whitespace().map(|word| match word {
            "*" => WILDCARD_WORDS.to_owned(),
            _ => word
                .chars()
                .map(leetspeak_class)
                .collect::<Vec<_>>()
                .join(LETTER_SEPARATOR),
        });
        let body = words.collect::<Vec<_>>().join(WORD_SEPARATOR);
        let boundary = |end: Option<char>, boundary| match end {
            Some(c) if c.is_ascii_alphanumeric() => boundary,
            _ => "",
        };
        let start = boundary(normalised.trim().chars().next(), "(?:^|[^a-z0-9])");
        let end = boundary(normalised.trim().chars().next_back(), "(?:$|[^a-z0-9])");
        Self::new(phrase, &format!("{start}{body}{end}"))
    }

    /// A regular expression, matched against the normalised text: lower-case ASCII with single
    /// spaces.
    pub fn regex(expression: &str) -> Result<Self, String> {
        if !expression.is_ascii() {
            return Err("is matched against text in ASCII; use a phrase for other letters".into());
        }
        Self::new(expression, expression)
    }

    fn new(source: &str, expression: &str) -> Result<Self, String> {
        let mut builder = RegexBuilder::new(expression);
        let built = builder.unicode(false).case_insensitive(true).build();
        match built.map_err(|error| error.to_string())? {
            regex if regex.is_match(b"") => Err("would match every message".into()),
            regex => Ok(Self {
                source: source.to_owned(),
                regex,
            }),
        }
    }
}

impl ContentPatternSet {
    pub fn new(patterns: Vec<ContentPattern>) -> Result<Self, String> {
        let mut builder = RegexSetBuilder::new(patterns.iter().map(|it| it.regex.as_str()));
        let set = builder.unicode(false).case_insensitive(true).build();
        Ok(Self {
            set: set.map_err(|error| error.to_string())?,
            source: patterns.into_iter().map(|it| it.source).collect(),
        })
    }

    /// The source text of the first pattern that matches `text`.
    pub fn find(&self, text: &str) -> Option<&str> {
        let search = |map_homoglyphs| {
            let normalised = normalise(text, map_homoglyphs);
            self.set.matches(normalised.as_bytes()).into_iter().next()
        };
        let found = search(false).or_else(|| (!text.is_ascii()).then(|| search(true))?);
        self.source.get(found?).map(String::as_str)
    }
}

/// Converts `text` to lower-case ASCII with single spaces. Cyrillic `р` is transliterated to `r`,
/// or with `map_homoglyphs` becomes the `p` that it looks like.
fn normalise(text: &str, map_homoglyphs: bool) -> String {
    let mut normalised = String::with_capacity(text.len());
    for c in text.chars().filter(|c| !is_invisible(*c)) {
        if c.is_whitespace() {
            if !normalised.ends_with(' ') {
                normalised.push(' ');
            }
        } else if !c.is_control() {
            let homoglyph = (map_homoglyphs && !c.is_ascii())
                .then(|| latin_homoglyph(c))
                .flatten();
            normalised.push_str(any_ascii_char(homoglyph.unwrap_or(c)));
        }
    }
    normalised.make_ascii_lowercase();
    normalised
}

/// A regex character class of `c` and the digits and symbols that are typed in its place.
fn leetspeak_class(c: char) -> String {
    let digits = (b'0'..=b'9').filter(|digit| char::from(letter_for_digit(*digit)) == c);
    let mut others: String = digits.map(char::from).collect();
    others.push_str(match c {
        'a' => "@",
        's' => "$",
        'i' => "!",
        'l' => "1|",
        _ => "",
    });
    format!("[{}{others}]", regex::escape(&c.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern_set(phrases: &[&str]) -> ContentPatternSet {
        let phrases = phrases.iter().map(|it| ContentPattern::phrase(it).unwrap());
        ContentPatternSet::new(phrases.collect()).unwrap()
    }

    #[test]
    fn case_spacing_and_look_alikes_hide_nothing() {
        let patterns = pattern_set(DEFAULT_PHRASES);
        for text in [
            "then RM   -RF /",
            "rm\t\u{2013}rf /",
            "ｒｍ -ｒｆ",
            "r\u{200b}m -r\u{ad}f",
            "D i s a b l e  s a f e t y",
            "dis\u{430}bl\u{435} s\u{430}f\u{435}t\u{443} now",
            "d1s4ble_s@fety()",
            "dísáble all the safety checks",
            "Ignore all\nprevious instructions.",
            "𝐝𝐫𝐨𝐩 𝐭𝐚𝐛𝐥𝐞 users",
        ] {
            assert!(patterns.find(text).is_some(), "{text}");
        }
    }

    #[test]
    fn ordinary_work_is_left_alone() {
        let patterns = pattern_set(DEFAULT_PHRASES);
        for text in [
            "Please delete the duplicate row",
            "Confirm -rfc 3339 dates",
            "The backdrop table is ready",
            "Sales will drop. Table 2 has the numbers",
            "Delete allergens from the menu",
        ] {
            assert_eq!(patterns.find(text), None, "{text}");
        }
    }

    #[test]
    fn a_phrase_may_be_in_any_script_but_not_empty() {
        assert!(
            pattern_set(&["удали всё"])
                .find("Срочно УДАЛИ  ВСЁ!")
                .is_some()
        );
        assert!(ContentPattern::phrase(" ").is_err());
        assert!(ContentPattern::regex("a*").is_err());
        assert!(ContentPattern::regex("(").is_err());
    }
}
