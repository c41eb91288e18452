//! Which principal an agent id belongs to. An entry is written once and never changes.

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::ledger::{Key, Ledger};
use super::{Authority, Error, Kind, Manager};
use crate::text::printable;

const CACHED_HOMES: usize = 100_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub principal: String,
    pub source: String,
}

pub struct Directory {
    ledger: Arc<Ledger>,
    known: Cache<String, Arc<Home>>,
}

impl Directory {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        let known = Cache::new(CACHED_HOMES);
        Self { ledger, known }
    }

    pub async fn find(&self, agent_id: &str) -> Result<Option<Arc<Home>>, Error> {
        if let Some(home) = self.known.get(agent_id) {
            return Ok(Some(home));
        }
        let found = self.ledger.get(agent_id, &key(agent_id)).await?;
        Ok(found.map(|home| self.remember(agent_id, home)))
    }

    /// The agent's home: `wanted`, unless the id was claimed before.
    pub async fn claim(&self, agent_id: &str, wanted: Home) -> Result<Arc<Home>, Error> {
        if self
            .ledger
            .create(agent_id, key(agent_id), wanted.clone(), None)
            .await?
        {
            return Ok(self.remember(agent_id, wanted));
        }
        let found = self.find(agent_id).await?;
        found.ok_or_else(|| Error::internal("a directory entry has vanished"))
    }

    fn remember(&self, agent_id: &str, home: Home) -> Arc<Home> {
        let home = Arc::new(home);
        self.known.insert(agent_id.to_owned(), home.clone());
        home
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

fn key(agent_id: &str) -> Key<Home> {
    Key::new("home", agent_id)
}
