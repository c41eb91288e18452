//! Computes a score from 0 to 100 from the features of an alignment.
//!
//! The same words in any order score 100. Each kind of difference then reduces the score by a
//! factor, and the more distinctive the shared words are, the smaller the reduction. The constants
//! are calibrated on the evaluation in `docs/compliance.md`.

use super::PartyKind;
use super::index::IndexedName;

/// What an alignment found. Weights are those of `vocabulary::term_weight`.
#[derive(Debug, Default)]
pub struct MatchFeatures {
    /// The weight of the shared words.
    pub weight: f32,
    /// The number of shared words that are not stop words, and the number of distinctive ones.
    pub words: usize,
    pub distinctive_words: usize,
    /// The number of matched listed words, including stop words, and their total length.
    pub pairs: usize,
    pub listed_letters: usize,
    /// The number of letters that `typos` is relative to. Letters of common words count less.
    pub letters: f32,
    pub typos: f32,
    /// The number of words that one side gives only as an initial or a prefix.
    pub abbreviated: usize,
    /// The weight of the unmatched query words: `added` around the shared words, `inserted` between
    /// them.
    pub added: f32,
    pub inserted: f32,
    /// The weight of the unmatched listed words. They count as `missing_middle` if the first and
    /// last significant words are both matched.
    pub missing: f32,
    pub missing_middle: f32,
    pub missing_distinctive: bool,
    /// The number of titles, particles, legal forms and similar words on one side only.
    pub unmatched_stop_words: usize,
    /// The query has a distinctive word in a phrase outside the name.
    pub has_context: bool,
    /// The rest of the query was treated as an address.
    pub has_address: bool,
    /// The query was treated as a truncated form of the listed name.
    pub is_truncated: bool,
    pub added_form: bool,
    pub conflicting_form: bool,
    pub conflicting_number: bool,
    pub conflicting_initial: bool,
}

impl MatchFeatures {
    pub fn score(&self, name: &IndexedName) -> u8 {
        let similarity = self.unmatched_words_factor(name) * self.details_factor(name);
        // Differences cost more for a weak alias or a partial variant.
        let penalty_scale = if name.weak || name.partial { 1.4 } else { 1.0 };
        let ceiling = if name.partial { 97.0 } else { 100.0 };
        (ceiling * self.spelling_factor() * (1.0 - (1.0 - similarity) * penalty_scale)).round()
            as u8
    }

    fn spelling_factor(&self) -> f32 {
        let per_typo = 0.05 + 1.35 / self.letters.max(1.0);
        // Cap the penalty so that a single typo never prevents a match. The exception is a name of
        // one short word, since almost any short word is one typo from such a name.
        let per_typo = match self.listed_letters >= 5 || self.pairs > 1 {
            true => per_typo.min(0.29),
            false => per_typo.max(0.6),
        };
        (1.0 - self.typos * per_typo).max(0.0)
    }

    /// The factor for unmatched words. A word that replaces another is evidence against a match. A
    /// word on one side only is merely missing evidence, and costs less.
    fn unmatched_words_factor(&self, name: &IndexedName) -> f32 {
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
        let max_penalty = self.max_penalty(name);
        let loss = |extra: f32| max_penalty * extra / (extra + 0.5);
        let abbreviation = max_penalty * 0.3 * self.abbreviated as f32;
        let whole_name_in_text = missing == 0.0 && self.inserted == 0.0;
        let added_penalty = loss(added - replaced) * if whole_name_in_text { 0.65 } else { 1.0 };
        let missing_penalty =
            loss(missing - replaced) * if middle_names_left_out { 0.6 } else { 1.0 };
        [contradiction, added_penalty, missing_penalty, abbreviation]
            .iter()
            .map(|penalty| (1.0 - penalty).max(0.0))
            .product()
    }

    /// The maximum penalty for words on one side only. It is small if the shared words identify a
    /// party, and large if they are one short word or only common words.
    fn max_penalty(&self, name: &IndexedName) -> f32 {
        let weight = self.weight + 0.35 * self.abbreviated as f32;
        let max_penalty = (0.36 / weight.max(0.1)).max(0.15);
        match (self.words + self.abbreviated, self.distinctive_words) {
            (_, 0) => max_penalty * 1.8,
            (1, _)
                if name.kind == PartyKind::VesselOrAircraft || name.kind == PartyKind::Person =>
            {
                max_penalty * 2.0
            }
            (1, _) => max_penalty * 1.7,
            (_, 1) => max_penalty * 1.4,
            _ => max_penalty,
        }
    }

    fn details_factor(&self, name: &IndexedName) -> f32 {
        let max_penalty = self.max_penalty(name).min(1.0);
        let not_a_company = matches!(name.kind, PartyKind::Person | PartyKind::VesselOrAircraft);
        [
            (
                true,
                max_penalty * 0.05 * self.unmatched_stop_words.min(2) as f32,
            ),
            (self.has_context, max_penalty * 0.3),
            (
                self.has_address,
                max_penalty * if not_a_company { 0.4 } else { 0.18 },
            ),
            (self.is_truncated, 0.05 + max_penalty * 0.15),
            (self.conflicting_form, max_penalty * 0.15),
            (self.added_form && not_a_company, max_penalty * 0.4),
            (
                self.conflicting_initial,
                if self.missing_distinctive { 0.2 } else { 0.03 },
            ),
            (self.conflicting_number, 0.35),
        ]
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, penalty)| 1.0 - penalty)
        .product()
    }
}
