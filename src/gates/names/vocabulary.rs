//! Every word of the listed names, and the search for those near a given one.
//!
//! Two words one edit apart share a form with at most one letter deleted, and two
//! transliterations share their consonant skeleton, or nearly. Both are hashed into tables,
//! so a search reads a few buckets however many words there are.

use super::buckets::Buckets;
use super::lexicon::Class;
use super::spelling::{Outline, Spelling, TYPO};
use super::words::{GAP, Word};

pub type TermId = u32;

/// A listed word, or several neighbours written together.
pub struct Term {
    pub spelling: Spelling,
    pub class: Class,
    pub weight: f32,
    /// It occurs as a word, and not only as words joined.
    pub is_word: bool,
    /// Where its first word ends, if it was first met as words joined.
    pub first_break: u8,
}

impl Term {
    pub fn new(word: &Word, first_break: usize) -> Self {
        Self {
            spelling: Spelling::new(word),
            class: Class::of(&word.text),
            weight: 0.0,
            is_word: false,
            first_break: first_break as u8,
        }
    }
}

pub struct Vocabulary {
    terms: Vec<Term>,
    by_letters: Table<()>,
    by_skeleton: Table<(Outline, bool)>,
    /// The terms that are words, in alphabetical order.
    sorted: Vec<TermId>,
}

impl Vocabulary {
    pub fn new(terms: Vec<Term>) -> Self {
        let by_letters = Table::new(&terms, |term, file| {
            keys(term.spelling.letters(), term.is_word).for_each(|key| file(key, ()));
        });
        let by_skeleton = Table::new(&terms, |term, file| {
            let about = (term.spelling.outline(), term.is_word);
            skeleton_keys(&term.spelling.skeleton(), term.is_word).for_each(|key| file(key, about));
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

    pub fn exactly(&self, letters: &[u8]) -> Option<(TermId, &Term)> {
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

    /// The terms that `word` is with its gaps filled.
    pub fn fillings(&self, word: &str) -> Vec<TermId> {
        /// The letters that take accents. One letter may also have left two gaps.
        const LOST: [&str; 17] = [
            "", "a", "c", "d", "e", "g", "i", "l", "n", "o", "r", "s", "ss", "t", "u", "y", "z",
        ];
        let gaps = word.matches(GAP).count();
        if gaps > MAX_GAPS || gaps * 2 > word.len() {
            return Vec::new();
        }
        let mut filled = vec![word.to_owned()];
        for _ in 0..gaps {
            let fill = |word: &String| LOST.map(|letter| word.replacen(GAP, letter, 1));
            filled = filled.iter().flat_map(fill).collect();
        }
        let known = filled.iter().filter_map(|it| self.exactly(it.as_bytes()));
        known.map(|(id, _)| id).collect()
    }

    /// The terms that may be the same word, each with its distance. `is_word` is as in [`Term`].
    /// Without `by_ear`, only typing errors are looked for.
    pub fn near(&self, spelling: &Spelling, is_word: bool, by_ear: bool) -> Vec<(TermId, u8)> {
        let (skeleton, outline) = (spelling.skeleton(), spelling.outline());
        let by_letters = keys(spelling.letters(), is_word).flat_map(|key| self.by_letters.get(key));
        let mut ids: Vec<TermId> = by_letters.map(|it| it.0).collect();
        for key in skeleton_keys(&skeleton, is_word).filter(|_| by_ear) {
            for (id, (other, other_is_word)) in self.by_skeleton.get(key) {
                if outline.resembles(other, !(is_word && other_is_word)) {
                    ids.push(id);
                }
            }
        }
        ids.sort_unstable();
        ids.dedup();
        let distances = ids.into_iter().filter_map(|id| {
            let term = self.term(id)?;
            // Joining words offers so many strings that only close ones mean anything.
            let longer = spelling.letters().len().max(term.spelling.letters().len());
            let most = match is_word && term.is_word {
                true => u8::MAX,
                false => longer.min(usize::from(TYPO) + 2) as u8,
            };
            Some((id, spelling.distance(&term.spelling, most)?))
        });
        distances.collect()
    }
}

/// Terms by hashed key, each with a note.
struct Table<T>(Buckets<(u32, TermId, T)>);

impl<T: Copy + Default> Table<T> {
    fn new(terms: &[Term], keys: impl Fn(&Term, &mut dyn FnMut(u32, T))) -> Self {
        let mut keyed = Vec::new();
        for (id, term) in (0..).zip(terms) {
            keys(term, &mut |key, note| keyed.push((key, id, note)));
        }
        let count = (keyed.len() / 4).max(1);
        let filed = keyed.iter().map(|it| (it.0 as usize % count, *it));
        Self(Buckets::new(count, filed))
    }

    fn get(&self, key: u32) -> impl Iterator<Item = (TermId, T)> {
        let bucket = self.0.get(key as usize % self.0.count()).iter();
        bucket.filter(move |it| it.0 == key).map(|it| (it.1, it.2))
    }
}

/// How much a word says about who is meant: about 1 for a rare word of ordinary length.
/// `share` is the part of the listed parties whose names hold it.
pub fn weight(class: Class, spelling: &Spelling, share: f32) -> f32 {
    let letters = spelling.letters().len() + if spelling.unvowelled { 1 } else { 0 };
    let length = (0.4 + 0.085 * letters as f32).min(1.5);
    let rarity = (share.max(1e-4).ln() / 1e-4_f32.ln()).max(0.3);
    match class {
        Class::Plain => length * rarity,
        Class::Number => 0.6,
        Class::Generic => 0.4,
        _ => 0.1,
    }
}

/// A shorter skeleton with a consonant deleted would fit too many words.
const MIN_SKELETON_FOR_DELETION: usize = 5;
const MAX_LETTERS_FOR_DELETION: usize = 64;
const MAX_GAPS: usize = 3;

fn skeleton_keys(skeleton: &[u8], is_word: bool) -> impl Iterator<Item = u32> {
    keys(
        skeleton,
        is_word && skeleton.len() >= MIN_SKELETON_FOR_DELETION,
    )
}

fn keys(bytes: &[u8], with_deletions: bool) -> impl Iterator<Item = u32> {
    let with_deletions = with_deletions && bytes.len() <= MAX_LETTERS_FOR_DELETION;
    let deleted = (0..if with_deletions { bytes.len() } else { 0 }).map(Some);
    deleted.chain([None]).map(|without| hash(bytes, without))
}

/// FNV-1a. A collision only adds a word to those that are then compared.
fn hash(bytes: &[u8], without: Option<usize>) -> u32 {
    let kept = bytes.iter().enumerate().filter(|it| Some(it.0) != without);
    kept.fold(0x811c_9dc5, |hash, (_, byte)| {
        (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)
    })
}
