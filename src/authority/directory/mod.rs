//! Maps each agent id to its owner: a principal and an identity source. An entry changes only when
//! an operator releases the id.

mod cache;
mod lookalikes;

use std::sync::Arc;

use crate::clock::MINUTE_MS;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent::not_enrolled;
use crate::model::directory::{
    AgentOwner, DirectoryEntry, ReleaseState, change_marker_key, directory_entry_key,
};
use crate::model::released_id::{ReleasedId, TokenCutoff};
use crate::txn::{Transactions, Txn};
use cache::OwnerCache;
pub use lookalikes::{check_no_invisible_chars, lookalike_message, visible_form};

/// Looks up, claims and releases agent ids.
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

    /// The agent's owner, or `None` if the id is unclaimed or has been released.
    pub async fn find(&self, agent_id: &AgentId) -> Result<Option<Arc<AgentOwner>>, Error> {
        if let Some(owner) = self.cache.get(agent_id) {
            return Ok(Some(owner));
        }
        let epoch = self.cache.epoch();
        let Some(entry) = self
            .transactions
            .get(agent_id, &directory_entry_key(agent_id))
            .await?
        else {
            return Ok(None);
        };
        let owner = Arc::new(entry.owner());
        match entry.release {
            None => self.cache.insert(agent_id, owner.clone(), epoch),
            Some(ReleaseState::Begun) => {}
            Some(ReleaseState::Finished(_)) => return Ok(None),
        }
        Ok(Some(owner))
    }

    /// Like [`find`](Self::find), but an unknown id is a "not enrolled" error. Use it for an id
    /// that comes from a credential.
    pub async fn find_enrolled(&self, agent_id: &AgentId) -> Result<Arc<AgentOwner>, Error> {
        self.find(agent_id).await?.ok_or_else(not_enrolled)
    }

    /// Claims the id for `wanted`. Returns the actual owner, which differs if someone else has
    /// already claimed the id.
    pub async fn claim(
        &self,
        agent_id: &AgentId,
        wanted: AgentOwner,
    ) -> Result<Arc<AgentOwner>, Error> {
        let (epoch, entry) = (self.cache.epoch(), DirectoryEntry::new(&wanted, None));
        if self
            .transactions
            .create(agent_id, directory_entry_key(agent_id), entry, None)
            .await?
        {
            let owner = Arc::new(wanted);
            self.cache.insert(agent_id, owner.clone(), epoch);
            return Ok(owner);
        }
        let entry = self
            .transactions
            .get(agent_id, &directory_entry_key(agent_id))
            .await?;
        if let Some(released @ ReleaseState::Finished(ended)) = entry.and_then(|it| it.release) {
            Box::pin(self.prepare_next_owner(agent_id, &wanted, ended)).await?;
            let is_unchanged = move |entry: &DirectoryEntry| entry.release == Some(released);
            let claimed = DirectoryEntry::new(&wanted, None);
            Box::pin(self.replace_if(agent_id, is_unchanged, claimed)).await?;
        }
        self.find(agent_id).await?.ok_or_else(|| {
            Error::new(
                ErrorKind::Unavailable,
                "the agent id has just been released; try again",
            )
        })
    }

    /// Marks the id as being released. Returns once every replica has stopped caching its entry.
    pub async fn begin_release(&self, agent_id: &AgentId, owner: &AgentOwner) -> Result<(), Error> {
        let begun = DirectoryEntry::new(owner, Some(ReleaseState::Begun));
        let owned = DirectoryEntry::new(owner, None);
        self.replace_if(agent_id, move |entry| *entry == owned, begun)
            .await?;
        self.cache.invalidate_everywhere().await
    }

    /// Frees the id, and records which tokens must stay invalid under its next owner.
    pub async fn finish_release(
        &self,
        agent_id: &AgentId,
        owner: &AgentOwner,
        ended: TokenCutoff,
    ) -> Result<(), Error> {
        let begun = DirectoryEntry::new(owner, Some(ReleaseState::Begun));
        let finished = DirectoryEntry::new(owner, Some(ReleaseState::Finished(ended)));
        self.replace_if(agent_id, move |entry| *entry == begun, finished)
            .await
    }

    /// Before a released id is claimed, records in the new owner's partition which of the id's
    /// earlier tokens are invalid.
    async fn prepare_next_owner(
        &self,
        agent_id: &AgentId,
        owner: &AgentOwner,
        ended: TokenCutoff,
    ) -> Result<(), Error> {
        let (id, source) = (agent_id.to_owned(), owner.source.clone());
        let keys = vec![ReleasedId::key(&id).into_name()];
        let prepared = self
            .transactions
            .transact(&owner.principal, keys, move |txn| {
                let mut released = txn.get_cloned(&ReleasedId::key(&id))?.unwrap_or_default();
                released.check_may_enrol(txn, &source)?;
                released.ended.merge(ended);
                txn.put(ReleasedId::key(&id), released);
                txn.await_replica();
                Ok(())
            });
        prepared.await
    }

    /// Replaces the id's entry with `new` if the current entry satisfies `is_expected`.
    async fn replace_if(
        &self,
        agent_id: &AgentId,
        is_expected: impl Fn(&DirectoryEntry) -> bool + Send + 'static,
        new: DirectoryEntry,
    ) -> Result<(), Error> {
        let id = agent_id.to_owned();
        let replace = move |txn: &mut Txn<'_>| {
            if txn
                .get(&directory_entry_key(&id))?
                .is_some_and(|entry| is_expected(&entry))
            {
                txn.put(directory_entry_key(&id), new.clone());
                let until = txn.now().plus_ms(MINUTE_MS);
                txn.put_until(change_marker_key(), (), until);
            }
            txn.await_replica();
            Ok(())
        };
        let keys = vec![directory_entry_key(agent_id).into_name()];
        self.transactions.transact(agent_id, keys, replace).await
    }
}
