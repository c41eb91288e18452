//! Turns what an alignment found into a score from 0 to 100.
//!
//! The same words in any order score 100. Each kind of difference then takes off a share, and
//! takes less the more the shared words say. `docs/compliance.md` has the evaluation that these
//! numbers are calibrated on.

use super::Kind;
use super::index::Listed;

/// Weights are those of `vocabulary::weight`.
#[derive(Debug, Default)]
pub struct Evidence {
    /// The weight of the shared words.
    pub weight: f32,
    /// How many of them are not light, and how many of those are not generic either.
    pub words: usize,
    pub distinct_words: usize,
    /// The listed words that were found, light ones included, and their length.
    pub pairs: usize,
    pub listed_letters: usize,
    /// The letters that typos are spread over. Those of common words count less.
    pub letters: f32,
    pub typos: f32,
    /// Words that one side gives only as initials or cut short.
    pub abbreviated: usize,
    /// The weight of the query's other words: around the shared ones, and among them.
    pub added: f32,
    pub inserted: f32,
    /// The weight of the listed words that the query lacks. They count as middle ones when it
    /// has the first and the last.
    pub missing: f32,
    pub missing_middle: f32,
    pub missing_distinct: bool,
    /// Titles, particles and legal forms on one side only.
    pub light_extras: usize,
    pub has_context: bool,
    /// The rest of the query was taken for an address.
    pub has_address: bool,
    /// The rest of the listed name was taken to be cut off.
    pub is_cut: bool,
    pub added_form: bool,
    pub other_form: bool,
    pub other_number: bool,
    pub other_initial: bool,
}

impl Evidence {
    pub fn score(&self, name: &Listed) -> u8 {
        let share = self.unshared_words(name) * self.details(name);
        // A nickname or a part of a name counts in full only when it is met exactly.
        let doubt = if name.weak || name.partial { 1.4 } else { 1.0 };
        let ceiling = if name.partial { 97.0 } else { 100.0 };
        (ceiling * self.spelling() * (1.0 - (1.0 - share) * doubt)).round() as u8
    }

    fn spelling(&self) -> f32 {
        let per_typo = 0.05 + 1.35 / self.letters.max(1.0);
        // One typo alone never hides a name, unless it is a single word so short that every
        // other short word is one typo from some such name.
        let per_typo = match self.listed_letters >= 5 || self.pairs > 1 {
            true => per_typo.min(0.29),
            false => per_typo.max(0.6),
        };
        (1.0 - self.typos * per_typo).max(0.0)
    }

    /// A word in place of another speaks against a match; a word on one side only merely fails
    /// to speak for it.
    fn unshared_words(&self, name: &Listed) -> f32 {
        let is_person = name.kind.may_be_person();
        let (added, missing) = (
            self.added + self.inserted,
            self.missing + self.missing_middle,
        );
        let middle_names_left_out = is_person && self.missing == 0.0 && self.inserted == 0.0;
        let replaced = match middle_names_left_out {
            true => 0.0,
            false => added.min(missing),
        };
        let contradiction = 1.15 * replaced / (self.weight + replaced);
        let doubt = self.doubt(name);
        let loss = |extra: f32| doubt * extra / (extra + 0.5);
        let abbreviation = doubt * 0.3 * self.abbreviated as f32;
        let whole_name_in_text = missing == 0.0 && self.inserted == 0.0;
        let for_added = loss(added - replaced) * if whole_name_in_text { 0.65 } else { 1.0 };
        let for_missing = loss(missing - replaced) * if middle_names_left_out { 0.6 } else { 1.0 };
        [contradiction, for_added, for_missing, abbreviation]
            .iter()
            .map(|lost| (1.0 - lost).max(0.0))
            .product()
    }

    /// The most that words on one side only can take off: little when the shared words are
    /// enough to tell a party, and much when they are one short word or common ones.
    fn doubt(&self, name: &Listed) -> f32 {
        let weight = self.weight + 0.35 * self.abbreviated as f32;
        let doubt = (0.36 / weight.max(0.1)).max(0.15);
        match (self.words + self.abbreviated, self.distinct_words) {
            (_, 0) => doubt * 1.8,
            (1, _) if name.kind == Kind::Craft || name.kind == Kind::Person => doubt * 2.0,
            (1, _) => doubt * 1.7,
            (_, 1) => doubt * 1.4,
            _ => doubt,
        }
    }

    fn details(&self, name: &Listed) -> f32 {
        let doubt = self.doubt(name).min(1.0);
        let not_a_company = matches!(name.kind, Kind::Person | Kind::Craft);
        [
            (true, doubt * 0.05 * self.light_extras.min(2) as f32),
            (self.has_context, doubt * 0.3),
            (
                self.has_address,
                doubt * if not_a_company { 0.4 } else { 0.18 },
            ),
            (self.is_cut, 0.05 + doubt * 0.15),
            (self.other_form, doubt * 0.15),
            (self.added_form && not_a_company, doubt * 0.4),
            (
                self.other_initial,
                if self.missing_distinct { 0.2 } else { 0.03 },
            ),
            (self.other_number, 0.35),
        ]
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, lost)| 1.0 - lost)
        .product()
    }
}
