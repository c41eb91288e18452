//! Built-in word lists: stop words, generic words, and groups of equivalent words. Every word is in
//! the normalised form that `tokeniser::tokenise` produces.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::spelling::one_edit_apart;

/// A word's role in a name, which determines its weight in matching.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordClass {
    /// A legal form, such as `ltd`, or one word of a longer legal form.
    LegalForm,
    /// An article, a connective or a title.
    Particle,
    /// A common word in payment descriptions. It separates a name from the surrounding text.
    Filler,
    Initial,
    /// A trade, a place or another word that many unrelated names share.
    Generic,
    Number,
    /// Any other word. These identify a party.
    Distinctive,
}

impl WordClass {
    pub fn classify(word: &str) -> Self {
        let digits = word.bytes().filter(u8::is_ascii_digit).count();
        if digits * 2 >= word.len() {
            Self::Number
        } else if word.len() == 1 {
            Self::Initial
        } else {
            CLASSES.get(word).copied().unwrap_or(Self::Distinctive)
        }
    }

    /// Like [`WordClass::classify`], but also recognises a long legal form with one typo.
    pub fn classify_fuzzy(word: &str) -> Self {
        let mistyped = |form: &&str| one_edit_apart(form.as_bytes(), word.as_bytes());
        match Self::classify(word) {
            Self::Distinctive if LONG_LEGAL_FORMS.iter().any(mistyped) => Self::LegalForm,
            class => class,
        }
    }

    /// Whether a word of this class can be omitted without changing who is named.
    pub fn is_stop_word(self) -> bool {
        matches!(
            self,
            Self::LegalForm | Self::Particle | Self::Filler | Self::Initial
        )
    }
}

/// Whether `word` joins the names of two people.
pub fn is_conjunction(word: &str) -> bool {
    matches!(word, "and" | "or" | "und" | "oder" | "et" | "y")
}

/// Whether a legal-form word is also a common adjective, and so does not mark the end of a name.
pub fn is_legal_form_adjective(word: &str) -> bool {
    matches!(
        word,
        "closed" | "joint" | "open" | "private" | "public" | "stock"
    )
}

/// The abbreviations, translations and national forms of `word` that phonetic matching would miss.
pub fn equivalents(word: &str) -> impl Iterator<Item = &'static str> {
    let group = EQUIVALENT_GROUPS.get(word).copied().unwrap_or_default();
    group.split_whitespace().filter(move |other| *other != word)
}

static CLASSES: LazyLock<HashMap<&str, WordClass>> = LazyLock::new(|| {
    [
        (include_str!("lexicon/trades.txt"), WordClass::Generic),
        (include_str!("lexicon/places.txt"), WordClass::Generic),
        (include_str!("lexicon/fillers.txt"), WordClass::Filler),
        (include_str!("lexicon/particles.txt"), WordClass::Particle),
        (include_str!("lexicon/forms.txt"), WordClass::LegalForm),
    ]
    .into_iter()
    .flat_map(|(words, class)| words.split_whitespace().map(move |word| (word, class)))
    .collect()
});

static LONG_LEGAL_FORMS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    CLASSES
        .iter()
        .filter(|(word, class)| **class == WordClass::LegalForm && word.len() >= 7)
        .map(|(word, _)| *word)
        .collect()
});

static EQUIVALENT_GROUPS: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    include_str!("lexicon/equivalents.txt")
        .lines()
        .flat_map(|group| group.split_whitespace().map(move |word| (word, group)))
        .collect()
});
