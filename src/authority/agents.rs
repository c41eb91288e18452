//! Access to agent records. Every service writes agents through this module.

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
use crate::model::tombstone::with_deleted_agents_restored;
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

    /// Returns the real id and the owner of an agent that `by` can access. `requested_id` may be a
    /// pseudonym.
    ///
    /// Another principal's agent gets the same error as one that does not exist, and the error
    /// names only `requested_id`.
    pub async fn find_managed(
        &self,
        by: &Manager,
        requested_id: &str,
    ) -> Result<(AgentId, Arc<AgentOwner>), Error> {
        let id = self.pseudonyms.real_id(requested_id);
        let owner = self.directory.find(&id).await?;
        let owner = owner.filter(|owner| by.can_access(&owner.principal));
        Ok((id, owner.ok_or_else(|| unknown_agent(requested_id))?))
    }

    /// Updates an agent that `by` can access, in one transaction. `id` may be a pseudonym.
    ///
    /// Like a kill, it goes ahead of the principal's other requests, so it is only for occasional
    /// changes by a manager.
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

    /// Like [`update`](Self::update), but also for a deleted agent. Such an agent can enrol again,
    /// so its kill switch must remain usable.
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
        include_deleted: bool,
        change: impl Fn(&mut Txn<'_>, &AgentId, &mut Agent, &Policy) -> Result<T, Error>
        + Send
        + 'static,
    ) -> Result<T, Error> {
        let (id, owner) = self.find_managed(by, &id).await?;
        let (repository, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let changed = self
            .transactions
            .transact_urgent(&owner.principal, keys, move |txn| {
                with_deleted_agents_restored(
                    txn,
                    include_deleted.then_some(&id).as_slice(),
                    |txn| {
                        let mut agent = txn
                            .get_cloned(&Agent::key(&id))?
                            .ok_or_else(|| unknown_agent(&id))?;
                        let result = change(txn, &id, &mut agent, &repository.policy)?;
                        repository.save(txn, &id, agent)?;
                        Ok(result)
                    },
                )
            });
        changed.await
    }

    /// The agent's trust score, and the level and stop state under which the search index lists it.
    pub fn search_listing(&self, agent: &Agent, now: Time) -> (u8, SearchListing) {
        let assessment = agent.standing.assess(now, &self.policy);
        let level = assessment.level.min(self.sources.max_level(agent));
        (
            assessment.score,
            SearchListing {
                level,
                stopped: agent.switch.stop.is_some(),
            },
        )
    }

    /// Writes an agent. Always use this method, because it also updates the score history, the
    /// search index and the counts.
    pub fn save(&self, txn: &mut Txn<'_>, id: &AgentId, mut agent: Agent) -> Result<(), Error> {
        let (score, listing) = self.search_listing(&agent, txn.now());
        agent.trail.record_score(score, txn.now());
        update_search_index(txn, id, &mut agent, Some(listing))?;
        txn.put(Agent::key(id), agent);
        Ok(())
    }
}
