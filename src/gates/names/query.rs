//! A text to screen: its words, and the listed terms that each may stand for.

use super::index::MAX_JOINED;
use super::lexicon::{Class, equivalents, is_adjective, is_conjunction};
use super::repair::MIN_GLUED;
use super::spelling::{RESPELLING, Spelling};
use super::vocabulary::{TermId, Vocabulary, weight};
use super::words::{GAP, Word, split};

/// A text this long may have been cut at the width of a field, which is often 35.
const MIN_CUT_CHARS: usize = 30;
/// Fewer letters begin too many words to look them all up.
const MIN_COMPLETED: usize = 3;
/// Bounds the work that a long text causes.
const MAX_WORDS_WITH_GAPS: usize = 8;

pub struct Query {
    pub words: Vec<QueryWord>,
    pub may_be_cut: bool,
    /// What the last word may have been before the cut.
    completions: Vec<(TermId, f32)>,
    /// In order of term.
    links: Vec<Link>,
    /// A bit for each term id modulo its size, which spares most searches of `links`.
    linked: [u64; 64],
}

pub struct QueryWord {
    pub spelling: Spelling,
    pub class: Class,
    pub weight: f32,
    /// Fillers and some punctuation cut a text into phrases, which are numbered.
    pub phrase: usize,
    /// How many words that are not light come before it.
    pub rank: usize,
    /// How many conjunctions come before it.
    pub side: usize,
    /// An address may follow: it is a number or a trailing legal form, or stands before a comma.
    pub may_end_name: bool,
}

/// The words `start..start + len` of the query may be `term`.
#[derive(Clone, Copy)]
pub struct Link {
    pub term: TermId,
    pub start: usize,
    pub len: usize,
    pub cost: u8,
    /// What it adds to the overlap that makes a name worth aligning.
    weight: f32,
}

impl Query {
    pub fn new(text: &str, vocabulary: &Vocabulary) -> Self {
        let mut query = Self {
            words: Vec::new(),
            may_be_cut: text.chars().count() >= MIN_CUT_CHARS,
            completions: Vec::new(),
            links: Vec::new(),
            linked: [0; 64],
        };
        let mut written = Vec::new();
        let (mut phrase, mut rank, mut side) = (0, 0, 0);
        let pieces = text.split([';', ':', '(', ')', '|', '/', '\n']);
        for piece in pieces.flat_map(|piece| piece.split(" - ")) {
            for clause in piece.split_inclusive([',', '&', '+']) {
                for word in (split(clause).into_iter()).flat_map(|it| unglued(it, vocabulary)) {
                    let (spelling, class) = (Spelling::new(&word), Class::of_typed(&word.text));
                    let listed = vocabulary.exactly(spelling.letters());
                    let weight = (listed.filter(|(_, term)| term.class == class))
                        .map_or_else(|| weight(class, &spelling, 0.0), |(_, term)| term.weight);
                    phrase += usize::from(class == Class::Filler);
                    side += usize::from(is_conjunction(&word.text));
                    query.words.push(QueryWord {
                        spelling,
                        class,
                        weight,
                        phrase,
                        rank,
                        side,
                        may_end_name: class == Class::Number
                            || class == Class::Form && !is_adjective(&word.text),
                    });
                    rank += usize::from(!class.is_light());
                    written.push(word);
                }
                side += usize::from(clause.ends_with(['&', '+']));
                if let Some(last) = query.words.last_mut() {
                    last.may_end_name |= clause.ends_with(',');
                }
            }
            phrase += 1;
        }
        // `Surname, Given` has no address.
        let personal =
            |it: &QueryWord| !matches!(it.class, Class::Form | Class::Generic | Class::Number);
        if text.matches(',').count() == 1 && query.words.iter().all(personal) {
            query
                .words
                .iter_mut()
                .for_each(|it| it.may_end_name = false);
        }
        query.link(&written, vocabulary);
        query.complete(vocabulary);
        query
    }

    pub fn links_to(&self, term: TermId) -> impl Iterator<Item = &Link> {
        let (slot, bit) = bit_of(term);
        let first = match self.linked.get(slot).is_some_and(|bits| bits & bit != 0) {
            true => self.links.partition_point(|link| link.term < term),
            false => self.links.len(),
        };
        let from_first = self.links.iter().skip(first);
        from_first.take_while(move |link| link.term == term)
    }

    /// Each term found, with the most weight that it could carry.
    pub fn terms(&self) -> impl Iterator<Item = (TermId, f32)> {
        self.links
            .chunk_by(|a, b| a.term == b.term)
            .filter_map(|links| {
                let weight = links.iter().map(|link| link.weight).fold(0.0, f32::max);
                (weight > 0.0).then_some((links.first()?.term, weight))
            })
            .chain(self.completions.iter().copied())
    }

    /// The weight of the lightest phrase that could be a name.
    pub fn least_weight(&self) -> f32 {
        let words = match self.words.split_last() {
            Some((last, rest))
                if self.may_be_cut && last.spelling.letters().len() < MIN_COMPLETED =>
            {
                rest
            }
            _ => &self.words,
        };
        let phrases = words.chunk_by(|a, b| a.phrase == b.phrase);
        let weigh = |words: &[QueryWord]| -> f32 {
            let telling = |it: &&QueryWord| matches!(it.class, Class::Plain | Class::Generic);
            words.iter().filter(telling).map(|word| word.weight).sum()
        };
        let least = phrases.map(weigh).filter(|it| *it >= 1.0).reduce(f32::min);
        least.unwrap_or_else(|| weigh(words))
    }

    fn complete(&mut self, vocabulary: &Vocabulary) {
        if let Some(last) = self.words.last().filter(|it| it.class != Class::Form)
            && self.may_be_cut
            && last.spelling.letters().len() >= MIN_COMPLETED
        {
            let terms = vocabulary.completions(last.spelling.letters());
            self.completions.extend(terms.map(|id| (id, last.weight)));
        }
    }

    fn link(&mut self, written: &[Word], vocabulary: &Vocabulary) {
        let mut with_gaps = 0..MAX_WORDS_WITH_GAPS;
        for len in 1..=MAX_JOINED {
            let runs = written.windows(len).zip(self.words.windows(len));
            for (start, (run, words)) in runs.enumerate() {
                let word = Word::joined(run);
                let may_be_name =
                    |it: &QueryWord| matches!(it.class, Class::Plain | Class::Particle);
                let by_ear = words.iter().any(may_be_name);
                let mut near = vocabulary.near(&Spelling::new(&word), len == 1, by_ear);
                if len == 1 {
                    let others = equivalents(&word.text)
                        .filter_map(|other| vocabulary.exactly(other.as_bytes()));
                    near.extend(others.map(|(id, _)| (id, 2 * RESPELLING)));
                    if word.text.contains(GAP) && with_gaps.next().is_some() {
                        let filled = vocabulary.fillings(&word.text);
                        near.extend(filled.into_iter().map(|id| (id, RESPELLING)));
                    }
                }
                let own_weight: f32 = words.iter().map(|word| word.weight).sum();
                for (id, cost) in near {
                    let Some(term) = vocabulary.term(id) else {
                        continue;
                    };
                    // Where both sides break at the same place, the words are found singly.
                    let same_break =
                        run.first().map(|it| it.text.len()) == Some(term.first_break.into());
                    let weight = match (len > 1 && !term.is_word && same_break, cost) {
                        (true, _) => 0.0,
                        (_, 0) if term.is_word => own_weight.max(term.weight),
                        (_, 0) => own_weight,
                        _ => own_weight.min(term.weight),
                    };
                    self.links.push(Link {
                        term: id,
                        start,
                        len,
                        cost,
                        weight,
                    });
                }
            }
        }
        self.links.sort_by_key(|link| link.term);
        for (slot, bit) in self.links.iter().map(|link| bit_of(link.term)) {
            if let Some(bits) = self.linked.get_mut(slot) {
                *bits |= bit;
            }
        }
    }
}

/// A word that is like no listed one, but is two of them written together, is those two. The
/// index has only neighbours joined, and so would miss `LastFirst`.
fn unglued(word: Word, vocabulary: &Vocabulary) -> Vec<Word> {
    let is_word = |text: &str| {
        let known = vocabulary.exactly(text.as_bytes());
        known.is_some_and(|(_, term)| term.is_word && term.class == Class::Plain)
    };
    let halves = (MIN_GLUED..=word.text.len().saturating_sub(MIN_GLUED))
        .filter_map(|at| word.text.split_at_checked(at))
        .find(|(first, second)| is_word(first) && is_word(second))
        .filter(|_| {
            vocabulary
                .near(&Spelling::new(&word), true, true)
                .is_empty()
        });
    match halves {
        Some((first, second)) => [split(first), split(second)].concat(),
        None => vec![word],
    }
}

fn bit_of(term: TermId) -> (usize, u64) {
    (term as usize / 64 % 64, 1 << (term % 64))
}
