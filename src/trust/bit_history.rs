//! A bounded history of booleans, one bit for each recent event.

use serde::Deserialize;

use super::standing::HitRatio;
use crate::array_form::array_form;

array_form! {
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(default)]
    pub(super) struct BitHistory {
        /// The newest bit is the lowest bit of the first word.
        words: Vec<u64>,
        len: u16,
        pushed: u64,
    }
}

impl BitHistory {
    /// Appends a bit, keeps only the newest `keep`, and returns the new bit's serial number.
    pub fn push(&mut self, bit: bool, keep: u16) -> u64 {
        self.len = self.len.saturating_add(1).min(keep);
        self.words.resize(usize::from(self.len).div_ceil(64), 0);
        let mut carry = u64::from(bit);
        for word in &mut self.words {
            (*word, carry) = (*word << 1 | carry, *word >> 63);
        }
        if let Some(oldest) = self.words.last_mut() {
            *oldest &= u64::MAX >> ((64 - self.len % 64) % 64);
        }
        self.pushed += 1;
        self.pushed
    }

    /// Clears the bit with this serial number, if it is still kept.
    pub fn clear(&mut self, serial: u64) {
        let age = self
            .pushed
            .checked_sub(serial)
            .and_then(|age| usize::try_from(age).ok());
        if let Some(age) = age
            && let Some(word) = self.words.get_mut(age / 64)
        {
            *word &= !(1 << (age % 64));
        }
    }

    /// How many bits have ever been pushed.
    pub fn pushed(&self) -> u64 {
        self.pushed
    }

    pub fn ratio(&self) -> HitRatio {
        let hits = self.words.iter().map(|word| word.count_ones() as u16).sum();
        HitRatio { hits, of: self.len }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_marks_count() {
        for keep in [64, 200] {
            let mut bits = BitHistory::default();
            let serials: Vec<_> = (0..1_000).map(|n| bits.push(n % 4 != 0, keep)).collect();
            bits.clear(serials[1]);
            bits.clear(serials[999 - usize::from(keep)]);
            assert_eq!(
                bits.ratio(),
                HitRatio {
                    hits: keep / 4 * 3,
                    of: keep
                }
            );
            bits.clear(serials[1_001 - usize::from(keep)]);
            assert_eq!(bits.ratio().hits, keep / 4 * 3 - 1);
        }
    }
}
