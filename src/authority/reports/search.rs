//! Searches for agents by word prefix, level or stopped state, through one ordered index.
//!
//! Each index member is a term, a line feed and an agent's id. An agent's members change only when
//! its name, level or stopped state does.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::paging::Page;
use crate::authority::registry::AgentView;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent::{AGENT_INDEX, Agent};
use crate::model::manager::Manager;
use crate::model::search_index::{
    MAX_TERM_CHARS, SEARCH_INDEX, STOPPED_TERM, normalize_term, principal_search_index,
    update_search_index, word_terms,
};
use crate::trust::Level;

/// The most index reads for one page. With combined filters, a page may therefore be short.
const MAX_INDEX_READS: usize = 8;
const REINDEX_BATCH_SIZE: usize = 200;

#[derive(Clone, Debug, Default)]
pub struct AgentFilter {
    /// A case-insensitive prefix of the id or name, or of a word in either.
    pub text: Option<String>,
    pub principal: Option<String>,
    pub level: Option<Level>,
    /// Only agents that are stopped themselves, rather than through their principal or a freeze.
    pub stopped: bool,
}

impl ReportService {
    /// Returns a page of the agents that match `filter`. `after` is the previous page's `next`,
    /// from a search with the same filter.
    pub async fn find_agents(
        &self,
        by: &Manager,
        filter: &AgentFilter,
        mut after: Option<String>,
        limit: usize,
    ) -> Result<Page<AgentView>, Error> {
        let principal = by.principal_filter(filter.principal.as_deref())?;
        let prefix = filter.index_prefix();
        let index = match (&prefix, principal) {
            (Some(_), Some(principal)) => principal_search_index(principal),
            (Some(_), None) => SEARCH_INDEX.to_owned(),
            (None, Some(principal)) => Agent::principal_index_name(principal),
            (None, None) => AGENT_INDEX.to_owned(),
        };
        let (prefix, mut items) = (prefix.unwrap_or_default(), Vec::new());
        for _ in 0..MAX_INDEX_READS {
            let from = after
                .as_ref()
                .map(|after| format!("{after}\0"))
                .unwrap_or_default();
            let members =
                self.transactions
                    .read_index(principal, &index, (&from).max(&prefix), limit + 1);
            let mut members = members.await?;
            members.retain(|member| member.starts_with(&prefix));
            let is_last_batch = members.len() <= limit;
            let views = members
                .iter()
                .map(|member| self.view_if_matching(by, filter, member));
            let views = try_join_all(views).await?;
            for (member, view) in members.into_iter().zip(views) {
                if view.is_some() && items.len() == limit {
                    return Ok(Page { items, next: after });
                }
                items.extend(view);
                after = Some(member);
            }
            if is_last_batch {
                return Ok(Page { items, next: None });
            }
        }
        Ok(Page { items, next: after })
    }

    /// Updates the search index for the next batch of agents, and advances the cursor `from`. This
    /// is needed because time or a configuration change can alter a level without any request.
    pub(super) async fn reindex_agents(&self, from: &mut String) -> Result<(), Error> {
        let ids = self
            .transactions
            .read_index_sequentially(AGENT_INDEX, from, REINDEX_BATCH_SIZE)
            .await?;
        let last = ids.last().filter(|_| ids.len() == REINDEX_BATCH_SIZE);
        *from = last.map(|last| format!("{last}\0")).unwrap_or_default();
        for id in ids {
            self.reindex_agent(AgentId::new(id)).await?;
        }
        Ok(())
    }

    async fn reindex_agent(&self, id: AgentId) -> Result<(), Error> {
        let Some(owner) = self.directory.find(&id).await? else {
            return Ok(());
        };
        let key = Agent::key(&id);
        let Some(loaded) = self.transactions.get(&owner.principal, &key).await? else {
            return Ok(());
        };
        let (_, listing) = self.agents.search_listing(&loaded, self.clock.now());
        if loaded.trail.listing == Some(listing) {
            return Ok(());
        }
        let reindexed =
            self.transactions
                .transact(&owner.principal, vec![key.into_name()], move |txn| {
                    let agent = txn.get_cloned(&Agent::key(&id))?;
                    // If a request has changed the agent since it was read, that request has
                    // already indexed it from newer data.
                    let unchanged = |it: &Agent| {
                        it.standing == loaded.standing && it.trail.listing == loaded.trail.listing
                    };
                    if let Some(mut agent) = agent.filter(unchanged) {
                        update_search_index(txn, &id, &mut agent, Some(listing))?;
                        txn.put(Agent::key(&id), agent);
                    }
                    Ok(())
                });
        reindexed.await
    }

    /// Loads the agent that an index member names, if its current state matches the whole filter.
    async fn view_if_matching(
        &self,
        by: &Manager,
        filter: &AgentFilter,
        member: &str,
    ) -> Result<Option<AgentView>, Error> {
        let (term, id) = member.split_once('\n').unwrap_or(("", member));
        let view = match self.registry.agent_view(by, id).await {
            Err(error) if error.kind == ErrorKind::NotFound => return Ok(None),
            view => view?,
        };
        let matches_text = |text: &String| {
            // Several of an agent's terms may match. List the agent only at the first.
            let (prefix, full_text) = (normalize_term(text), text.to_lowercase());
            let terms = word_terms(id, view.name.as_deref());
            terms
                .iter()
                .find(|it| it.starts_with(&prefix))
                .is_some_and(|first| first == term)
                && (full_text.chars().count() <= MAX_TERM_CHARS
                    || (view.name.iter().map(String::as_str).chain([id]))
                        .any(|it| it.to_lowercase().contains(&full_text)))
        };
        let is_match = filter.text.as_ref().is_none_or(matches_text)
            && filter.level.is_none_or(|level| level == view.trust.level)
            && (!filter.stopped || view.stop.is_some());
        Ok(is_match.then_some(view))
    }
}

impl AgentFilter {
    /// The prefix of the index members to scan, taken from the criterion that is likely to be the
    /// most selective.
    fn index_prefix(&self) -> Option<String> {
        let stopped = self.stopped.then(|| format!("{STOPPED_TERM}\n"));
        let level = self.level.map(|level| format!("\t{level}\n"));
        self.text
            .as_deref()
            .map(normalize_term)
            .or(stopped)
            .or(level)
    }
}
