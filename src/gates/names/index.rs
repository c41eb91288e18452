//! The listed names, and which of them hold each word.

use std::collections::HashMap;

use super::align::Aligner;
use super::buckets::Buckets;
use super::query::Query;
use super::readings::readings;
use super::repair::repaired;
use super::vocabulary::{Term, TermId, Vocabulary, weight};
use super::words::Word;
use super::{Found, Kind, Name};

/// The most words that may be written as one.
pub const MAX_JOINED: usize = 4;

/// A name is aligned only if the words found carry this much of its weight or the query's.
const MIN_OVERLAP: f32 = 0.55;
/// In a short list every word would look common, so lists count as at least this long.
const MIN_PARTIES: f32 = 10_000.0;
/// Steps of a word's weight when weights are summed in a byte.
const WEIGHT_STEPS: f32 = 20.0;

pub struct Index {
    vocabulary: Vocabulary,
    names: Vec<Listed>,
    /// For each name, the overlap that makes it worth aligning, in [`WEIGHT_STEPS`].
    needed: Vec<u8>,
    names_by_term: Buckets<u32>,
}

/// One reading of a listed name.
pub struct Listed {
    party: u32,
    name: u32,
    pub kind: Kind,
    pub weak: bool,
    pub partial: bool,
    word_count: u16,
    /// Its words in order, and then the runs of them that may be written together.
    pub parts: Box<[Part]>,
}

#[derive(Clone, Copy)]
pub struct Part {
    pub term: TermId,
    pub start: u16,
    pub len: u16,
}

impl Listed {
    pub fn words(&self) -> impl Iterator<Item = TermId> + Clone {
        let words = self.parts.iter().take(self.word_count.into());
        words.map(|part| part.term)
    }
}

impl Index {
    /// Every party with a name that scores `floor` or more, best first.
    pub fn search(&self, text: &str, floor: u8) -> Vec<Found> {
        let mut found = self.names_like(text, floor);
        let repaired = repaired(text, &self.vocabulary);
        if repaired != text {
            found.extend(self.names_like(&repaired, floor));
        }
        found.sort_unstable_by_key(|it| (it.party, u8::MAX - it.score, it.name));
        found.dedup_by_key(|it| it.party);
        found.sort_by_key(|it| u8::MAX - it.score);
        found
    }

    fn names_like(&self, text: &str, floor: u8) -> Vec<Found> {
        let query = Query::new(text, &self.vocabulary);
        let mut aligner = Aligner::new(&query, &self.vocabulary);
        self.candidates(&query)
            .filter_map(|listed| {
                let score = aligner.score(listed);
                (score >= floor).then_some(Found {
                    party: listed.party as usize,
                    name: listed.name as usize,
                    score,
                })
            })
            .collect()
    }

    fn candidates(&self, query: &Query) -> impl Iterator<Item = &Listed> {
        let for_query = steps(query.least_weight() * MIN_OVERLAP);
        let mut overlaps = vec![0_u8; self.names.len()];
        let mut candidates = Vec::new();
        for (term, weight) in query.terms() {
            let weight = steps(weight);
            for &id in self.names_by_term.get(term as usize) {
                let id = id as usize;
                if let (Some(overlap), Some(needed)) = (overlaps.get_mut(id), self.needed.get(id)) {
                    let needed = for_query.min(*needed);
                    let before = std::mem::replace(overlap, overlap.saturating_add(weight));
                    if before < needed && *overlap >= needed {
                        candidates.push(id);
                    }
                }
            }
        }
        candidates.into_iter().filter_map(|id| self.names.get(id))
    }
}

#[derive(Default)]
pub struct IndexBuilder {
    ids: HashMap<Word, TermId>,
    terms: Vec<Term>,
    /// For each term, how many parties use it, and the last that did.
    uses: Vec<(u32, Option<u32>)>,
    names: Vec<Listed>,
    parties: u32,
}

impl IndexBuilder {
    pub fn add_party(&mut self, kind: Kind, names: &[Name]) {
        for (number, name) in (0..).zip(names) {
            for reading in readings(&name.text, kind) {
                let words = reading.words.as_slice();
                let word_count = u16::try_from(words.len()).unwrap_or(u16::MAX);
                let mut parts = Vec::with_capacity(words.len() * 2);
                // Neighbours, and all of a short name. Longer runs would only fill memory.
                let whole = (3..=MAX_JOINED as u16).contains(&word_count);
                for len in [1, 2].into_iter().chain(whole.then_some(word_count)) {
                    for (start, run) in (0..word_count).zip(words.windows(len.into())) {
                        let term = self.intern(run);
                        parts.push(Part { term, start, len });
                    }
                }
                self.names.push(Listed {
                    party: self.parties,
                    name: number,
                    kind,
                    weak: name.weak,
                    partial: reading.partial,
                    word_count,
                    parts: parts.into(),
                });
            }
        }
        self.parties += 1;
    }

    pub fn build(self) -> Index {
        let (mut terms, names) = (self.terms, self.names);
        drop(self.ids);
        let parties = (self.parties as f32).max(MIN_PARTIES);
        for (term, (uses, _)) in terms.iter_mut().zip(self.uses) {
            term.weight = weight(term.class, &term.spelling, uses as f32 / parties);
        }
        terms.shrink_to_fit();
        let mut filed = Vec::new();
        let mut needed = Vec::with_capacity(names.len());
        for (id, name) in (0..).zip(&names) {
            let is_light =
                |id: TermId| terms.get(id as usize).is_some_and(|it| it.class.is_light());
            // A legal form is in thousands of names and finds none, unless it is all there is.
            let all_light = name.words().all(is_light);
            let telling = |term: &TermId| all_light || !is_light(*term);
            let parts = name.parts.iter().map(|part| part.term).filter(telling);
            filed.extend(parts.map(|term| (term as usize, id)));
            let words = name.words().filter(telling);
            let total: f32 = (words.filter_map(|id| terms.get(id as usize)))
                .map(|term| term.weight)
                .sum();
            needed.push(steps(total * MIN_OVERLAP));
        }
        let names_by_term = Buckets::new(terms.len(), filed.iter().copied());
        drop(filed);
        Index {
            vocabulary: Vocabulary::new(terms),
            names,
            needed,
            names_by_term,
        }
    }

    fn intern(&mut self, run: &[Word]) -> TermId {
        let first_break = run.first().map_or(0, |word| word.text.len());
        let id = *self
            .ids
            .entry(Word::joined(run))
            .or_insert_with_key(|word| {
                self.terms.push(Term::new(word, first_break));
                self.uses.push((0, None));
                (self.terms.len() - 1) as TermId
            });
        let at = id as usize;
        if let (Some(term), Some((uses, last))) = (self.terms.get_mut(at), self.uses.get_mut(at)) {
            term.is_word |= run.len() == 1;
            *uses += u32::from(last.replace(self.parties) != Some(self.parties));
        }
        id
    }
}

fn steps(weight: f32) -> u8 {
    ((weight * WEIGHT_STEPS).round() as u8).max(1)
}
