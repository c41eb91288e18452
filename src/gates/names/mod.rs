//! Fuzzy search among the names of listed parties.
//!
//! Names are split into words. Each word of a query is looked up in the vocabulary, the names
//! that hold enough of the words found are aligned with the query, and each alignment is scored.

mod align;
mod buckets;
mod index;
mod lexicon;
mod query;
mod readings;
mod repair;
mod score;
mod spelling;
mod vocabulary;
mod words;

pub use index::{Index, IndexBuilder};
pub use repair::decoded;

/// What a listed party is, where its list says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Person,
    Organisation,
    /// A ship or an aircraft.
    Craft,
    #[default]
    Unknown,
}

/// Whether there is anything in `text` to compare with a name.
pub fn has_words(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_alphanumeric()) || !words::split(text).is_empty()
}

/// Whether `text` is more than legal forms, titles and the like.
pub fn is_telling(text: &str) -> bool {
    (words::split(text).iter()).any(|word| !lexicon::Class::of(&word.text).is_light())
}

impl Kind {
    fn may_be_person(self) -> bool {
        matches!(self, Self::Person | Self::Unknown)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub text: String,
    /// The publisher marks it as a nickname or an abbreviation that many others share.
    pub weak: bool,
}

/// A party's name that is most like the query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    /// Parties and their names are numbered in the order they were added.
    pub party: usize,
    pub name: usize,
    /// 0 to 100.
    pub score: u8,
}

#[cfg(test)]
mod tests;
