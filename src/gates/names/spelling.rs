//! The phonetic edit distance between two spellings of a word, in tenths of a typo.

use std::array::from_fn;
use std::sync::LazyLock;

use super::tokeniser::NormalisedWord;
use crate::gates::confusables::letter_for_digit;

/// The cost of one substituted, deleted, inserted or transposed letter.
pub const TYPO_COST: u8 = 10;
/// The cost of a different spelling of the same phonemes.
pub const RESPELLING_COST: u8 = 2;

/// Words with more phonemes are compared by their letters only.
const MAX_PHONEMES: usize = 47;
const INLINE_BYTES: usize = 38;

/// A word's letters and its phonetic encoding.
pub struct Spelling {
    /// The letters, followed by the phonemes.
    bytes: SpellingBytes,
    letter_count: u32,
    pub unvowelled: bool,
    numeric: bool,
}

/// Comparison is dominated by memory latency, so all but the longest words are stored inline.
enum SpellingBytes {
    Inline([u8; INLINE_BYTES], u8),
    Boxed(Box<[u8]>),
}

impl Spelling {
    pub fn new(word: &NormalisedWord) -> Self {
        let letters = word.text.as_bytes();
        let all = [letters, &phonemes(letters)].concat();
        let mut inline = [0; INLINE_BYTES];
        let bytes = match inline.get_mut(..all.len()) {
            Some(start) => {
                start.copy_from_slice(&all);
                SpellingBytes::Inline(inline, all.len() as u8)
            }
            None => SpellingBytes::Boxed(all.into()),
        };
        let ends_in_digit = letters.last().is_some_and(u8::is_ascii_digit);
        Self {
            bytes,
            letter_count: letters.len() as u32,
            unvowelled: word.unvowelled,
            numeric: digits(letters).count() * 2 >= letters.len() || ends_in_digit,
        }
    }

    pub fn letters(&self) -> &[u8] {
        self.letters_and_phonemes().0
    }

    fn phonemes(&self) -> &[u8] {
        self.letters_and_phonemes().1
    }

    fn letters_and_phonemes(&self) -> (&[u8], &[u8]) {
        let all = match &self.bytes {
            SpellingBytes::Inline(bytes, len) => bytes.get(..usize::from(*len)).unwrap_or_default(),
            SpellingBytes::Boxed(bytes) => bytes,
        };
        all.split_at_checked(self.letter_count as usize)
            .unwrap_or_default()
    }

    /// Returns `None` if the two are different words, or their distance exceeds `max_cost`.
    pub fn distance(&self, other: &Self, max_cost: u8) -> Option<u8> {
        if self.letters() == other.letters() {
            return Some(0);
        }
        if self.numeric && other.numeric && !digits(self.letters()).eq(digits(other.letters())) {
            return None;
        }
        let longer = self.letters().len().max(other.letters().len());
        let typo =
            (longer > 1 && one_edit_apart(self.letters(), other.letters())).then_some(TYPO_COST);
        let allowed = match longer {
            0..=3 => 7,
            4..=5 => 11,
            6..=7 => 14,
            8..=10 => 18,
            _ => 22,
        };
        let allowed = if typo.is_some() {
            allowed.min(TYPO_COST)
        } else {
            allowed.min(max_cost)
        };
        let phonetic = match (self.unvowelled, other.unvowelled) {
            (true, false) => phonetic_distance(self.phonemes(), other.phonemes(), true, allowed),
            (false, true) => phonetic_distance(other.phonemes(), self.phonemes(), true, allowed),
            _ => phonetic_distance(self.phonemes(), other.phonemes(), false, allowed),
        };
        phonetic
            .into_iter()
            .chain(typo)
            .min()
            .filter(|it| *it <= max_cost)
    }

    pub fn signature(&self) -> PhoneticSignature {
        let bit = |phoneme: &u8| match phoneme {
            b'S' | b'C' | b'Z' => phoneme_bit(b'c'),
            b'j' => phoneme_bit(b'i'),
            _ => phoneme_bit(*phoneme),
        };
        PhoneticSignature {
            phonemes: self
                .phonemes()
                .iter()
                .map(bit)
                .fold(0, |all, bit| all | bit),
            len: self.phonemes().len().min(MAX_PHONEMES) as u8,
            unvowelled: self.unvowelled,
        }
    }

    /// The consonant skeleton: the consonants that survive transliteration, with similar ones
    /// merged.
    pub fn skeleton(&self) -> Vec<u8> {
        let mut skeleton: Vec<u8> = (self.phonemes().iter())
            .filter_map(|phoneme| match phoneme {
                b'b' | b'p' | b'f' => Some(b'p'),
                b'd' | b't' => Some(b't'),
                b'g' | b'k' => Some(b'k'),
                b's' | b'z' | b'c' | b'S' | b'C' | b'Z' => Some(b's'),
                b'h' | b'v' | b'j' => None,
                _ => (!is_vowel(*phoneme)).then_some(*phoneme),
            })
            .collect();
        skeleton.dedup();
        skeleton
    }
}

/// A word's set of phonemes as a bitmap, and their count. It rules out most words that share a
/// skeleton without loading them.
#[derive(Clone, Copy, Default)]
pub struct PhoneticSignature {
    phonemes: u32,
    len: u8,
    unvowelled: bool,
}

impl PhoneticSignature {
    /// Whether the two words may be similar. `strict` tolerates fewer differences.
    pub fn resembles(self, other: Self, strict: bool) -> bool {
        let longer = self.len.max(other.len);
        let slack = match longer {
            0..=3 => 1,
            4..=8 => 2,
            _ => 3,
        } - u8::from(strict && self.unvowelled == other.unvowelled);
        let (compared, len_slack) = match self.unvowelled == other.unvowelled {
            true => (u32::MAX, slack + u8::from(longer > 6)),
            false => (
                b"aeiouvh"
                    .iter()
                    .fold(u32::MAX, |all, it| all & !phoneme_bit(*it)),
                5,
            ),
        };
        let differing = ((self.phonemes ^ other.phonemes) & compared).count_ones();
        self.len.abs_diff(other.len) <= len_slack && differing <= u32::from(slack) * 3 / 2 + 1
    }
}

fn phoneme_bit(phoneme: u8) -> u32 {
    1 << (phoneme % 32)
}

/// Whether the Damerau-Levenshtein distance is exactly 1: one substitution, insertion, deletion or
/// transposition.
pub fn one_edit_apart(mut a: &[u8], mut b: &[u8]) -> bool {
    if a.len().abs_diff(b.len()) > 1 {
        return false;
    }
    while let ([x, rest_a @ ..], [y, rest_b @ ..]) = (a, b)
        && x == y
    {
        (a, b) = (rest_a, rest_b);
    }
    while let ([rest_a @ .., x], [rest_b @ .., y]) = (a, b)
        && x == y
    {
        (a, b) = (rest_a, rest_b);
    }
    match (a, b) {
        ([_], [_] | []) | ([], [_]) => true,
        ([p, q], [r, s]) => p == s && q == r,
        _ => false,
    }
}

fn digits(letters: &[u8]) -> impl Iterator<Item = &u8> {
    letters.iter().filter(|c| c.is_ascii_digit())
}

/// Encodes a word phonetically, with one symbol for each phoneme that English, French, German,
/// Polish and Nordic romanisations spell differently. `S` is sh, `C` ch, `Z` zh and `c` ts.
fn phonemes(letters: &[u8]) -> Vec<u8> {
    let mut phonemes = Vec::with_capacity(letters.len());
    let mut rest = letters;
    loop {
        let (phoneme, tail) = match rest {
            [] => break,
            [b's', b'h', b'c', b'h', tail @ ..]
            | [b's', b'c', b'h', tail @ ..]
            | [b's', b'h' | b'j' | b'z', tail @ ..] => (b'S', tail),
            [b't', b's', b'c', b'h', tail @ ..]
            | [b't', b'c', b'h', tail @ ..]
            | [b't', b'j', tail @ ..]
            | [b'c', b'h' | b'z', tail @ ..] => (b'C', tail),
            [b'd', b'z', b'h', tail @ ..] | [b'd', b'j', tail @ ..] => (b'j', tail),
            [b'z', b'h' | b'j', tail @ ..] => (b'Z', tail),
            [b't', b's' | b'z', tail @ ..] => (b'c', tail),
            [b'p', b'h', tail @ ..] => (b'f', tail),
            [b'k', b'h', tail @ ..] => (b'h', tail),
            [first @ (b'g' | b'd' | b't' | b'b'), b'h', tail @ ..] => (*first, tail),
            [b'o', b'u' | b'o', tail @ ..] => (b'u', tail),
            [b'e', b'e', tail @ ..] | [b'y', tail @ ..] => (b'i', tail),
            [b'c', tail @ ..] if matches!(tail, [] | [b'e' | b'i' | b'y', ..]) => (b'c', tail),
            [b'c' | b'q', tail @ ..] => (b'k', tail),
            [b'w', tail @ ..] => (b'v', tail),
            [b'x', tail @ ..] => {
                phonemes.push(b'k');
                (b's', tail)
            }
            [other, tail @ ..] => (letter_for_digit(*other), tail),
        };
        phonemes.push(phoneme);
        rest = tail;
    }
    phonemes.dedup();
    phonemes
}

/// A weighted edit distance in which the changes typical of transliteration are cheap. `unvowelled`
/// means that `a` was written without short vowels. Returns `None` above `allowed`.
fn phonetic_distance(a: &[u8], b: &[u8], unvowelled: bool, allowed: u8) -> Option<u8> {
    if a.len().max(b.len()) > MAX_PHONEMES || a.len().abs_diff(b.len()) > 5 {
        return None;
    }
    let cost_matrix = if unvowelled {
        &*UNVOWELLED_COSTS
    } else {
        &*VOWELLED_COSTS
    };
    let cost = |row: &[u8; 64], phoneme: u8| {
        row.get(usize::from(phoneme % 64))
            .map_or(TYPO_COST, |it| *it)
    };
    let insertion_costs = cost_matrix.first()?;
    let mut first_column = RESPELLING_COST;
    let mut row = [0_u8; MAX_PHONEMES];
    let mut total = first_column;
    for (cell, &phoneme) in row.iter_mut().zip(b) {
        total = total.saturating_add(cost(insertion_costs, phoneme));
        *cell = total;
    }
    for &from in a {
        let substitution_costs = cost_matrix.get(usize::from(from % 64))?;
        let deletion_cost = cost(substitution_costs, 0);
        let mut diagonal = first_column;
        first_column = first_column.saturating_add(deletion_cost);
        total = first_column;
        let mut row_min = first_column;
        for (cell, &to) in row.iter_mut().zip(b) {
            let substituted = diagonal.saturating_add(cost(substitution_costs, to));
            diagonal = *cell;
            total = substituted
                .min(cell.saturating_add(deletion_cost))
                .min(total.saturating_add(cost(insertion_costs, to)));
            *cell = total;
            row_min = row_min.min(total);
        }
        if row_min > allowed {
            return None;
        }
    }
    (total <= allowed).then_some(total)
}

/// The cost of substituting one phoneme for another, indexed by their codes modulo 64. Index 0 is
/// the empty phoneme, for insertions and deletions.
type CostMatrix = [[u8; 64]; 64];

static VOWELLED_COSTS: LazyLock<CostMatrix> = LazyLock::new(|| cost_matrix(false));
static UNVOWELLED_COSTS: LazyLock<CostMatrix> = LazyLock::new(|| cost_matrix(true));

fn cost_matrix(unvowelled: bool) -> CostMatrix {
    let cost = |from: u8, to: u8| match (unvowelled, from, to) {
        (true, b'@', _) if is_vowel(to) => 1,
        (_, b'@', phoneme) | (_, phoneme, b'@') => indel_cost(phoneme),
        (true, b'v', b'u' | b'o') | (true, b'i', b'e') | (true, b'h', b'a' | b'e') => 1,
        (true, b'a', b'e' | b'i' | b'o' | b'u') | (true, b'd', b'z') => 2,
        _ => substitution_cost(from, to),
    };
    from_fn(|from| from_fn(|to| cost(b'@' + from as u8, b'@' + to as u8)))
}

fn indel_cost(phoneme: u8) -> u8 {
    match phoneme {
        b'i' | b'j' | b'h' | b'e' => 4,
        b'a' | b'o' | b'u' => 6,
        _ => TYPO_COST,
    }
}

fn substitution_cost(a: u8, b: u8) -> u8 {
    match (a.min(b), a.max(b)) {
        _ if a == b => 0,
        (b'i', b'j') | (b'C', b'S' | b'c') => 1,
        (b'o', b'u') | (b'e', b'i') | (b'S', b's') | (b'Z', b'j' | b'z') => 3,
        (b'c', b'k' | b's' | b'z') | (b'C', b'h' | b'k') | (b's', b'z') | (b'a', b'e') => 4,
        (b'g', b'h' | b'j' | b'k') | (b'f' | b'u', b'v') | (b'a', b'o') => 5,
        (b'b', b'p' | b'v') | (b'd', b't') | (b'f', b'p') | (b'h', b'k') => 6,
        (low, high) if is_vowel(low) && is_vowel(high) => 7,
        _ => TYPO_COST,
    }
}

fn is_vowel(phoneme: u8) -> bool {
    matches!(phoneme, b'a' | b'e' | b'i' | b'o' | b'u')
}

#[cfg(test)]
mod tests {
    use super::super::tokeniser::tokenise;
    use super::*;

    fn distance(a: &str, b: &str) -> Option<u8> {
        Spelling::new(&tokenise(a)[0]).distance(&Spelling::new(&tokenise(b)[0]), u8::MAX)
    }

    #[test]
    fn a_transliteration_costs_less_than_a_typo() {
        for (a, b) in [
            ("Tschaikowski", "Chaykovskiy"),
            ("Youssouf", "Yusuf"),
            ("Mahmoud", "محمود"),
        ] {
            assert!(distance(a, b).unwrap() < TYPO_COST, "{a}");
            assert_eq!(distance(a, b), distance(b, a));
        }
        assert_eq!(distance("Vorpal", "Vopral"), Some(TYPO_COST));
    }

    #[test]
    fn different_words_and_numbers_do_not_match() {
        assert_eq!(distance("Martin", "Marcus"), None);
        assert_eq!(distance("1204", "1205"), None);
    }

    proptest::proptest! {
        #[test]
        fn one_edit_agrees_with_the_textbook_distance(a in "[abc]{0,5}", b in "[abc]{0,5}") {
            let expected = strsim::osa_distance(&a, &b) == 1;
            proptest::prop_assert_eq!(one_edit_apart(a.as_bytes(), b.as_bytes()), expected);
        }
    }
}
