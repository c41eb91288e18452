//! Detects a query in which an address follows the name, or the name is truncated.

use super::{MAX_CONTEXT_WORDS, NameAligner, WordPair};
use crate::gates::names::lexicon::WordClass;
use crate::gates::names::query::QueryWord;
use crate::gates::names::spelling::RESPELLING_COST;

/// The minimum number of matched letters before the rest of a name may be treated as truncated.
const MIN_LETTERS_BEFORE_TRUNCATION: usize = 20;

/// Which parts of the query and the listed name are compared.
#[derive(Clone, Copy)]
pub enum ComparedExtent {
    Whole,
    /// The query words from this index on are an address.
    BeforeAddress(usize),
    /// The listed words from this index on were lost when the query was truncated.
    BeforeTruncation(usize),
}

impl NameAligner<'_> {
    /// The index of the query word at which an address may begin, after the matched words.
    pub(super) fn address_start(&self) -> Option<usize> {
        let words = &self.query.words;
        let significant = |it: &QueryWord| !it.class.is_stop_word();
        let paired = self.pairs.iter().flat_map(|pair| pair.queried.clone());
        let last = paired
            .filter(|at| words.get(*at).is_some_and(significant))
            .max()?;
        let mut nearby = words.iter().skip(last).take(MAX_CONTEXT_WORDS);
        let start = last + 1 + nearby.position(|it| it.may_end_name)?;
        words.iter().skip(start).any(significant).then_some(start)
    }

    /// If the query is a truncated form of the name, pairs the fragment of its last word and
    /// returns the index of the first listed word that was lost.
    pub(super) fn align_truncated(&mut self) -> Option<usize> {
        let words = &self.query.words;
        let (fragment, before) = words.split_last().filter(|_| self.query.may_be_truncated)?;
        let pair_of = |at| self.pairs.iter().find(|pair| pair.queried.contains(&at));
        let fragment_at = before.len();
        let mut letters = fragment.spelling.letters().len();
        for (at, word) in before.iter().enumerate() {
            match (pair_of(at), word.class) {
                (Some(_), _) => letters += word.spelling.letters().len(),
                (None, WordClass::Distinctive | WordClass::Generic) => return None,
                (None, _) => {}
            }
        }
        if letters < MIN_LETTERS_BEFORE_TRUNCATION {
            return None;
        }
        // Ignore the fragment's own pair: it may resemble another word of the name by chance.
        let others = || {
            self.pairs
                .iter()
                .filter(|it| it.queried.start != fragment_at)
        };
        let next = others().map(|pair| pair.listed.end).max()?;
        let has_prefix = |at: &usize| {
            let term = self.listed.get(*at);
            term.is_some_and(|it| {
                it.spelling
                    .letters()
                    .starts_with(fragment.spelling.letters())
            }) && others().all(|pair| !pair.listed.contains(at))
        };
        let fragment_pair = pair_of(fragment_at);
        if let Some(fragment_pair) =
            fragment_pair.filter(|it| it.queried.len() > 1 || !has_prefix(&next))
        {
            return (fragment_pair.listed.end >= next).then_some(fragment_pair.listed.end);
        }
        let at = [next].into_iter().chain(0..next).find(has_prefix)?;
        self.pairs.retain(|pair| pair.queried.start != fragment_at);
        self.pairs.push(WordPair {
            queried: fragment_at..fragment_at + 1,
            listed: at..at + 1,
            cost: RESPELLING_COST,
            letters: fragment.spelling.letters().len(),
        });
        Some(next.max(at + 1))
    }
}
