//! Fuzzy matching of a text against the names of listed parties.
//!
//! Names are tokenised into words (`tokeniser`). Each word of a query is looked up in the
//! vocabulary of listed words (`query`, `vocabulary`). An inverted index then selects the candidate
//! names that share enough words with the query (`index`), the step that record linkage calls
//! blocking. Each candidate is aligned with the query word by word (`align`), and the alignment is
//! scored (`score`).

mod align;
mod buckets;
mod index;
mod lexicon;
mod query;
mod repair;
mod score;
mod spelling;
mod tokeniser;
mod variants;
mod vocabulary;

pub use index::{NameIndex, NameIndexBuilder};
pub use repair::repair_encoding;

/// The type of a listed party, if its list gives one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PartyKind {
    Person,
    Organisation,
    VesselOrAircraft,
    #[default]
    Unknown,
}

/// Whether `text` has at least one word to match on.
pub fn has_words(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_alphanumeric()) || !tokeniser::tokenise(text).is_empty()
}

/// Whether `text` has a word that is not a stop word, such as a legal form or a title.
pub fn has_significant_word(text: &str) -> bool {
    (tokeniser::tokenise(text).iter())
        .any(|word| !lexicon::WordClass::classify(&word.text).is_stop_word())
}

impl PartyKind {
    fn may_be_person(self) -> bool {
        matches!(self, Self::Person | Self::Unknown)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedName {
    pub text: String,
    /// A weak alias: the publisher marks it as a nickname or abbreviation that many others share.
    pub weak: bool,
}

/// The best-matching name of one party.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameMatch {
    /// Parties and their names are numbered in the order they were added.
    pub party: usize,
    pub name: usize,
    /// 0 to 100.
    pub score: u8,
}

#[cfg(test)]
mod tests;
