//! Pairs the words of a query with those of one listed name, in any order.

mod extent;

use std::cmp::Reverse;
use std::ops::Range;

use super::index::Listed;
use super::lexicon::Class;
use super::query::{Query, QueryWord};
use super::score::Evidence;
use super::spelling::TYPO;
use super::vocabulary::{Term, Vocabulary};
use extent::Extent;

/// How many other words may stand among those of a name inside a longer text.
const MAX_INSERTED: usize = 2;
/// A letter by itself tells organisations apart, while people drop their initials.
const LETTER_WEIGHT: f32 = 0.3;
/// These two bound the work that a long text causes for each name.
const MAX_STARTS: usize = 3;
const MAX_CONTEXT_WORDS: usize = 8;

/// Keeps its buffers from one name to the next.
pub struct Aligner<'a> {
    query: &'a Query,
    vocabulary: &'a Vocabulary,
    listed: Vec<&'a Term>,
    /// Every pairing on offer, best first.
    offers: Vec<Pair>,
    pairs: Vec<Pair>,
    spare_asked: Vec<Spare<'a>>,
    spare_listed: Vec<Spare<'a>>,
}

#[derive(Clone)]
struct Pair {
    asked: Range<usize>,
    listed: Range<usize>,
    cost: u8,
    letters: usize,
}

/// A word without a partner.
#[derive(Clone, Copy)]
struct Spare<'a> {
    at: usize,
    letters: &'a [u8],
    class: Class,
    weight: f32,
}

impl<'a> Aligner<'a> {
    pub fn new(query: &'a Query, vocabulary: &'a Vocabulary) -> Self {
        Self {
            query,
            vocabulary,
            listed: Vec::new(),
            offers: Vec::new(),
            pairs: Vec::new(),
            spare_asked: Vec::new(),
            spare_listed: Vec::new(),
        }
    }

    pub fn score(&mut self, name: &Listed) -> u8 {
        self.collect_offers(name);
        let width = self.listed.len() + MAX_INSERTED;
        let words = &self.query.words;
        if words.last().is_none_or(|last| last.rank < width) {
            return self.score_within(0..usize::MAX, name);
        }
        let starts = self.likely_starts(width).into_iter();
        let scores = starts.map(|start| self.score_within(start..start + width, name));
        scores.max().unwrap_or(0)
    }

    /// In a longer text, the ranks from which the most words of the name follow most exactly.
    fn likely_starts(&self, width: usize) -> Vec<usize> {
        let rank = |pair: &Pair| {
            self.query
                .words
                .get(pair.asked.start)
                .map_or(0, |it| it.rank)
        };
        let mut placed: Vec<(usize, &Pair)> = self.offers.iter().map(|it| (rank(it), it)).collect();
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
        starts.into_iter().take(MAX_STARTS).map(|it| it.1).collect()
    }

    fn collect_offers(&mut self, name: &Listed) {
        self.listed.clear();
        let terms = name.words().filter_map(|id| self.vocabulary.term(id));
        self.listed.extend(terms);
        self.offers.clear();
        for part in &name.parts {
            for link in self.query.links_to(part.term) {
                let (start, len) = (usize::from(part.start), usize::from(part.len));
                let term = self.vocabulary.term(part.term);
                let asked = link.start..link.start + link.len;
                let words = self.query.words.get(asked.clone()).unwrap_or_default();
                let typed: usize = words.iter().map(|it| it.spelling.letters().len()).sum();
                // Two runs of words are better compared word by word, unless only spaces moved.
                if len == 1 || link.len == 1 || link.cost == 0 || len != link.len {
                    self.offers.push(Pair {
                        asked,
                        listed: start..start + len,
                        cost: link.cost,
                        letters: term.map_or(0, |it| it.spelling.letters().len().max(typed)),
                    });
                }
            }
        }
        self.offers.sort_by_key(|pair| {
            let both_joined = pair.asked.len() > 1 && pair.listed.len() > 1;
            let gain = pair.letters as isize * 3 - isize::from(pair.cost);
            (pair.cost > 0, both_joined && pair.cost > 0, -gain)
        });
    }

    /// Scores the name against the words of the query whose rank is in `ranks`.
    fn score_within(&mut self, ranks: Range<usize>, name: &Listed) -> u8 {
        self.pairs.clear();
        for offer in &self.offers {
            let first = self.query.words.get(offer.asked.start);
            let free = self.pairs.iter().all(|pair| {
                !overlap(&pair.asked, &offer.asked) && !overlap(&pair.listed, &offer.listed)
            });
            if free && first.is_some_and(|word| ranks.contains(&word.rank)) {
                self.pairs.push(offer.clone());
            }
        }
        let mut best = self.score_pairs(Extent::Whole, name);
        if let Some(at) = self.address() {
            best = best.max(self.score_pairs(Extent::BeforeAddress(at), name));
        }
        if let Some(at) = self.pair_up_to_cut() {
            best = best.max(self.score_pairs(Extent::BeforeCut(at), name));
        }
        best
    }

    fn score_pairs(&mut self, extent: Extent, name: &Listed) -> u8 {
        let mut evidence = Evidence::default();
        let Some(span) = self.weigh_pairs(&mut evidence) else {
            return 0;
        };
        self.collect_spares(&span, extent, &mut evidence);
        if evidence.distinct_words > 0 {
            let initials = name.kind.may_be_person();
            let (asked, listed) = (&mut self.spare_asked, &mut self.spare_listed);
            evidence.abbreviated =
                abbreviations(asked, listed, initials) + abbreviations(listed, asked, initials);
        }
        self.weigh_spares(&span, name, &mut evidence);
        // What follows may as well be the rest of another name, so this one must be complete.
        match evidence.has_address && evidence.missing > 0.0 {
            true => 0,
            false => evidence.score(name),
        }
    }

    /// Returns the part of the query that the telling pairs lie in.
    fn weigh_pairs(&self, evidence: &mut Evidence) -> Option<Range<usize>> {
        let all_light = self.listed.iter().all(|term| term.class.is_light());
        let mut span: Option<Range<usize>> = None;
        for pair in &self.pairs {
            let asked = self.query.words.get(pair.asked.clone())?;
            let listed = self.listed.get(pair.listed.clone())?;
            let asked_weight: f32 = asked.iter().map(|word| word.weight).sum();
            let listed_weight: f32 = listed.iter().map(|term| term.weight).sum();
            let typos = f32::from(pair.cost) / f32::from(TYPO);
            let letters = pair.letters as f32;
            let telling = listed.iter().filter(|it| !it.class.is_light()).count();
            let distinct = listed.iter().filter(|it| it.class == Class::Plain).count();
            // A misspelling of a common word is rare, but is no better evidence than the word.
            let weight = match pair.cost {
                0 => listed_weight,
                _ => asked_weight.min(listed_weight),
            };
            evidence.weight += weight * (1.0 - typos / letters);
            evidence.pairs += pair.listed.len();
            let lengths = listed.iter().map(|it| it.spelling.letters().len());
            evidence.listed_letters += lengths.sum::<usize>()
                + usize::from(listed.iter().any(|it| it.spelling.unvowelled));
            evidence.words += telling;
            evidence.distinct_words += distinct;
            if distinct > 0 {
                evidence.typos += typos;
                evidence.letters += letters;
            } else {
                evidence.typos += typos * if telling > 0 { 0.8 } else { 0.5 };
                evidence.letters += letters.min(6.0) * 0.6;
            }
            if telling > 0 || all_light {
                let Range { start, end } = span.unwrap_or(pair.asked.clone());
                span = Some(start.min(pair.asked.start)..end.max(pair.asked.end));
            }
        }
        span
    }

    /// Words in other phrases than the name's are context, and are not collected.
    fn collect_spares(&mut self, span: &Range<usize>, extent: Extent, evidence: &mut Evidence) {
        let (mut asked_end, mut listed_end) = (span.end + MAX_CONTEXT_WORDS, self.listed.len());
        match extent {
            Extent::Whole => {}
            Extent::BeforeAddress(at) => (asked_end, evidence.has_address) = (at, true),
            Extent::BeforeCut(at) => (listed_end, evidence.is_cut) = (at, true),
        }
        let phrase = |at: usize| self.query.words.get(at).map_or(0, |word| word.phrase);
        let phrases = phrase(span.start)..=phrase(span.end - 1);
        self.spare_asked.clear();
        let words = self.query.words.iter().enumerate();
        let nearby = words.take(asked_end);
        for (at, word) in nearby.skip(span.start.saturating_sub(MAX_CONTEXT_WORDS)) {
            if self.pairs.iter().any(|pair| pair.asked.contains(&at)) {
                continue;
            }
            if phrases.contains(&word.phrase) {
                self.spare_asked.push(Spare::asked(at, word));
            } else if word.class == Class::Plain {
                evidence.has_context = true;
            } else {
                evidence.light_extras += 1;
            }
        }
        self.spare_listed.clear();
        for (at, term) in self.listed.iter().enumerate().take(listed_end) {
            if !self.pairs.iter().any(|pair| pair.listed.contains(&at)) {
                self.spare_listed.push(Spare::listed(at, term));
            }
        }
    }

    fn weigh_spares(&self, span: &Range<usize>, name: &Listed, evidence: &mut Evidence) {
        let has = |spares: &[Spare], class| spares.iter().any(|spare| spare.class == class);
        let both_have = |class| has(&self.spare_asked, class) && has(&self.spare_listed, class);
        evidence.other_number = both_have(Class::Number);
        evidence.other_form = both_have(Class::Form);
        evidence.added_form = has(&self.spare_asked, Class::Form);
        let shared_surname = name.kind.may_be_person() && self.has_joint_payee(span);
        for spare in &self.spare_asked {
            let inside = span.contains(&spare.at) && !shared_surname;
            match spare.class {
                Class::Plain | Class::Generic if inside => evidence.inserted += spare.weight,
                Class::Plain | Class::Generic => evidence.added += spare.weight,
                Class::Initial if inside => evidence.other_initial = true,
                _ => evidence.light_extras += 1,
            }
        }
        let telling = |term: &&Term| !term.class.is_light();
        let is_spare = |at: usize| self.spare_listed.iter().any(|spare| spare.at == at);
        let first = self.listed.iter().position(telling);
        let last = self.listed.iter().rposition(telling);
        let ends_found = [first, last].into_iter().flatten().all(|at| !is_spare(at));
        for spare in &self.spare_listed {
            match spare.class {
                Class::Initial if !name.kind.may_be_person() => evidence.missing += LETTER_WEIGHT,
                class if class.is_light() => evidence.light_extras += 1,
                _ if ends_found => evidence.missing_middle += spare.weight,
                _ => evidence.missing += spare.weight,
            }
        }
        evidence.missing_distinct = has(&self.spare_listed, Class::Plain);
    }

    /// In `Ann and Bob Quill`, the other words among those of `Ann Quill` are all on one side of
    /// a conjunction. In `Ann Vorpal and Bob Quill` they are not.
    fn has_joint_payee(&self, span: &Range<usize>) -> bool {
        let side = |at: usize| self.query.words.get(at).map(|word| word.side);
        let among = |it: &&Spare| span.contains(&it.at) && !it.class.is_light();
        let mut others = self.spare_asked.iter().filter(among).peekable();
        let first = others.peek().and_then(|it| side(it.at));
        side(span.start) != side(span.end - 1)
            && others.all(|it| it.class == Class::Plain && side(it.at) == first)
    }
}

impl<'a> Spare<'a> {
    fn asked(at: usize, word: &'a QueryWord) -> Self {
        Self {
            at,
            letters: word.spelling.letters(),
            class: word.class,
            weight: word.weight,
        }
    }

    fn listed(at: usize, term: &'a Term) -> Self {
        Self {
            at,
            letters: term.spelling.letters(),
            class: term.class,
            weight: term.weight,
        }
    }
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Takes out each word of `short` that is the beginning of a word of `long`, or the initials of
/// several, together with those words. Single letters count only with `initials`. Returns how
/// many it found.
fn abbreviations(short: &mut Vec<Spare>, long: &mut Vec<Spare>, initials: bool) -> usize {
    let before = short.len();
    short.retain(|word| {
        let count = word.letters.len();
        let may_be_cut = match word.class {
            Class::Initial => initials,
            Class::Plain | Class::Particle => count > 2,
            _ => false,
        };
        let begun = |it: &Spare| {
            may_be_cut
                && matches!(it.class, Class::Plain | Class::Generic)
                && it.letters.starts_with(word.letters)
        };
        // A person's initials may happen to spell a particle or a legal form: D.A., S.A.
        let may_be_initials = count > 1 && (initials || word.class == Class::Plain);
        let initialled = |run: &[Spare]| {
            let firsts = run.iter().filter_map(|it| it.letters.first());
            may_be_initials
                && run.iter().all(|it| it.class != Class::Form)
                && firsts.eq(word.letters)
        };
        let found = match long.iter().position(begun) {
            Some(at) => Some(at..at + 1),
            None => (long.windows(count).position(initialled)).map(|at| at..at + count),
        };
        found.map(|words| long.drain(words)).is_none()
    });
    before - short.len()
}
