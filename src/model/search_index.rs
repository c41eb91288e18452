//! The index for finding agents by word, level or stop state.
//!
//! Each member is a term, a line feed and an agent id. An agent's members change only when its
//! name, level or stop state does. Filter terms start with a tab, which no word term contains.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::agent::Agent;
use crate::array_form::array_form;
use crate::error::Error;
use crate::ids::AgentId;
use crate::trust::Level;
use crate::txn::Txn;

pub const SEARCH_INDEX: &str = "find";
pub const MAX_TERM_CHARS: usize = 64;
/// A search matches from the start of a name or id, or from one of this many of its last words.
const MAX_WORD_SUFFIXES: usize = 4;
/// The filter term for stopped agents.
pub const STOPPED_TERM: &str = "\tstopped";

array_form! {
    /// The level and stop state under which an agent is indexed and counted.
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
        terms.extend(self.stopped.then(|| STOPPED_TERM.to_owned()));
        terms
    }
}

/// Updates the search index and the overview counts to match `agent` and `listing`. `None` removes
/// the agent from both. The caller saves the agent afterwards.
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
    let own_index = principal_search_index(txn.partition_key());
    for term in old.symmetric_difference(&new) {
        for index in [SEARCH_INDEX, &own_index] {
            txn.set_index_member(index, &format!("{term}\n{id}"), new.contains(term));
        }
    }
    txn.update_tally(|tally| {
        for (indexed, step) in [(before, -1), (after, 1)] {
            let Some((listing, _)) = indexed else {
                continue;
            };
            if let Some(count) = tally.levels.get_mut(usize::from(listing.level.number())) {
                *count += step;
            }
            tally.stopped += step * i64::from(listing.stopped);
        }
    })
}

/// The name of the search index that has only this principal's agents.
pub fn principal_search_index(principal: &str) -> String {
    format!("{SEARCH_INDEX}:{principal}")
}

/// The word terms of an agent: its name and its id, and the suffixes of each that start at one of
/// the last words.
pub fn word_terms(id: &str, name: Option<&str>) -> BTreeSet<String> {
    let mut terms = BTreeSet::new();
    for text in name.into_iter().chain([id]) {
        // Most ids are UUIDs, and nobody searches for the middle of one.
        let is_random = text.len() >= 32 && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        let separators = text
            .char_indices()
            .rev()
            .filter(|(_, c)| !is_random && !c.is_alphanumeric());
        let suffixes =
            separators.filter_map(|(at, separator)| text.get(at + separator.len_utf8()..));
        let words = suffixes.filter(|suffix| suffix.starts_with(char::is_alphanumeric));
        terms.extend(
            words
                .take(MAX_WORD_SUFFIXES)
                .chain([text])
                .map(normalize_term),
        );
    }
    terms
}

/// Lowercases and truncates `text`. Control characters become spaces, so the result cannot be
/// mistaken for a filter term or contain the separator.
pub fn normalize_term(text: &str) -> String {
    let plain = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    plain
        .flat_map(char::to_lowercase)
        .take(MAX_TERM_CHARS)
        .collect()
}
