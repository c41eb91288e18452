//! A query may hold more than the name, or less: an address follows it, or its end is cut off.

use super::{Aligner, MAX_CONTEXT_WORDS, Pair};
use crate::gates::names::lexicon::Class;
use crate::gates::names::query::QueryWord;
use crate::gates::names::spelling::RESPELLING;

/// So much of a listed name must be there before the rest is taken to be cut off.
const MIN_LETTERS_BEFORE_CUT: usize = 20;

/// How much of the two texts is compared.
#[derive(Clone, Copy)]
pub enum Extent {
    Whole,
    /// The words of the query from this one on are an address.
    BeforeAddress(usize),
    /// The listed words from this one on were cut off the query.
    BeforeCut(usize),
}

impl Aligner<'_> {
    /// Where an address may begin, after the words of the name.
    pub(super) fn address(&self) -> Option<usize> {
        let words = &self.query.words;
        let telling = |it: &QueryWord| !it.class.is_light();
        let paired = self.pairs.iter().flat_map(|pair| pair.asked.clone());
        let last = paired
            .filter(|at| words.get(*at).is_some_and(telling))
            .max()?;
        let mut near = words.iter().skip(last).take(MAX_CONTEXT_WORDS);
        let start = last + 1 + near.position(|it| it.may_end_name)?;
        words.iter().skip(start).any(telling).then_some(start)
    }

    /// If the query is the beginning of the name, pairs what is left of its last word, and
    /// returns the first listed word that was lost.
    pub(super) fn pair_up_to_cut(&mut self) -> Option<usize> {
        let words = &self.query.words;
        let (stump, before) = words.split_last().filter(|_| self.query.may_be_cut)?;
        let pair_of = |at| self.pairs.iter().find(|pair| pair.asked.contains(&at));
        let stump_at = before.len();
        let mut letters = stump.spelling.letters().len();
        for (at, word) in before.iter().enumerate() {
            match (pair_of(at), word.class) {
                (Some(_), _) => letters += word.spelling.letters().len(),
                (None, Class::Plain | Class::Generic) => return None,
                (None, _) => {}
            }
        }
        if letters < MIN_LETTERS_BEFORE_CUT {
            return None;
        }
        // A stump may happen to be like another word of the name.
        let others = || self.pairs.iter().filter(|it| it.asked.start != stump_at);
        let next = others().map(|pair| pair.listed.end).max()?;
        let begun = |at: &usize| {
            let term = self.listed.get(*at);
            term.is_some_and(|it| it.spelling.letters().starts_with(stump.spelling.letters()))
                && others().all(|pair| !pair.listed.contains(at))
        };
        let own = pair_of(stump_at);
        if let Some(own) = own.filter(|it| it.asked.len() > 1 || !begun(&next)) {
            return (own.listed.end >= next).then_some(own.listed.end);
        }
        let at = [next].into_iter().chain(0..next).find(begun)?;
        self.pairs.retain(|pair| pair.asked.start != stump_at);
        self.pairs.push(Pair {
            asked: stump_at..stump_at + 1,
            listed: at..at + 1,
            cost: RESPELLING,
            letters: stump.spelling.letters().len(),
        });
        Some(next.max(at + 1))
    }
}
