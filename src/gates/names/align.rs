//! Aligns the words of a query with those of one listed name, in any order, and extracts the
//! features to score.

mod extent;

use std::cmp::Reverse;
use std::ops::Range;

use super::index::IndexedName;
use super::lexicon::WordClass;
use super::query::{NameQuery, QueryWord};
use super::score::MatchFeatures;
use super::spelling::TYPO_COST;
use super::vocabulary::{Term, Vocabulary};
use extent::ComparedExtent;

/// How many extra words may appear between the words of a name in a longer text.
const MAX_INSERTED_WORDS: usize = 2;
/// The weight of a single letter missing from the name of an organisation or vessel. A letter
/// distinguishes those, whereas people often omit their initials.
const LETTER_WEIGHT: f32 = 0.3;
/// These two limits bound the work for each candidate name in a long text.
const MAX_WINDOWS: usize = 3;
const MAX_CONTEXT_WORDS: usize = 8;

/// Aligns one query with many candidate names, reusing its buffers.
pub struct NameAligner<'a> {
    query: &'a NameQuery,
    vocabulary: &'a Vocabulary,
    listed: Vec<&'a Term>,
    /// All possible pairs, best first.
    candidate_pairs: Vec<WordPair>,
    /// The non-overlapping pairs chosen greedily from `candidate_pairs`.
    pairs: Vec<WordPair>,
    unmatched_query: Vec<UnmatchedWord<'a>>,
    unmatched_listed: Vec<UnmatchedWord<'a>>,
}

/// A run of query words matched with a run of listed words.
#[derive(Clone)]
struct WordPair {
    queried: Range<usize>,
    listed: Range<usize>,
    cost: u8,
    letters: usize,
}

/// A word of the query or of the listed name that is in no pair.
#[derive(Clone, Copy)]
struct UnmatchedWord<'a> {
    at: usize,
    letters: &'a [u8],
    class: WordClass,
    weight: f32,
}

impl<'a> NameAligner<'a> {
    pub fn new(query: &'a NameQuery, vocabulary: &'a Vocabulary) -> Self {
        Self {
            query,
            vocabulary,
            listed: Vec::new(),
            candidate_pairs: Vec::new(),
            pairs: Vec::new(),
            unmatched_query: Vec::new(),
            unmatched_listed: Vec::new(),
        }
    }

    pub fn score(&mut self, name: &IndexedName) -> u8 {
        self.collect_candidate_pairs(name);
        let width = self.listed.len() + MAX_INSERTED_WORDS;
        let words = &self.query.words;
        if words.last().is_none_or(|last| last.rank < width) {
            return self.score_window(0..usize::MAX, name);
        }
        let starts = self.best_window_starts(width).into_iter();
        let scores = starts.map(|start| self.score_window(start..start + width, name));
        scores.max().unwrap_or(0)
    }

    /// For a long text: the starting ranks of the windows that match the most words of the name,
    /// with exact matches counting more.
    fn best_window_starts(&self, width: usize) -> Vec<usize> {
        let rank = |pair: &WordPair| {
            self.query
                .words
                .get(pair.queried.start)
                .map_or(0, |it| it.rank)
        };
        let mut placed: Vec<(usize, &WordPair)> = self
            .candidate_pairs
            .iter()
            .map(|it| (rank(it), it))
            .collect();
        placed.sort_by_key(|it| it.0);
        let mut starts: Vec<(Reverse<u32>, usize)> = Vec::new();
        for (at, &(start, _)) in placed.iter().enumerate() {
            if starts.last().is_some_and(|last| last.1 == start) {
                continue;
            }
            let (mut found, mut exact) = (0_u64, 0_u64);
            for (_, pair) in placed.iter().skip(at).take_while(|it| it.0 < start + width) {
                let bits = pair
                    .listed
                    .clone()
                    .fold(0, |bits, word| bits | 1 << (word % 64));
                found |= bits;
                exact |= if pair.cost == 0 { bits } else { 0 };
            }
            starts.push((Reverse(2 * found.count_ones() + exact.count_ones()), start));
        }
        starts.sort_unstable();
        starts
            .into_iter()
            .take(MAX_WINDOWS)
            .map(|it| it.1)
            .collect()
    }

    fn collect_candidate_pairs(&mut self, name: &IndexedName) {
        self.listed.clear();
        let terms = name.words().filter_map(|id| self.vocabulary.term(id));
        self.listed.extend(terms);
        self.candidate_pairs.clear();
        for term_span in &name.spans {
            for term_match in self.query.matches_for_term(term_span.term) {
                let (start, len) = (usize::from(term_span.start), usize::from(term_span.len));
                let term = self.vocabulary.term(term_span.term);
                let queried = term_match.start..term_match.start + term_match.len;
                let words = self.query.words.get(queried.clone()).unwrap_or_default();
                let typed: usize = words.iter().map(|it| it.spelling.letters().len()).sum();
                // Two equally long runs are compared word by word, unless they differ only in
                // spacing.
                if len == 1 || term_match.len == 1 || term_match.cost == 0 || len != term_match.len
                {
                    self.candidate_pairs.push(WordPair {
                        queried,
                        listed: start..start + len,
                        cost: term_match.cost,
                        letters: term.map_or(0, |it| it.spelling.letters().len().max(typed)),
                    });
                }
            }
        }
        self.candidate_pairs.sort_by_key(|pair| {
            let both_joined = pair.queried.len() > 1 && pair.listed.len() > 1;
            let gain = pair.letters as isize * 3 - isize::from(pair.cost);
            (pair.cost > 0, both_joined && pair.cost > 0, -gain)
        });
    }

    /// Scores the name against the words of the query whose rank is in `ranks`.
    fn score_window(&mut self, ranks: Range<usize>, name: &IndexedName) -> u8 {
        self.pairs.clear();
        for candidate in &self.candidate_pairs {
            let first = self.query.words.get(candidate.queried.start);
            let free = self.pairs.iter().all(|pair| {
                !overlaps(&pair.queried, &candidate.queried)
                    && !overlaps(&pair.listed, &candidate.listed)
            });
            if free && first.is_some_and(|word| ranks.contains(&word.rank)) {
                self.pairs.push(candidate.clone());
            }
        }
        let mut best = self.score_pairs(ComparedExtent::Whole, name);
        if let Some(at) = self.address_start() {
            best = best.max(self.score_pairs(ComparedExtent::BeforeAddress(at), name));
        }
        if let Some(at) = self.align_truncated() {
            best = best.max(self.score_pairs(ComparedExtent::BeforeTruncation(at), name));
        }
        best
    }

    fn score_pairs(&mut self, extent: ComparedExtent, name: &IndexedName) -> u8 {
        let mut features = MatchFeatures::default();
        let Some(span) = self.weigh_pairs(&mut features) else {
            return 0;
        };
        self.collect_unmatched(&span, extent, &mut features);
        if features.distinctive_words > 0 {
            let initials = name.kind.may_be_person();
            let (queried, listed) = (&mut self.unmatched_query, &mut self.unmatched_listed);
            features.abbreviated = remove_abbreviations(queried, listed, initials)
                + remove_abbreviations(listed, queried, initials);
        }
        self.weigh_unmatched(&span, name, &mut features);
        // The supposed address could be the rest of another name, so this name must be complete.
        match features.has_address && features.missing > 0.0 {
            true => 0,
            false => features.score(name),
        }
    }

    /// Adds the matched words to `features`. Returns the range of query words that the significant
    /// pairs span.
    fn weigh_pairs(&self, features: &mut MatchFeatures) -> Option<Range<usize>> {
        let all_stop_words = self.listed.iter().all(|term| term.class.is_stop_word());
        let mut span: Option<Range<usize>> = None;
        for pair in &self.pairs {
            let queried = self.query.words.get(pair.queried.clone())?;
            let listed = self.listed.get(pair.listed.clone())?;
            let query_weight: f32 = queried.iter().map(|word| word.weight).sum();
            let listed_weight: f32 = listed.iter().map(|term| term.weight).sum();
            let typos = f32::from(pair.cost) / f32::from(TYPO_COST);
            let letters = pair.letters as f32;
            let significant = listed.iter().filter(|it| !it.class.is_stop_word()).count();
            let distinctive = listed
                .iter()
                .filter(|it| it.class == WordClass::Distinctive)
                .count();
            // A misspelling of a common word is rare, but is no stronger evidence than the word.
            let weight = match pair.cost {
                0 => listed_weight,
                _ => query_weight.min(listed_weight),
            };
            features.weight += weight * (1.0 - typos / letters);
            features.pairs += pair.listed.len();
            let lengths = listed.iter().map(|it| it.spelling.letters().len());
            features.listed_letters += lengths.sum::<usize>()
                + usize::from(listed.iter().any(|it| it.spelling.unvowelled));
            features.words += significant;
            features.distinctive_words += distinctive;
            if distinctive > 0 {
                features.typos += typos;
                features.letters += letters;
            } else {
                features.typos += typos * if significant > 0 { 0.8 } else { 0.5 };
                features.letters += letters.min(6.0) * 0.6;
            }
            if significant > 0 || all_stop_words {
                let Range { start, end } = span.unwrap_or(pair.queried.clone());
                span = Some(start.min(pair.queried.start)..end.max(pair.queried.end));
            }
        }
        span
    }

    /// Collects the unmatched words of both sides. Query words outside the name's phrases are only
    /// context, and are not collected.
    fn collect_unmatched(
        &mut self,
        span: &Range<usize>,
        extent: ComparedExtent,
        features: &mut MatchFeatures,
    ) {
        let (mut query_end, mut listed_end) = (span.end + MAX_CONTEXT_WORDS, self.listed.len());
        match extent {
            ComparedExtent::Whole => {}
            ComparedExtent::BeforeAddress(at) => (query_end, features.has_address) = (at, true),
            ComparedExtent::BeforeTruncation(at) => {
                (listed_end, features.is_truncated) = (at, true)
            }
        }
        let phrase = |at: usize| self.query.words.get(at).map_or(0, |word| word.phrase);
        let phrases = phrase(span.start)..=phrase(span.end - 1);
        self.unmatched_query.clear();
        let words = self.query.words.iter().enumerate();
        let nearby = words.take(query_end);
        for (at, word) in nearby.skip(span.start.saturating_sub(MAX_CONTEXT_WORDS)) {
            if self.pairs.iter().any(|pair| pair.queried.contains(&at)) {
                continue;
            }
            if phrases.contains(&word.phrase) {
                self.unmatched_query
                    .push(UnmatchedWord::from_query(at, word));
            } else if word.class == WordClass::Distinctive {
                features.has_context = true;
            } else {
                features.unmatched_stop_words += 1;
            }
        }
        self.unmatched_listed.clear();
        for (at, term) in self.listed.iter().enumerate().take(listed_end) {
            if !self.pairs.iter().any(|pair| pair.listed.contains(&at)) {
                self.unmatched_listed
                    .push(UnmatchedWord::from_term(at, term));
            }
        }
    }

    fn weigh_unmatched(
        &self,
        span: &Range<usize>,
        name: &IndexedName,
        features: &mut MatchFeatures,
    ) {
        let has = |words: &[UnmatchedWord], class| words.iter().any(|word| word.class == class);
        let both_have =
            |class| has(&self.unmatched_query, class) && has(&self.unmatched_listed, class);
        features.conflicting_number = both_have(WordClass::Number);
        features.conflicting_form = both_have(WordClass::LegalForm);
        features.added_form = has(&self.unmatched_query, WordClass::LegalForm);
        let shared_surname = name.kind.may_be_person() && self.has_joint_payee(span);
        for word in &self.unmatched_query {
            let inside = span.contains(&word.at) && !shared_surname;
            match word.class {
                WordClass::Distinctive | WordClass::Generic if inside => {
                    features.inserted += word.weight
                }
                WordClass::Distinctive | WordClass::Generic => features.added += word.weight,
                WordClass::Initial if inside => features.conflicting_initial = true,
                _ => features.unmatched_stop_words += 1,
            }
        }
        let significant = |term: &&Term| !term.class.is_stop_word();
        let is_unmatched = |at: usize| self.unmatched_listed.iter().any(|word| word.at == at);
        let first = self.listed.iter().position(significant);
        let last = self.listed.iter().rposition(significant);
        let ends_found = [first, last]
            .into_iter()
            .flatten()
            .all(|at| !is_unmatched(at));
        for word in &self.unmatched_listed {
            match word.class {
                WordClass::Initial if !name.kind.may_be_person() => {
                    features.missing += LETTER_WEIGHT
                }
                class if class.is_stop_word() => features.unmatched_stop_words += 1,
                _ if ends_found => features.missing_middle += word.weight,
                _ => features.missing += word.weight,
            }
        }
        features.missing_distinctive = has(&self.unmatched_listed, WordClass::Distinctive);
    }

    /// Whether the query names two payees with one surname. In `Ann and Bob Quill`, the extra words
    /// inside `Ann Quill` are all on one side of the conjunction. In `Ann Vorpal and Bob Quill`
    /// they are not.
    fn has_joint_payee(&self, span: &Range<usize>) -> bool {
        let conjunct = |at: usize| self.query.words.get(at).map(|word| word.conjunct);
        let among = |it: &&UnmatchedWord| span.contains(&it.at) && !it.class.is_stop_word();
        let mut others = self.unmatched_query.iter().filter(among).peekable();
        let first = others.peek().and_then(|it| conjunct(it.at));
        conjunct(span.start) != conjunct(span.end - 1)
            && others.all(|it| it.class == WordClass::Distinctive && conjunct(it.at) == first)
    }
}

impl<'a> UnmatchedWord<'a> {
    fn from_query(at: usize, word: &'a QueryWord) -> Self {
        Self {
            at,
            letters: word.spelling.letters(),
            class: word.class,
            weight: word.weight,
        }
    }

    fn from_term(at: usize, term: &'a Term) -> Self {
        Self {
            at,
            letters: term.spelling.letters(),
            class: term.class,
            weight: term.weight,
        }
    }
}

fn overlaps(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Removes each word of `short` that is a prefix of a word of `long`, or an acronym of several,
/// together with those words. A single letter counts only if `initials` is set. Returns the number
/// of abbreviations found.
fn remove_abbreviations(
    short: &mut Vec<UnmatchedWord>,
    long: &mut Vec<UnmatchedWord>,
    initials: bool,
) -> usize {
    let before = short.len();
    short.retain(|word| {
        let count = word.letters.len();
        let may_be_prefix = match word.class {
            WordClass::Initial => initials,
            WordClass::Distinctive | WordClass::Particle => count > 2,
            _ => false,
        };
        let has_prefix = |it: &UnmatchedWord| {
            may_be_prefix
                && matches!(it.class, WordClass::Distinctive | WordClass::Generic)
                && it.letters.starts_with(word.letters)
        };
        // A person's initials may happen to spell a particle or a legal form: D.A., S.A.
        let may_be_initials = count > 1 && (initials || word.class == WordClass::Distinctive);
        let matches_initials = |run: &[UnmatchedWord]| {
            let firsts = run.iter().filter_map(|it| it.letters.first());
            may_be_initials
                && run.iter().all(|it| it.class != WordClass::LegalForm)
                && firsts.eq(word.letters)
        };
        let found = match long.iter().position(has_prefix) {
            Some(at) => Some(at..at + 1),
            None => (long.windows(count).position(matches_initials)).map(|at| at..at + count),
        };
        found.map(|words| long.drain(words)).is_none()
    });
    before - short.len()
}
