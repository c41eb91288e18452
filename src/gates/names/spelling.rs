//! How far apart two spellings of a word are, in tenths of a typing error.

use std::array::from_fn;
use std::sync::LazyLock;

use super::words::Word;
use crate::gates::lookalike::letter_for_digit;

/// The cost of one wrong, missing, extra or swapped letter.
pub const TYPO: u8 = 10;
/// The cost of another way to write the same sounds.
pub const RESPELLING: u8 = 2;

/// Longer words are compared only letter for letter.
const MAX_SOUNDS: usize = 47;
const INLINE_BYTES: usize = 38;

/// A word as it is written and as it sounds.
pub struct Spelling {
    /// The letters and then the sounds.
    bytes: Bytes,
    letter_count: u32,
    pub unvowelled: bool,
    numeric: bool,
}

/// Comparing words is mostly waiting for memory, so all but the longest are kept in place.
enum Bytes {
    Inline([u8; INLINE_BYTES], u8),
    Boxed(Box<[u8]>),
}

impl Spelling {
    pub fn new(word: &Word) -> Self {
        let letters = word.text.as_bytes();
        let all = [letters, &sounds(letters)].concat();
        let mut inline = [0; INLINE_BYTES];
        let bytes = match inline.get_mut(..all.len()) {
            Some(start) => {
                start.copy_from_slice(&all);
                Bytes::Inline(inline, all.len() as u8)
            }
            None => Bytes::Boxed(all.into()),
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
        self.halves().0
    }

    fn sounds(&self) -> &[u8] {
        self.halves().1
    }

    fn halves(&self) -> (&[u8], &[u8]) {
        let all = match &self.bytes {
            Bytes::Inline(bytes, len) => bytes.get(..usize::from(*len)).unwrap_or_default(),
            Bytes::Boxed(bytes) => bytes,
        };
        all.split_at_checked(self.letter_count as usize)
            .unwrap_or_default()
    }

    /// `None` when the two are different words, or further apart than `most`.
    pub fn distance(&self, other: &Self, most: u8) -> Option<u8> {
        if self.letters() == other.letters() {
            return Some(0);
        }
        if self.numeric && other.numeric && !digits(self.letters()).eq(digits(other.letters())) {
            return None;
        }
        let longer = self.letters().len().max(other.letters().len());
        let typo = (longer > 1 && one_edit_apart(self.letters(), other.letters())).then_some(TYPO);
        let allowed = match longer {
            0..=3 => 7,
            4..=5 => 11,
            6..=7 => 14,
            8..=10 => 18,
            _ => 22,
        };
        let allowed = if typo.is_some() {
            allowed.min(TYPO)
        } else {
            allowed.min(most)
        };
        let by_ear = match (self.unvowelled, other.unvowelled) {
            (true, false) => sound_distance(self.sounds(), other.sounds(), true, allowed),
            (false, true) => sound_distance(other.sounds(), self.sounds(), true, allowed),
            _ => sound_distance(self.sounds(), other.sounds(), false, allowed),
        };
        by_ear
            .into_iter()
            .chain(typo)
            .min()
            .filter(|it| *it <= most)
    }

    pub fn outline(&self) -> Outline {
        let bit = |sound: &u8| match sound {
            b'S' | b'C' | b'Z' => sound_bit(b'c'),
            b'j' => sound_bit(b'i'),
            _ => sound_bit(*sound),
        };
        Outline {
            sounds: self.sounds().iter().map(bit).fold(0, |all, bit| all | bit),
            len: self.sounds().len().min(MAX_SOUNDS) as u8,
            unvowelled: self.unvowelled,
        }
    }

    /// The consonants that survive transliteration, with similar ones merged.
    pub fn skeleton(&self) -> Vec<u8> {
        let mut skeleton: Vec<u8> = (self.sounds().iter())
            .filter_map(|sound| match sound {
                b'b' | b'p' | b'f' => Some(b'p'),
                b'd' | b't' => Some(b't'),
                b'g' | b'k' => Some(b'k'),
                b's' | b'z' | b'c' | b'S' | b'C' | b'Z' => Some(b's'),
                b'h' | b'v' | b'j' => None,
                _ => (!is_vowel(*sound)).then_some(*sound),
            })
            .collect();
        skeleton.dedup();
        skeleton
    }
}

/// Which sounds a word has and how many: enough to pass over most words with its skeleton
/// without fetching them.
#[derive(Clone, Copy, Default)]
pub struct Outline {
    sounds: u32,
    len: u8,
    unvowelled: bool,
}

impl Outline {
    /// With `closely`, it may differ in fewer sounds.
    pub fn resembles(self, other: Self, closely: bool) -> bool {
        let longer = self.len.max(other.len);
        let slack = match longer {
            0..=3 => 1,
            4..=8 => 2,
            _ => 3,
        } - u8::from(closely && self.unvowelled == other.unvowelled);
        let (compared, len_slack) = match self.unvowelled == other.unvowelled {
            true => (u32::MAX, slack + u8::from(longer > 6)),
            false => (
                b"aeiouvh"
                    .iter()
                    .fold(u32::MAX, |all, it| all & !sound_bit(*it)),
                5,
            ),
        };
        let differing = ((self.sounds ^ other.sounds) & compared).count_ones();
        self.len.abs_diff(other.len) <= len_slack && differing <= u32::from(slack) * 3 / 2 + 1
    }
}

fn sound_bit(sound: u8) -> u32 {
    1 << (sound % 32)
}

/// One letter changed, added or dropped, or two neighbours swapped.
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

/// One symbol for each sound that English, French, German, Polish and Nordic romanisations
/// write differently. `S` is sh, `C` ch, `Z` zh and `c` ts.
fn sounds(letters: &[u8]) -> Vec<u8> {
    let mut sounds = Vec::with_capacity(letters.len());
    let mut rest = letters;
    loop {
        let (sound, tail) = match rest {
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
                sounds.push(b'k');
                (b's', tail)
            }
            [other, tail @ ..] => (letter_for_digit(*other), tail),
        };
        sounds.push(sound);
        rest = tail;
    }
    sounds.dedup();
    sounds
}

/// Edit distance in which the changes that transliteration makes are cheap. With `unvowelled`,
/// `a` was written without its short vowels.
fn sound_distance(a: &[u8], b: &[u8], unvowelled: bool, allowed: u8) -> Option<u8> {
    if a.len().max(b.len()) > MAX_SOUNDS || a.len().abs_diff(b.len()) > 5 {
        return None;
    }
    let prices = if unvowelled { &*UNVOWELLED } else { &*VOWELLED };
    let price = |row: &[u8; 64], sound: u8| row.get(usize::from(sound % 64)).map_or(TYPO, |it| *it);
    let inserting = prices.first()?;
    let mut edge = RESPELLING;
    let mut row = [0_u8; MAX_SOUNDS];
    let mut total = edge;
    for (cell, &sound) in row.iter_mut().zip(b) {
        total = total.saturating_add(price(inserting, sound));
        *cell = total;
    }
    for &from in a {
        let changing = prices.get(usize::from(from % 64))?;
        let dropping = price(changing, 0);
        let mut diagonal = edge;
        edge = edge.saturating_add(dropping);
        total = edge;
        let mut least = edge;
        for (cell, &to) in row.iter_mut().zip(b) {
            let changed = diagonal.saturating_add(price(changing, to));
            diagonal = *cell;
            total = changed
                .min(cell.saturating_add(dropping))
                .min(total.saturating_add(price(inserting, to)));
            *cell = total;
            least = least.min(total);
        }
        if least > allowed {
            return None;
        }
    }
    (total <= allowed).then_some(total)
}

/// The price of turning one sound into another, by their codes modulo 64. Zero is no sound.
type Prices = [[u8; 64]; 64];

static VOWELLED: LazyLock<Prices> = LazyLock::new(|| prices(false));
static UNVOWELLED: LazyLock<Prices> = LazyLock::new(|| prices(true));

fn prices(unvowelled: bool) -> Prices {
    let price = |from: u8, to: u8| match (unvowelled, from, to) {
        (true, b'@', _) if is_vowel(to) => 1,
        (_, b'@', sound) | (_, sound, b'@') => gap(sound),
        (true, b'v', b'u' | b'o') | (true, b'i', b'e') | (true, b'h', b'a' | b'e') => 1,
        (true, b'a', b'e' | b'i' | b'o' | b'u') | (true, b'd', b'z') => 2,
        _ => change(from, to),
    };
    from_fn(|from| from_fn(|to| price(b'@' + from as u8, b'@' + to as u8)))
}

fn gap(sound: u8) -> u8 {
    match sound {
        b'i' | b'j' | b'h' | b'e' => 4,
        b'a' | b'o' | b'u' => 6,
        _ => TYPO,
    }
}

fn change(a: u8, b: u8) -> u8 {
    match (a.min(b), a.max(b)) {
        _ if a == b => 0,
        (b'i', b'j') | (b'C', b'S' | b'c') => 1,
        (b'o', b'u') | (b'e', b'i') | (b'S', b's') | (b'Z', b'j' | b'z') => 3,
        (b'c', b'k' | b's' | b'z') | (b'C', b'h' | b'k') | (b's', b'z') | (b'a', b'e') => 4,
        (b'g', b'h' | b'j' | b'k') | (b'f' | b'u', b'v') | (b'a', b'o') => 5,
        (b'b', b'p' | b'v') | (b'd', b't') | (b'f', b'p') | (b'h', b'k') => 6,
        (low, high) if is_vowel(low) && is_vowel(high) => 7,
        _ => TYPO,
    }
}

fn is_vowel(sound: u8) -> bool {
    matches!(sound, b'a' | b'e' | b'i' | b'o' | b'u')
}

#[cfg(test)]
mod tests {
    use super::super::words::split;
    use super::*;

    fn distance(a: &str, b: &str) -> Option<u8> {
        Spelling::new(&split(a)[0]).distance(&Spelling::new(&split(b)[0]), u8::MAX)
    }

    #[test]
    fn a_transliteration_costs_less_than_a_typo() {
        for (a, b) in [
            ("Tschaikowski", "Chaykovskiy"),
            ("Youssouf", "Yusuf"),
            ("Mahmoud", "محمود"),
        ] {
            assert!(distance(a, b).unwrap() < TYPO, "{a}");
            assert_eq!(distance(a, b), distance(b, a));
        }
        assert_eq!(distance("Vorpal", "Vopral"), Some(TYPO));
    }

    #[test]
    fn other_words_and_other_numbers_are_not_near() {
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
