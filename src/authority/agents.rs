//! Access to agent records. Every service writes an agent through here.

use std::sync::Arc;

use crate::authority::directory::Directory;
use crate::authority::pseudonyms::Pseudonyms;
use crate::authority::sources::IdentitySources;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::AgentId;
use crate::model::agent::{Agent, unknown_agent};
use crate::model::directory::AgentOwner;
use crate::model::manager::Manager;
use crate::model::search_index::{SearchListing, update_search_index};
use crate::model::tombstone::even_if_deleted;
use crate::trust::Policy;
use crate::txn::{Transactions, Txn};

/// Finds, updates and saves agent records.
pub struct AgentRepository {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    directory: Arc<Directory>,
}

impl AgentRepository {
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        directory: Arc<Directory>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            transactions,
            pseudonyms,
            directory,
        })
    }

    /// The real id and the home of an agent that `by` reaches. `asked` may be a pseudonym. Another
    /// principal's agent is answered like one that does not exist, and only `asked` is named.
    pub async fn find_managed(
        &self,
        by: &Manager,
        asked: &str,
    ) -> Result<(AgentId, Arc<AgentOwner>), Error> {
        let id = self.pseudonyms.real_id(asked);
        let home = self.directory.find(&id).await?;
        let home = home.filter(|home| by.reaches(&home.principal));
        Ok((id, home.ok_or_else(|| unknown_agent(asked))?))
    }

    /// Changes an agent that `by` reaches, in one transaction. `id` may be a pseudonym.
    pub async fn update<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &AgentId, &mut Agent, &Policy) -> Result<T, Error>
        + Send
        + 'static,
    ) -> Result<T, Error> {
        self.update_record(by, id, false, change).await
    }

    /// A deleted agent can enrol again, so its switch must stay within reach.
    pub async fn update_even_if_deleted<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &AgentId, &mut Agent, &Policy) -> Result<T, Error>
        + Send
        + 'static,
    ) -> Result<T, Error> {
        self.update_record(by, id, true, change).await
    }

    async fn update_record<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        deleted_too: bool,
        change: impl Fn(&mut Txn<'_>, &AgentId, &mut Agent, &Policy) -> Result<T, Error>
        + Send
        + 'static,
    ) -> Result<T, Error> {
        let (id, home) = self.find_managed(by, &id).await?;
        let (service, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let changed = self
            .transactions
            .transact_first(&home.principal, keys, move |txn| {
                even_if_deleted(txn, deleted_too.then_some(&id).as_slice(), |txn| {
                    let mut agent = txn
                        .cloned(&Agent::key(&id))?
                        .ok_or_else(|| unknown_agent(&id))?;
                    let result = change(txn, &id, &mut agent, &service.policy)?;
                    service.save(txn, &id, agent)?;
                    Ok(result)
                })
            });
        changed.await
    }

    /// The agent's score, and where it belongs.
    pub fn search_listing(&self, agent: &Agent, now: Time) -> (u8, SearchListing) {
        let assessed = agent.standing.assess(now, &self.policy);
        let level = assessed.level.min(self.sources.max_level(agent));
        (
            assessed.score,
            SearchListing {
                level,
                stopped: agent.switch.stop.is_some(),
            },
        )
    }

    /// The one way to write an agent, which keeps its scores, the search index and the counts true.
    pub fn save(&self, txn: &mut Txn<'_>, id: &AgentId, mut agent: Agent) -> Result<(), Error> {
        let (score, listing) = self.search_listing(&agent, txn.now());
        agent.trail.note_score(score, txn.now());
        update_search_index(txn, id, &mut agent, Some(listing))?;
        txn.put(Agent::key(id), agent);
        Ok(())
    }
}
