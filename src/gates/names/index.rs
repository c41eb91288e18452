//! An inverted index from words to listed names, which selects the candidates to score.

use std::collections::HashMap;

use super::align::NameAligner;
use super::buckets::FlatBuckets;
use super::query::NameQuery;
use super::repair::repair_text;
use super::tokeniser::NormalisedWord;
use super::variants::variants;
use super::vocabulary::{Term, TermId, Vocabulary, term_weight};
use super::{ListedName, NameMatch, PartyKind};

/// The maximum number of adjacent words that are matched as one concatenated word.
pub const MAX_JOINED_WORDS: usize = 4;

/// A name is a candidate only if the shared words carry this fraction of its weight, or of the
/// query's.
const MIN_OVERLAP: f32 = 0.55;
/// The minimum list size for word frequencies. In a short list every word would look common.
const MIN_PARTIES: f32 = 10_000.0;
/// Weights are multiplied by this and rounded, so that overlaps can be summed in a byte.
const WEIGHT_SCALE: f32 = 20.0;

pub struct NameIndex {
    vocabulary: Vocabulary,
    names: Vec<IndexedName>,
    /// For each name, the overlap at which it becomes a candidate, scaled by [`WEIGHT_SCALE`].
    min_overlap: Vec<u8>,
    /// For each term, the positions in `names` of the names that contain it.
    postings: FlatBuckets<u32>,
}

/// One variant of a listed name.
pub struct IndexedName {
    party: u32,
    name: u32,
    pub kind: PartyKind,
    pub weak: bool,
    pub partial: bool,
    word_count: u16,
    /// The name's words in order, followed by the runs of words that may be concatenated.
    pub spans: Box<[TermSpan]>,
}

/// The term for the words `start..start + len` of a name.
#[derive(Clone, Copy)]
pub struct TermSpan {
    pub term: TermId,
    pub start: u16,
    pub len: u16,
}

impl IndexedName {
    pub fn words(&self) -> impl Iterator<Item = TermId> + Clone {
        let words = self.spans.iter().take(self.word_count.into());
        words.map(|span| span.term)
    }
}

impl NameIndex {
    /// Returns every party with a name that scores at least `min_score`, best first.
    pub fn search(&self, text: &str, min_score: u8) -> Vec<NameMatch> {
        let mut found = self.score_candidates(text, min_score);
        let repaired = repair_text(text, &self.vocabulary);
        if repaired != text {
            found.extend(self.score_candidates(&repaired, min_score));
        }
        found.sort_unstable_by_key(|it| (it.party, u8::MAX - it.score, it.name));
        found.dedup_by_key(|it| it.party);
        found.sort_by_key(|it| u8::MAX - it.score);
        found
    }

    fn score_candidates(&self, text: &str, min_score: u8) -> Vec<NameMatch> {
        let query = NameQuery::new(text, &self.vocabulary);
        let mut aligner = NameAligner::new(&query, &self.vocabulary);
        self.candidates(&query)
            .filter_map(|listed| {
                let score = aligner.score(listed);
                (score >= min_score).then_some(NameMatch {
                    party: listed.party as usize,
                    name: listed.name as usize,
                    score,
                })
            })
            .collect()
    }

    fn candidates(&self, query: &NameQuery) -> impl Iterator<Item = &IndexedName> {
        let query_min_overlap = quantise(query.min_phrase_weight() * MIN_OVERLAP);
        let mut overlaps = vec![0_u8; self.names.len()];
        let mut candidates = Vec::new();
        for (term, weight) in query.terms() {
            let weight = quantise(weight);
            for &id in self.postings.get(term as usize) {
                let id = id as usize;
                if let (Some(overlap), Some(min_overlap)) =
                    (overlaps.get_mut(id), self.min_overlap.get(id))
                {
                    let min_overlap = query_min_overlap.min(*min_overlap);
                    let before = std::mem::replace(overlap, overlap.saturating_add(weight));
                    if before < min_overlap && *overlap >= min_overlap {
                        candidates.push(id);
                    }
                }
            }
        }
        candidates.into_iter().filter_map(|id| self.names.get(id))
    }
}

#[derive(Default)]
pub struct NameIndexBuilder {
    ids: HashMap<NormalisedWord, TermId>,
    terms: Vec<Term>,
    /// For each term, the number of parties that use it, and the last party counted.
    party_counts: Vec<(u32, Option<u32>)>,
    names: Vec<IndexedName>,
    parties: u32,
}

impl NameIndexBuilder {
    pub fn add_party(&mut self, kind: PartyKind, names: &[ListedName]) {
        for (number, name) in (0..).zip(names) {
            for variant in variants(&name.text, kind) {
                let words = variant.words.as_slice();
                let word_count = u16::try_from(words.len()).unwrap_or(u16::MAX);
                let mut spans = Vec::with_capacity(words.len() * 2);
                // Index single words, adjacent pairs, and the whole of a short name. Other runs are
                // not worth their memory.
                let whole = (3..=MAX_JOINED_WORDS as u16).contains(&word_count);
                for len in [1, 2].into_iter().chain(whole.then_some(word_count)) {
                    for (start, run) in (0..word_count).zip(words.windows(len.into())) {
                        let term = self.intern(run);
                        spans.push(TermSpan { term, start, len });
                    }
                }
                self.names.push(IndexedName {
                    party: self.parties,
                    name: number,
                    kind,
                    weak: name.weak,
                    partial: variant.partial,
                    word_count,
                    spans: spans.into(),
                });
            }
        }
        self.parties += 1;
    }

    pub fn build(self) -> NameIndex {
        let (mut terms, names) = (self.terms, self.names);
        drop(self.ids);
        let parties = (self.parties as f32).max(MIN_PARTIES);
        for (term, (count, _)) in terms.iter_mut().zip(self.party_counts) {
            term.weight = term_weight(term.class, &term.spelling, count as f32 / parties);
        }
        terms.shrink_to_fit();
        let mut entries = Vec::new();
        let mut min_overlap = Vec::with_capacity(names.len());
        for (id, name) in (0..).zip(&names) {
            let is_stop_word = |id: TermId| {
                terms
                    .get(id as usize)
                    .is_some_and(|it| it.class.is_stop_word())
            };
            // Stop words occur in thousands of names, so they are indexed only for a name that has
            // no other words.
            let all_stop_words = name.words().all(is_stop_word);
            let significant = |term: &TermId| all_stop_words || !is_stop_word(*term);
            let spans = name.spans.iter().map(|span| span.term).filter(significant);
            entries.extend(spans.map(|term| (term as usize, id)));
            let words = name.words().filter(significant);
            let total: f32 = (words.filter_map(|id| terms.get(id as usize)))
                .map(|term| term.weight)
                .sum();
            min_overlap.push(quantise(total * MIN_OVERLAP));
        }
        let postings = FlatBuckets::new(terms.len(), entries.iter().copied());
        drop(entries);
        NameIndex {
            vocabulary: Vocabulary::new(terms),
            names,
            min_overlap,
            postings,
        }
    }

    fn intern(&mut self, run: &[NormalisedWord]) -> TermId {
        let first_word_len = run.first().map_or(0, |word| word.text.len());
        let id = *self
            .ids
            .entry(NormalisedWord::joined(run))
            .or_insert_with_key(|word| {
                self.terms.push(Term::new(word, first_word_len));
                self.party_counts.push((0, None));
                (self.terms.len() - 1) as TermId
            });
        let at = id as usize;
        if let (Some(term), Some((count, last))) =
            (self.terms.get_mut(at), self.party_counts.get_mut(at))
        {
            term.is_word |= run.len() == 1;
            *count += u32::from(last.replace(self.parties) != Some(self.parties));
        }
        id
    }
}

fn quantise(weight: f32) -> u8 {
    ((weight * WEIGHT_SCALE).round() as u8).max(1)
}
