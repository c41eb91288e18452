//! The index by which agents are found by word, level or stop.
//!
//! Its members are a term, a line feed and an agent's id. They change only with the agent's name,
//! level or stop.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::agent::Agent;
use crate::array_form::array_form;
use crate::error::Error;
use crate::ids::AgentId;
use crate::trust::Level;
use crate::txn::Txn;

pub const SEARCH_INDEX: &str = "find";
pub const TERM_CHARS: usize = 64;
/// How many of a text's last words a search may begin at, besides its first.
const LATER_WORDS: usize = 4;
pub const STOPPED: &str = "\tstopped";

array_form! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    pub struct SearchListing {
        pub level: Level,
        pub stopped: bool,
    }
}

impl SearchListing {
    fn terms(self, id: &str, name: Option<&str>) -> BTreeSet<String> {
        let mut terms = word_terms(id, name);
        terms.insert(format!("\t{}", self.level));
        terms.extend(self.stopped.then(|| STOPPED.to_owned()));
        terms
    }
}

/// Brings the index and the counts in line with `agent`, which the caller then saves.
pub fn update_search_index(
    txn: &mut Txn<'_>,
    id: &AgentId,
    agent: &mut Agent,
    listing: Option<SearchListing>,
) -> Result<(), Error> {
    let stored = txn.get(&Agent::key(id))?;
    let before = stored
        .as_ref()
        .and_then(|it| Some((it.trail.listing?, it.name.as_deref())));
    let after = listing.map(|listing| (listing, agent.name.as_deref()));
    agent.trail.listing = listing;
    if before == after {
        return Ok(());
    }
    let [old, new] = [before, after].map(|it| {
        it.map(|(listing, name)| listing.terms(id, name))
            .unwrap_or_default()
    });
    let own_index = search_index_of(txn.partition_key());
    for term in old.symmetric_difference(&new) {
        for index in [SEARCH_INDEX, &own_index] {
            txn.index(index, &format!("{term}\n{id}"), new.contains(term));
        }
    }
    txn.tally(|tally| {
        for (filed, step) in [(before, -1), (after, 1)] {
            let Some((listing, _)) = filed else { continue };
            if let Some(count) = tally.levels.get_mut(usize::from(listing.level.number())) {
                *count += step;
            }
            tally.stopped += step * i64::from(listing.stopped);
        }
    })
}

pub fn search_index_of(principal: &str) -> String {
    format!("{SEARCH_INDEX}:{principal}")
}

/// Each text from its start, and from each of its last words on.
pub fn word_terms(id: &str, name: Option<&str>) -> BTreeSet<String> {
    let mut terms = BTreeSet::new();
    for text in name.into_iter().chain([id]) {
        // Nobody searches by the middle of a UUID, and most ids are one.
        let is_random = text.len() >= 32 && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        let gaps = text
            .char_indices()
            .rev()
            .filter(|(_, c)| !is_random && !c.is_alphanumeric());
        let rests = gaps.filter_map(|(at, gap)| text.get(at + gap.len_utf8()..));
        let words = rests.filter(|rest| rest.starts_with(char::is_alphanumeric));
        terms.extend(words.take(LATER_WORDS).chain([text]).map(term_of));
    }
    terms
}

/// It holds no control character, so it is neither a filter's term nor the end of one.
pub fn term_of(text: &str) -> String {
    let plain = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    plain
        .flat_map(char::to_lowercase)
        .take(TERM_CHARS)
        .collect()
}
