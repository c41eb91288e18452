//! Finding agents by the start of a word, by level, or by their stop, through one ordered index.
//!
//! Its members are a term, a line feed and an agent's id. They change only with the agent's name,
//! level or stop.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::paging::Page;
use crate::authority::registry::AgentView;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent::{AGENT_INDEX, Agent};
use crate::model::manager::Manager;
use crate::model::search_index::{
    SEARCH_INDEX, STOPPED, TERM_CHARS, search_index_of, term_of, update_search_index, word_terms,
};
use crate::trust::Level;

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

impl ReportService {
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
            (Some(_), Some(principal)) => search_index_of(principal),
            (Some(_), None) => SEARCH_INDEX.to_owned(),
            (None, Some(principal)) => Agent::index_of(principal),
            (None, None) => AGENT_INDEX.to_owned(),
        };
        let (start, mut items) = (start.unwrap_or_default(), Vec::new());
        for _ in 0..MAX_READS {
            let from = after
                .as_ref()
                .map(|after| format!("{after}\0"))
                .unwrap_or_default();
            let members =
                self.transactions
                    .index(principal, &index, (&from).max(&start), limit + 1);
            let mut members = members.await?;
            members.retain(|member| member.starts_with(&start));
            let last_read = members.len() <= limit;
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
            if last_read {
                return Ok(Page { items, next: None });
            }
        }
        Ok(Page { items, next: after })
    }

    /// Time alone can change a level, and so can the configuration, with no request to record it.
    pub(super) async fn reindex_agents(&self, from: &mut String) -> Result<(), Error> {
        let ids = self
            .transactions
            .index_sequentially(AGENT_INDEX, from, REFILED_AT_ONCE)
            .await?;
        let last = ids.last().filter(|_| ids.len() == REFILED_AT_ONCE);
        *from = last.map(|last| format!("{last}\0")).unwrap_or_default();
        for id in ids {
            self.reindex_agent(AgentId::new(id)).await?;
        }
        Ok(())
    }

    async fn reindex_agent(&self, id: AgentId) -> Result<(), Error> {
        let Some(home) = self.directory.find(&id).await? else {
            return Ok(());
        };
        let key = Agent::key(&id);
        let Some(seen) = self.transactions.get(&home.principal, &key).await? else {
            return Ok(());
        };
        let (_, listing) = self.agents.search_listing(&seen, self.clock.now());
        if seen.trail.listing == Some(listing) {
            return Ok(());
        }
        let filed =
            self.transactions
                .transact(&home.principal, vec![key.into_name()], move |txn| {
                    let agent = txn.cloned(&Agent::key(&id))?;
                    // A request that came between has filed it from newer facts.
                    let unchanged = |it: &Agent| {
                        it.standing == seen.standing && it.trail.listing == seen.trail.listing
                    };
                    if let Some(mut agent) = agent.filter(unchanged) {
                        update_search_index(txn, &id, &mut agent, Some(listing))?;
                        txn.put(Agent::key(&id), agent);
                    }
                    Ok(())
                });
        filed.await
    }

    /// The agent of an index member, if it meets the whole filter as it is now.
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
