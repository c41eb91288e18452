//! ATEP track records: work that clients report, the passports made of it, and escrows.

mod book;
mod escrows;
mod passports;
mod sessions;
mod tiers;

use std::sync::Arc;

use super::actions::Claimant;
use super::ledger::Txn;
use super::{Authority, Client, Credential, Error, Kind};
use crate::limits::MAX_MAGNITUDE;
pub(super) use book::{forget, forget_demotion};
pub use escrows::{Escrow, Settled, Settlement};
pub use passports::{Export, WorkLog};
pub use sessions::SessionView;
pub use tiers::{TierRuling, TrackRecordView};

impl Authority {
    /// Runs `work` for the running agent that has shown `client` this credential. Knowing an id is
    /// never enough to read or to spoil a track record.
    async fn for_holder<T: Send + 'static>(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: Credential,
        work: impl Fn(&Self, &mut Txn<'_>, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let claimant: Claimant = self.identify(client, credential).await?;
        if claimant.agent_id == client.id {
            let hint = "the client is the agent, and an agent may not report its own work";
            return Err(Error::new(Kind::Forbidden, hint));
        }
        let (principal, mut keys) = (claimant.principal.clone(), claimant.keys());
        keys.extend(book::keys(&claimant.agent_id));
        let (authority, client) = (self.clone(), client.clone());
        let done = self.ledger.transact(&principal, keys, move |txn| {
            for live in claimant.load_agents(txn, &client)? {
                authority.entitlement(&live.agent)?;
            }
            if let Some(stale) = claimant.stale(txn)? {
                return Err(Error::identity(stale.refusal.reason));
            }
            claimant.use_up(txn, &client, None);
            work(&authority, txn, &claimant.agent_id)
        });
        done.await
    }
}

fn check_cents(member: &str, cents: u64) -> Result<(), Error> {
    if cents > MAX_MAGNITUDE {
        return Err(Error::invalid(format!(
            "{member}: above the limit of 2^53-1"
        )));
    }
    Ok(())
}

fn conflict(hint: impl Into<String>) -> Error {
    Error::new(Kind::Conflict, hint)
}
