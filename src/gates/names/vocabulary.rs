//! The words of all listed names, with approximate lookup.
//!
//! Lookup uses symmetric deletion, as in SymSpell: two words one edit apart become equal when at
//! most one letter is deleted from each. Two transliterations of a word have the same or nearly the
//! same consonant skeleton. Both kinds of key are hashed into tables, so a lookup reads a few
//! buckets regardless of the vocabulary's size.

use super::buckets::FlatBuckets;
use super::lexicon::WordClass;
use super::spelling::{PhoneticSignature, Spelling, TYPO_COST};
use super::tokeniser::{NormalisedWord, WILDCARD};

pub type TermId = u32;

/// A listed word, or several adjacent words concatenated.
pub struct Term {
    pub spelling: Spelling,
    pub class: WordClass,
    pub weight: f32,
    /// The term occurs as a single word, not only as a concatenation.
    pub is_word: bool,
    /// The length of the first word in the term's first occurrence.
    pub first_word_len: u8,
}

impl Term {
    pub fn new(word: &NormalisedWord, first_word_len: usize) -> Self {
        Self {
            spelling: Spelling::new(word),
            class: WordClass::classify(&word.text),
            weight: 0.0,
            is_word: false,
            first_word_len: first_word_len as u8,
        }
    }
}

pub struct Vocabulary {
    terms: Vec<Term>,
    by_letters: TermTable<()>,
    by_skeleton: TermTable<(PhoneticSignature, bool)>,
    /// The single-word terms in alphabetical order, for prefix search.
    sorted: Vec<TermId>,
}

impl Vocabulary {
    pub fn new(terms: Vec<Term>) -> Self {
        let by_letters = TermTable::new(&terms, |term, insert| {
            deletion_keys(term.spelling.letters(), term.is_word).for_each(|key| insert(key, ()));
        });
        let by_skeleton = TermTable::new(&terms, |term, insert| {
            let payload = (term.spelling.signature(), term.is_word);
            skeleton_keys(&term.spelling.skeleton(), term.is_word)
                .for_each(|key| insert(key, payload));
        });
        let words = (0..).zip(&terms).filter(|(_, term)| term.is_word);
        let mut words: Vec<_> = words.map(|it| (it.1.spelling.letters(), it.0)).collect();
        words.sort_unstable();
        Self {
            sorted: words.into_iter().map(|it| it.1).collect(),
            terms,
            by_letters,
            by_skeleton,
        }
    }

    pub fn term(&self, id: TermId) -> Option<&Term> {
        self.terms.get(id as usize)
    }

    pub fn find_exact(&self, letters: &[u8]) -> Option<(TermId, &Term)> {
        (self.by_letters.get(hash(letters, None)))
            .filter_map(|(id, ())| Some((id, self.term(id)?)))
            .find(|(_, term)| term.spelling.letters() == letters)
    }

    /// The longer words that begin with `start`.
    pub fn completions(&self, start: &[u8]) -> impl Iterator<Item = TermId> {
        let letters = |id: &TermId| self.term(*id).map_or(&[][..], |it| it.spelling.letters());
        let first = self.sorted.partition_point(|id| letters(id) <= start);
        let from_first = self.sorted.iter().skip(first).copied();
        from_first.take_while(move |id| letters(id).starts_with(start))
    }

    /// The terms that match `word` when each wildcard is replaced by a lost letter.
    pub fn wildcard_matches(&self, word: &str) -> Vec<TermId> {
        /// The letters that take accents. The empty string is included because one lost letter may
        /// leave two wildcards.
        const LOST_LETTERS: [&str; 17] = [
            "", "a", "c", "d", "e", "g", "i", "l", "n", "o", "r", "s", "ss", "t", "u", "y", "z",
        ];
        let wildcards = word.matches(WILDCARD).count();
        if wildcards > MAX_WILDCARDS || wildcards * 2 > word.len() {
            return Vec::new();
        }
        let mut filled = vec![word.to_owned()];
        for _ in 0..wildcards {
            let fill =
                |word: &String| LOST_LETTERS.map(|letter| word.replacen(WILDCARD, letter, 1));
            filled = filled.iter().flat_map(fill).collect();
        }
        let known = filled
            .iter()
            .filter_map(|it| self.find_exact(it.as_bytes()));
        known.map(|(id, _)| id).collect()
    }

    /// The terms that may be the same word as `spelling`, each with its distance. `is_word` is as
    /// in [`Term`]. Without `phonetic`, only terms about one edit away are considered.
    pub fn fuzzy_matches(
        &self,
        spelling: &Spelling,
        is_word: bool,
        phonetic: bool,
    ) -> Vec<(TermId, u8)> {
        let (skeleton, signature) = (spelling.skeleton(), spelling.signature());
        let by_letters =
            deletion_keys(spelling.letters(), is_word).flat_map(|key| self.by_letters.get(key));
        let mut ids: Vec<TermId> = by_letters.map(|it| it.0).collect();
        for key in skeleton_keys(&skeleton, is_word).filter(|_| phonetic) {
            for (id, (other, other_is_word)) in self.by_skeleton.get(key) {
                if signature.resembles(other, !(is_word && other_is_word)) {
                    ids.push(id);
                }
            }
        }
        ids.sort_unstable();
        ids.dedup();
        let distances = ids.into_iter().filter_map(|id| {
            let term = self.term(id)?;
            // Concatenation produces so many strings that only close matches are meaningful.
            let longer = spelling.letters().len().max(term.spelling.letters().len());
            let max_cost = match is_word && term.is_word {
                true => u8::MAX,
                false => longer.min(usize::from(TYPO_COST) + 2) as u8,
            };
            Some((id, spelling.distance(&term.spelling, max_cost)?))
        });
        distances.collect()
    }
}

/// A multimap from hashed keys to terms, with a payload for each entry.
struct TermTable<T>(FlatBuckets<(u32, TermId, T)>);

impl<T: Copy + Default> TermTable<T> {
    fn new(terms: &[Term], keys: impl Fn(&Term, &mut dyn FnMut(u32, T))) -> Self {
        let mut keyed = Vec::new();
        for (id, term) in (0..).zip(terms) {
            keys(term, &mut |key, payload| keyed.push((key, id, payload)));
        }
        let count = (keyed.len() / 4).max(1);
        let entries = keyed.iter().map(|it| (it.0 as usize % count, *it));
        Self(FlatBuckets::new(count, entries))
    }

    fn get(&self, key: u32) -> impl Iterator<Item = (TermId, T)> {
        let bucket = self.0.get(key as usize % self.0.count()).iter();
        bucket.filter(move |it| it.0 == key).map(|it| (it.1, it.2))
    }
}

/// How strongly a word identifies a party, from its length and inverse document frequency: about 1
/// for a rare word of ordinary length. `party_frequency` is the fraction of listed parties whose
/// names contain the word.
pub fn term_weight(class: WordClass, spelling: &Spelling, party_frequency: f32) -> f32 {
    let letters = spelling.letters().len() + if spelling.unvowelled { 1 } else { 0 };
    let length = (0.4 + 0.085 * letters as f32).min(1.5);
    let rarity = (party_frequency.max(1e-4).ln() / 1e-4_f32.ln()).max(0.3);
    match class {
        WordClass::Distinctive => length * rarity,
        WordClass::Number => 0.6,
        WordClass::Generic => 0.4,
        _ => 0.1,
    }
}

/// A shorter skeleton with a consonant deleted would match too many words.
const MIN_SKELETON_FOR_DELETION: usize = 5;
const MAX_LETTERS_FOR_DELETION: usize = 64;
const MAX_WILDCARDS: usize = 3;

fn skeleton_keys(skeleton: &[u8], is_word: bool) -> impl Iterator<Item = u32> {
    deletion_keys(
        skeleton,
        is_word && skeleton.len() >= MIN_SKELETON_FOR_DELETION,
    )
}

/// The hash of `bytes` and, if `with_deletions`, of each variant with one byte deleted.
fn deletion_keys(bytes: &[u8], with_deletions: bool) -> impl Iterator<Item = u32> {
    let with_deletions = with_deletions && bytes.len() <= MAX_LETTERS_FOR_DELETION;
    let deleted = (0..if with_deletions { bytes.len() } else { 0 }).map(Some);
    deleted
        .chain([None])
        .map(|deleted_at| hash(bytes, deleted_at))
}

/// FNV-1a. A collision is harmless: it only adds a candidate that is then compared.
fn hash(bytes: &[u8], deleted_at: Option<usize>) -> u32 {
    let kept = bytes
        .iter()
        .enumerate()
        .filter(|it| Some(it.0) != deleted_at);
    kept.fold(0x811c_9dc5, |hash, (_, byte)| {
        (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)
    })
}
