//! Which principal an agent id belongs to. An entry changes only when an operator releases the id.

mod cache;
mod lookalikes;

use std::sync::Arc;

use crate::clock::MINUTE_MS;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent::not_enrolled;
use crate::model::directory::{
    AgentOwner, DirectoryEntry, ReleaseState, change_marker_key, entry_key,
};
use crate::model::released_id::{EndedTokens, ReleasedId};
use crate::txn::{Transactions, Txn};
use cache::OwnerCache;
pub use lookalikes::{check_visible, lookalike, visible_form};

pub struct Directory {
    transactions: Arc<Transactions>,
    cache: Arc<OwnerCache>,
}

impl Directory {
    pub fn new(transactions: Arc<Transactions>, shares_store: bool) -> Arc<Self> {
        let cache = OwnerCache::new(transactions.clone(), shares_store);
        Arc::new(Self {
            transactions,
            cache,
        })
    }

    pub async fn find(&self, agent_id: &AgentId) -> Result<Option<Arc<AgentOwner>>, Error> {
        if let Some(home) = self.cache.get(agent_id) {
            return Ok(Some(home));
        }
        let epoch = self.cache.epoch();
        let Some(entry) = self
            .transactions
            .get(agent_id, &entry_key(agent_id))
            .await?
        else {
            return Ok(None);
        };
        let home = Arc::new(entry.home());
        match entry.release {
            None => self.cache.insert(agent_id, home.clone(), epoch),
            Some(ReleaseState::Begun) => {}
            Some(ReleaseState::Finished(_)) => return Ok(None),
        }
        Ok(Some(home))
    }

    /// As [`find`](Self::find), for an agent that a credential names: an unknown id refuses it.
    pub async fn find_enrolled(&self, agent_id: &AgentId) -> Result<Arc<AgentOwner>, Error> {
        self.find(agent_id).await?.ok_or_else(not_enrolled)
    }

    /// The agent's home: `wanted`, unless the id was claimed before.
    pub async fn claim(
        &self,
        agent_id: &AgentId,
        wanted: AgentOwner,
    ) -> Result<Arc<AgentOwner>, Error> {
        let (epoch, entry) = (self.cache.epoch(), DirectoryEntry::of(&wanted, None));
        if self
            .transactions
            .create(agent_id, entry_key(agent_id), entry, None)
            .await?
        {
            let home = Arc::new(wanted);
            self.cache.insert(agent_id, home.clone(), epoch);
            return Ok(home);
        }
        let entry = self
            .transactions
            .get(agent_id, &entry_key(agent_id))
            .await?;
        if let Some(released @ ReleaseState::Finished(ended)) = entry.and_then(|it| it.release) {
            Box::pin(self.prepare_next_owner(agent_id, &wanted, ended)).await?;
            let is_unchanged = move |entry: &DirectoryEntry| entry.release == Some(released);
            let claimed = DirectoryEntry::of(&wanted, None);
            Box::pin(self.replace_if(agent_id, is_unchanged, claimed)).await?;
        }
        self.find(agent_id).await?.ok_or_else(|| {
            Error::new(
                ErrorKind::Unavailable,
                "the agent id has just been released; try again",
            )
        })
    }

    /// Returns once every replica reads this id's entry from the store for each request.
    pub async fn begin_release(&self, agent_id: &AgentId, home: &AgentOwner) -> Result<(), Error> {
        let begun = DirectoryEntry::of(home, Some(ReleaseState::Begun));
        let owned = DirectoryEntry::of(home, None);
        self.replace_if(agent_id, move |entry| *entry == owned, begun)
            .await?;
        self.cache.invalidate_everywhere().await
    }

    pub async fn finish_release(
        &self,
        agent_id: &AgentId,
        home: &AgentOwner,
        ended: EndedTokens,
    ) -> Result<(), Error> {
        let begun = DirectoryEntry::of(home, Some(ReleaseState::Begun));
        let finished = DirectoryEntry::of(home, Some(ReleaseState::Finished(ended)));
        self.replace_if(agent_id, move |entry| *entry == begun, finished)
            .await
    }

    /// Before a released id is claimed, the partition that will enrol it learns which tokens are dead.
    async fn prepare_next_owner(
        &self,
        agent_id: &AgentId,
        home: &AgentOwner,
        ended: EndedTokens,
    ) -> Result<(), Error> {
        let (id, source) = (agent_id.to_owned(), home.source.clone());
        let keys = vec![ReleasedId::key(&id).into_name()];
        let prepared = self
            .transactions
            .transact(&home.principal, keys, move |txn| {
                let mut released = txn.cloned(&ReleasedId::key(&id))?.unwrap_or_default();
                released.check_may_enrol(txn, &source)?;
                released.ended.extend(ended);
                txn.put(ReleasedId::key(&id), released);
                txn.await_replica();
                Ok(())
            });
        prepared.await
    }

    async fn replace_if(
        &self,
        agent_id: &AgentId,
        is_expected: impl Fn(&DirectoryEntry) -> bool + Send + 'static,
        new: DirectoryEntry,
    ) -> Result<(), Error> {
        let id = agent_id.to_owned();
        let replace = move |txn: &mut Txn<'_>| {
            if txn
                .get(&entry_key(&id))?
                .is_some_and(|entry| is_expected(&entry))
            {
                txn.put(entry_key(&id), new.clone());
                let until = txn.now().plus_ms(MINUTE_MS);
                txn.put_until(change_marker_key(), (), until);
            }
            txn.await_replica();
            Ok(())
        };
        let keys = vec![entry_key(agent_id).into_name()];
        self.transactions.transact(agent_id, keys, replace).await
    }
}
