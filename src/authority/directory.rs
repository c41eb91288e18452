//! Which principal an agent id belongs to. An entry changes only when an operator releases the id.

mod cache;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ledger::{Key, Ledger, Txn};
use super::released_id::{EndedTokens, ReleasedId};
use super::{Authority, Error, Kind, Manager};
use crate::clock::MINUTE_MS;
use crate::text::printable;
use cache::HomeCache;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub principal: String,
    pub source: String,
}

/// The stored form of a [`Home`].
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct DirectoryEntry {
    principal: String,
    source: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    release: Option<ReleaseState>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum ReleaseState {
    /// The id is still its owner's, but no replica caches that any longer.
    Begun,
    /// The id is free. The entry names its former owner.
    Finished(EndedTokens),
}

pub struct Directory {
    ledger: Arc<Ledger>,
    cache: Arc<HomeCache>,
}

impl Directory {
    pub fn new(ledger: Arc<Ledger>, shares_store: bool) -> Self {
        let cache = HomeCache::new(ledger.clone(), shares_store);
        Self { ledger, cache }
    }

    pub async fn find(&self, agent_id: &str) -> Result<Option<Arc<Home>>, Error> {
        if let Some(home) = self.cache.get(agent_id) {
            return Ok(Some(home));
        }
        let epoch = self.cache.epoch();
        let Some(entry) = self.ledger.get(agent_id, &key(agent_id)).await? else {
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

    /// The agent's home: `wanted`, unless the id was claimed before.
    pub async fn claim(&self, agent_id: &str, wanted: Home) -> Result<Arc<Home>, Error> {
        let (epoch, entry) = (self.cache.epoch(), DirectoryEntry::of(&wanted, None));
        if self
            .ledger
            .create(agent_id, key(agent_id), entry, None)
            .await?
        {
            let home = Arc::new(wanted);
            self.cache.insert(agent_id, home.clone(), epoch);
            return Ok(home);
        }
        let entry = self.ledger.get(agent_id, &key(agent_id)).await?;
        if let Some(released @ ReleaseState::Finished(ended)) = entry.and_then(|it| it.release) {
            Box::pin(self.prepare_next_owner(agent_id, &wanted, ended)).await?;
            let is_unchanged = move |entry: &DirectoryEntry| entry.release == Some(released);
            let claimed = DirectoryEntry::of(&wanted, None);
            Box::pin(self.replace_if(agent_id, is_unchanged, claimed)).await?;
        }
        self.find(agent_id).await?.ok_or_else(|| {
            Error::new(
                Kind::Unavailable,
                "the agent id has just been released; try again",
            )
        })
    }

    /// Returns once every replica reads this id's entry from the store for each request.
    pub async fn begin_release(&self, agent_id: &str, home: &Home) -> Result<(), Error> {
        let begun = DirectoryEntry::of(home, Some(ReleaseState::Begun));
        let owned = DirectoryEntry::of(home, None);
        self.replace_if(agent_id, move |entry| *entry == owned, begun)
            .await?;
        self.cache.invalidate_everywhere().await
    }

    pub async fn finish_release(
        &self,
        agent_id: &str,
        home: &Home,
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
        agent_id: &str,
        home: &Home,
        ended: EndedTokens,
    ) -> Result<(), Error> {
        let (id, source) = (agent_id.to_owned(), home.source.clone());
        let keys = vec![ReleasedId::key(&id).into_name()];
        let prepared = self.ledger.transact(&home.principal, keys, move |txn| {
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
        agent_id: &str,
        is_expected: impl Fn(&DirectoryEntry) -> bool + Send + 'static,
        new: DirectoryEntry,
    ) -> Result<(), Error> {
        let id = agent_id.to_owned();
        let replace = move |txn: &mut Txn<'_>| {
            if txn.get(&key(&id))?.is_some_and(|entry| is_expected(&entry)) {
                txn.put(key(&id), new.clone());
                // One of the `SPANNING_RECORDS`, so that a backup is not cut across this change.
                let until = txn.now().plus_ms(MINUTE_MS);
                txn.put_until(Key::new("directory-change", ""), (), until);
            }
            txn.await_replica();
            Ok(())
        };
        let keys = vec![key(agent_id).into_name()];
        self.ledger.transact(agent_id, keys, replace).await
    }
}

impl DirectoryEntry {
    fn of(home: &Home, release: Option<ReleaseState>) -> Self {
        Self {
            principal: home.principal.clone(),
            source: home.source.clone(),
            release,
        }
    }

    fn home(&self) -> Home {
        Home {
            principal: self.principal.clone(),
            source: self.source.clone(),
        }
    }
}

impl Authority {
    /// The real id and the home of an agent that `by` reaches. `asked` may be a pseudonym. Another
    /// principal's agent is answered like one that does not exist, and only `asked` is named.
    pub(super) async fn managed_agent(
        &self,
        by: &Manager,
        asked: &str,
    ) -> Result<(String, Arc<Home>), Error> {
        let id = self.real_id(asked);
        let home = self.directory.find(&id).await?;
        let home = home.filter(|home| by.reaches(&home.principal));
        Ok((id, home.ok_or_else(|| unknown_agent(asked))?))
    }
}

pub fn unknown_agent(agent_id: &str) -> Error {
    Error::new(
        Kind::NotFound,
        format!("no agent has the id '{}'", printable(agent_id, 200)),
    )
}

pub fn unknown_principal(id: &str) -> Error {
    Error::new(
        Kind::NotFound,
        format!("no principal has the id '{}'", printable(id, 200)),
    )
}

fn key(agent_id: &str) -> Key<DirectoryEntry> {
    Key::new("home", agent_id)
}
