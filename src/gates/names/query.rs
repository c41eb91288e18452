//! Prepares a text for screening: tokenises it, and finds the listed terms that its words may
//! match.

use super::index::MAX_JOINED_WORDS;
use super::lexicon::{WordClass, equivalents, is_conjunction, is_legal_form_adjective};
use super::repair::MIN_COMPOUND_PART;
use super::spelling::{RESPELLING_COST, Spelling};
use super::tokeniser::{NormalisedWord, WILDCARD, tokenise};
use super::vocabulary::{TermId, Vocabulary, term_weight};

/// A text this long may have been truncated to a field's width, which is often 35.
const MIN_TRUNCATED_CHARS: usize = 30;
/// A shorter prefix has too many completions to look up.
const MIN_PREFIX_LETTERS: usize = 3;
/// Bounds the work that a long text causes.
const MAX_WILDCARD_WORDS: usize = 8;

pub struct NameQuery {
    pub words: Vec<QueryWord>,
    pub may_be_truncated: bool,
    /// The terms that a truncated last word may be a prefix of, each with that word's weight.
    completions: Vec<(TermId, f32)>,
    /// Sorted by term id.
    term_matches: Vec<TermMatch>,
    /// A one-hash Bloom filter over the term ids in `term_matches`. It avoids most binary searches.
    term_filter: [u64; 64],
}

pub struct QueryWord {
    pub spelling: Spelling,
    pub class: WordClass,
    pub weight: f32,
    /// The number of the word's phrase. Filler words and some punctuation start a new phrase.
    pub phrase: usize,
    /// The word's position, not counting stop words.
    pub rank: usize,
    /// The number of conjunctions before the word.
    pub conjunct: usize,
    /// An address may follow this word: it is a number or a trailing legal form, or precedes a
    /// comma.
    pub may_end_name: bool,
}

/// A possible match between `term` and the query words `start..start + len`.
#[derive(Clone, Copy)]
pub struct TermMatch {
    pub term: TermId,
    pub start: usize,
    pub len: usize,
    pub cost: u8,
    /// This match's contribution to the overlap that selects candidates.
    weight: f32,
}

impl NameQuery {
    pub fn new(text: &str, vocabulary: &Vocabulary) -> Self {
        let mut query = Self {
            words: Vec::new(),
            may_be_truncated: text.chars().count() >= MIN_TRUNCATED_CHARS,
            completions: Vec::new(),
            term_matches: Vec::new(),
            term_filter: [0; 64],
        };
        let mut tokens = Vec::new();
        let (mut phrase, mut rank, mut conjunct) = (0, 0, 0);
        let pieces = text.split([';', ':', '(', ')', '|', '/', '\n']);
        for piece in pieces.flat_map(|piece| piece.split(" - ")) {
            for clause in piece.split_inclusive([',', '&', '+']) {
                for word in
                    (tokenise(clause).into_iter()).flat_map(|it| split_compound(it, vocabulary))
                {
                    let (spelling, class) =
                        (Spelling::new(&word), WordClass::classify_fuzzy(&word.text));
                    let listed = vocabulary.find_exact(spelling.letters());
                    let weight = (listed.filter(|(_, term)| term.class == class)).map_or_else(
                        || term_weight(class, &spelling, 0.0),
                        |(_, term)| term.weight,
                    );
                    phrase += usize::from(class == WordClass::Filler);
                    conjunct += usize::from(is_conjunction(&word.text));
                    query.words.push(QueryWord {
                        spelling,
                        class,
                        weight,
                        phrase,
                        rank,
                        conjunct,
                        may_end_name: class == WordClass::Number
                            || class == WordClass::LegalForm
                                && !is_legal_form_adjective(&word.text),
                    });
                    rank += usize::from(!class.is_stop_word());
                    tokens.push(word);
                }
                conjunct += usize::from(clause.ends_with(['&', '+']));
                if let Some(last) = query.words.last_mut() {
                    last.may_end_name |= clause.ends_with(',');
                }
            }
            phrase += 1;
        }
        // The comma in `Surname, Given` does not start an address.
        let personal = |it: &QueryWord| {
            !matches!(
                it.class,
                WordClass::LegalForm | WordClass::Generic | WordClass::Number
            )
        };
        if text.matches(',').count() == 1 && query.words.iter().all(personal) {
            query
                .words
                .iter_mut()
                .for_each(|it| it.may_end_name = false);
        }
        query.find_term_matches(&tokens, vocabulary);
        query.find_completions(vocabulary);
        query
    }

    pub fn matches_for_term(&self, term: TermId) -> impl Iterator<Item = &TermMatch> {
        let (slot, bit) = filter_bit(term);
        let first = match self
            .term_filter
            .get(slot)
            .is_some_and(|bits| bits & bit != 0)
        {
            true => self
                .term_matches
                .partition_point(|term_match| term_match.term < term),
            false => self.term_matches.len(),
        };
        let from_first = self.term_matches.iter().skip(first);
        from_first.take_while(move |term_match| term_match.term == term)
    }

    /// Each matched term, with the highest weight among its matches.
    pub fn terms(&self) -> impl Iterator<Item = (TermId, f32)> {
        self.term_matches
            .chunk_by(|a, b| a.term == b.term)
            .filter_map(|term_matches| {
                let weight = term_matches
                    .iter()
                    .map(|term_match| term_match.weight)
                    .fold(0.0, f32::max);
                (weight > 0.0).then_some((term_matches.first()?.term, weight))
            })
            .chain(self.completions.iter().copied())
    }

    /// The lowest weight among the phrases that could be a name.
    pub fn min_phrase_weight(&self) -> f32 {
        let words = match self.words.split_last() {
            Some((last, rest))
                if self.may_be_truncated && last.spelling.letters().len() < MIN_PREFIX_LETTERS =>
            {
                rest
            }
            _ => &self.words,
        };
        let phrases = words.chunk_by(|a, b| a.phrase == b.phrase);
        let weigh = |words: &[QueryWord]| -> f32 {
            let significant =
                |it: &&QueryWord| matches!(it.class, WordClass::Distinctive | WordClass::Generic);
            words
                .iter()
                .filter(significant)
                .map(|word| word.weight)
                .sum()
        };
        let least = phrases.map(weigh).filter(|it| *it >= 1.0).reduce(f32::min);
        least.unwrap_or_else(|| weigh(words))
    }

    fn find_completions(&mut self, vocabulary: &Vocabulary) {
        if let Some(last) = self
            .words
            .last()
            .filter(|it| it.class != WordClass::LegalForm)
            && self.may_be_truncated
            && last.spelling.letters().len() >= MIN_PREFIX_LETTERS
        {
            let terms = vocabulary.completions(last.spelling.letters());
            self.completions.extend(terms.map(|id| (id, last.weight)));
        }
    }

    fn find_term_matches(&mut self, tokens: &[NormalisedWord], vocabulary: &Vocabulary) {
        let mut wildcard_budget = 0..MAX_WILDCARD_WORDS;
        for len in 1..=MAX_JOINED_WORDS {
            let runs = tokens.windows(len).zip(self.words.windows(len));
            for (start, (run, words)) in runs.enumerate() {
                let word = NormalisedWord::joined(run);
                let may_be_name = |it: &QueryWord| {
                    matches!(it.class, WordClass::Distinctive | WordClass::Particle)
                };
                let phonetic = words.iter().any(may_be_name);
                let mut similar =
                    vocabulary.fuzzy_matches(&Spelling::new(&word), len == 1, phonetic);
                if len == 1 {
                    let others = equivalents(&word.text)
                        .filter_map(|other| vocabulary.find_exact(other.as_bytes()));
                    similar.extend(others.map(|(id, _)| (id, 2 * RESPELLING_COST)));
                    if word.text.contains(WILDCARD) && wildcard_budget.next().is_some() {
                        let filled = vocabulary.wildcard_matches(&word.text);
                        similar.extend(filled.into_iter().map(|id| (id, RESPELLING_COST)));
                    }
                }
                let own_weight: f32 = words.iter().map(|word| word.weight).sum();
                for (id, cost) in similar {
                    let Some(term) = vocabulary.term(id) else {
                        continue;
                    };
                    // If both sides split at the same place, the words also match one by one, so
                    // the concatenation adds no weight.
                    let same_break =
                        run.first().map(|it| it.text.len()) == Some(term.first_word_len.into());
                    let weight = match (len > 1 && !term.is_word && same_break, cost) {
                        (true, _) => 0.0,
                        (_, 0) if term.is_word => own_weight.max(term.weight),
                        (_, 0) => own_weight,
                        _ => own_weight.min(term.weight),
                    };
                    self.term_matches.push(TermMatch {
                        term: id,
                        start,
                        len,
                        cost,
                        weight,
                    });
                }
            }
        }
        self.term_matches.sort_by_key(|term_match| term_match.term);
        for (slot, bit) in self
            .term_matches
            .iter()
            .map(|term_match| filter_bit(term_match.term))
        {
            if let Some(bits) = self.term_filter.get_mut(slot) {
                *bits |= bit;
            }
        }
    }
}

/// Splits a word that resembles no listed term but is two listed words concatenated. The index
/// concatenates only adjacent words in their listed order, so it would miss `LastFirst`.
fn split_compound(word: NormalisedWord, vocabulary: &Vocabulary) -> Vec<NormalisedWord> {
    let is_word = |text: &str| {
        let known = vocabulary.find_exact(text.as_bytes());
        known.is_some_and(|(_, term)| term.is_word && term.class == WordClass::Distinctive)
    };
    let halves = (MIN_COMPOUND_PART..=word.text.len().saturating_sub(MIN_COMPOUND_PART))
        .filter_map(|at| word.text.split_at_checked(at))
        .find(|(first, second)| is_word(first) && is_word(second))
        .filter(|_| {
            vocabulary
                .fuzzy_matches(&Spelling::new(&word), true, true)
                .is_empty()
        });
    match halves {
        Some((first, second)) => [tokenise(first), tokenise(second)].concat(),
        None => vec![word],
    }
}

fn filter_bit(term: TermId) -> (usize, u64) {
    (term as usize / 64 % 64, 1 << (term % 64))
}
