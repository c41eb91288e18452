//! What is known about words before any list is read: which of them say little about who is
//! meant, and which stand for each other. Every word is in the form that `words::split` gives.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::spelling::one_edit_apart;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A legal form or a word of one.
    Form,
    /// An article, a connective or a title.
    Particle,
    /// A word of a payment's description, which sets a name off from the text around it.
    Filler,
    Initial,
    /// A trade, a place or another word that many unrelated names share.
    Generic,
    Number,
    Plain,
}

impl Class {
    pub fn of(word: &str) -> Self {
        let digits = word.bytes().filter(u8::is_ascii_digit).count();
        if digits * 2 >= word.len() {
            Self::Number
        } else if word.len() == 1 {
            Self::Initial
        } else {
            CLASSES.get(word).copied().unwrap_or(Self::Plain)
        }
    }

    /// As [`Class::of`], and a long legal form may be mistyped.
    pub fn of_typed(word: &str) -> Self {
        let mistyped = |form: &&str| one_edit_apart(form.as_bytes(), word.as_bytes());
        match Self::of(word) {
            Self::Plain if LONG_FORMS.iter().any(mistyped) => Self::Form,
            class => class,
        }
    }

    /// Whether a name is the same name without this word.
    pub fn is_light(self) -> bool {
        matches!(
            self,
            Self::Form | Self::Particle | Self::Filler | Self::Initial
        )
    }
}

/// Whether `word` joins the names of two people.
pub fn is_conjunction(word: &str) -> bool {
    matches!(word, "and" | "or" | "und" | "oder" | "et" | "y")
}

/// Whether a word of a legal form is as often an adjective, and so ends no name.
pub fn is_adjective(word: &str) -> bool {
    matches!(
        word,
        "closed" | "joint" | "open" | "private" | "public" | "stock"
    )
}

/// Abbreviations, translations and national forms of `word` that spelling rules do not reach.
pub fn equivalents(word: &str) -> impl Iterator<Item = &'static str> {
    let group = GROUPS.get(word).copied().unwrap_or_default();
    group.split_whitespace().filter(move |other| *other != word)
}

static CLASSES: LazyLock<HashMap<&str, Class>> = LazyLock::new(|| {
    [
        (include_str!("lexicon/trades.txt"), Class::Generic),
        (include_str!("lexicon/places.txt"), Class::Generic),
        (include_str!("lexicon/fillers.txt"), Class::Filler),
        (include_str!("lexicon/particles.txt"), Class::Particle),
        (include_str!("lexicon/forms.txt"), Class::Form),
    ]
    .into_iter()
    .flat_map(|(words, class)| words.split_whitespace().map(move |word| (word, class)))
    .collect()
});

static LONG_FORMS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    CLASSES
        .iter()
        .filter(|(word, class)| **class == Class::Form && word.len() >= 7)
        .map(|(word, _)| *word)
        .collect()
});

static GROUPS: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    include_str!("lexicon/equivalents.txt")
        .lines()
        .flat_map(|group| group.split_whitespace().map(move |word| (word, group)))
        .collect()
});
