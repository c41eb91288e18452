//! Finding agents by the start of a word, by level, or by their stop, through one ordered index.
//!
//! Its members are a term, a line feed and an agent's id. They change only with the agent's name,
//! level or stop.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use serde::Deserialize;

use crate::array_form::array_form;
use crate::authority::ledger::Txn;
use crate::authority::records::{AGENT_INDEX, Agent};
use crate::authority::registry::{AgentView, Page};
use crate::authority::{Authority, Error, Kind, Manager};
use crate::clock::Time;
use crate::trust::Level;

const INDEX: &str = "find";
const TERM_CHARS: usize = 64;
/// How many of a text's last words a search may begin at, besides its first.
const LATER_WORDS: usize = 4;
const STOPPED: &str = "\tstopped";
/// When filters are combined, a page may end early after this many reads of the index.
const MAX_READS: usize = 8;
const REFILED_AT_ONCE: usize = 200;

#[derive(Clone, Debug, Default)]
pub struct AgentFilter {
    /// The start of the id or name, or of a word in either, in any case.
    pub text: Option<String>,
    pub principal: Option<String>,
    pub level: Option<Level>,
    /// Only agents with a stop of their own.
    pub stopped: bool,
}

array_form! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    pub struct Listing {
        level: Level,
        stopped: bool,
    }
}

impl Authority {
    /// `after` is the `next` of the page before, under the same filter.
    pub async fn find_agents(
        &self,
        by: &Manager,
        filter: &AgentFilter,
        mut after: Option<String>,
        limit: usize,
    ) -> Result<Page<AgentView>, Error> {
        let principal = by.listed_principal(filter.principal.as_deref())?;
        let start = filter.start();
        let index = match (&start, principal) {
            (Some(_), Some(principal)) => index_of(principal),
            (Some(_), None) => INDEX.to_owned(),
            (None, Some(principal)) => Agent::index_of(principal),
            (None, None) => AGENT_INDEX.to_owned(),
        };
        let (start, mut items) = (start.unwrap_or_default(), Vec::new());
        for _ in 0..MAX_READS {
            let from = after
                .as_ref()
                .map(|after| format!("{after}\0"))
                .unwrap_or_default();
            let members = self
                .ledger
                .index(principal, &index, (&from).max(&start), limit + 1);
            let mut members = members.await?;
            members.retain(|member| member.starts_with(&start));
            let last_read = members.len() <= limit;
            let views = members.iter().map(|member| self.found(by, filter, member));
            let views = try_join_all(views).await?;
            for (member, view) in members.into_iter().zip(views) {
                if view.is_some() && items.len() == limit {
                    return Ok(Page { items, next: after });
                }
                items.extend(view);
                after = Some(member);
            }
            if last_read {
                return Ok(Page { items, next: None });
            }
        }
        Ok(Page { items, next: after })
    }

    /// The agent's score, and where it belongs.
    pub(super) fn listing_of(&self, agent: &Agent, now: Time) -> (u8, Listing) {
        let assessed = agent.standing.assess(now, &self.settings.policy);
        let level = assessed.level.min(self.max_level(agent));
        (
            assessed.score,
            Listing {
                level,
                stopped: agent.switch.stop.is_some(),
            },
        )
    }

    /// Time alone can change a level, and so can the configuration, with no request to record it.
    pub(super) async fn refile_agents(&self, from: &mut String) -> Result<(), Error> {
        let ids = self
            .ledger
            .index_gently(AGENT_INDEX, from, REFILED_AT_ONCE)
            .await?;
        let last = ids.last().filter(|_| ids.len() == REFILED_AT_ONCE);
        *from = last.map(|last| format!("{last}\0")).unwrap_or_default();
        for id in ids {
            self.refile(id).await?;
        }
        Ok(())
    }

    async fn refile(&self, id: String) -> Result<(), Error> {
        let Some(home) = self.directory.find(&id).await? else {
            return Ok(());
        };
        let key = Agent::key(&id);
        let Some(seen) = self.ledger.get(&home.principal, &key).await? else {
            return Ok(());
        };
        let (_, listing) = self.listing_of(&seen, self.clock.now());
        if seen.trail.listing == Some(listing) {
            return Ok(());
        }
        let filed = self
            .ledger
            .transact(&home.principal, vec![key.into_name()], move |txn| {
                let agent = txn.cloned(&Agent::key(&id))?;
                // A request that came between has filed it from newer facts.
                let unchanged = |it: &Agent| {
                    it.standing == seen.standing && it.trail.listing == seen.trail.listing
                };
                if let Some(mut agent) = agent.filter(unchanged) {
                    file(txn, &id, &mut agent, Some(listing))?;
                    txn.put(Agent::key(&id), agent);
                }
                Ok(())
            });
        filed.await
    }

    /// The agent of an index member, if it meets the whole filter as it is now.
    async fn found(
        &self,
        by: &Manager,
        filter: &AgentFilter,
        member: &str,
    ) -> Result<Option<AgentView>, Error> {
        let (term, id) = member.split_once('\n').unwrap_or(("", member));
        let view = match self.agent(by, id).await {
            Err(error) if error.kind == Kind::NotFound => return Ok(None),
            view => view?,
        };
        let fits_text = |text: &String| {
            // Several of an agent's terms may fit. It is shown at the first.
            let (start, whole) = (term_of(text), text.to_lowercase());
            let terms = word_terms(id, view.name.as_deref());
            terms
                .iter()
                .find(|it| it.starts_with(&start))
                .is_some_and(|first| first == term)
                && (whole.chars().count() <= TERM_CHARS
                    || (view.name.iter().map(String::as_str).chain([id]))
                        .any(|it| it.to_lowercase().contains(&whole)))
        };
        let fits = filter.text.as_ref().is_none_or(fits_text)
            && filter.level.is_none_or(|level| level == view.trust.level)
            && (!filter.stopped || view.stop.is_some());
        Ok(fits.then_some(view))
    }
}

impl AgentFilter {
    /// What the members to read begin with: those of the filter that is likely to leave fewest.
    fn start(&self) -> Option<String> {
        let stopped = self.stopped.then(|| format!("{STOPPED}\n"));
        let level = self.level.map(|level| format!("\t{level}\n"));
        self.text.as_deref().map(term_of).or(stopped).or(level)
    }
}

impl Listing {
    fn terms(self, id: &str, name: Option<&str>) -> BTreeSet<String> {
        let mut terms = word_terms(id, name);
        terms.insert(format!("\t{}", self.level));
        terms.extend(self.stopped.then(|| STOPPED.to_owned()));
        terms
    }
}

/// Brings the index and the counts in line with `agent`, which the caller then saves.
pub(super) fn file(
    txn: &mut Txn<'_>,
    id: &str,
    agent: &mut Agent,
    listing: Option<Listing>,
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
    let own_index = index_of(txn.scope());
    for term in old.symmetric_difference(&new) {
        for index in [INDEX, &own_index] {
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

fn index_of(principal: &str) -> String {
    format!("{INDEX}:{principal}")
}

/// Each text from its start, and from each of its last words on.
fn word_terms(id: &str, name: Option<&str>) -> BTreeSet<String> {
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
fn term_of(text: &str) -> String {
    let plain = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    plain
        .flat_map(char::to_lowercase)
        .take(TERM_CHARS)
        .collect()
}
