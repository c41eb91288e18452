//! ATEP track records: work that clients report, the passports made of it, and escrows.

mod escrows;
mod passports;
mod sessions;
mod tiers;

use std::sync::Arc;

use crate::authority::agents::AgentRepository;
use crate::authority::callers::Client;
use crate::authority::credentials::{AgentAuthenticator, AuthenticatedAgent, PresentedCredential};
use crate::authority::directory::Directory;
use crate::authority::pseudonyms::Pseudonyms;
use crate::authority::sources::IdentitySources;
use crate::clock::Clock;
use crate::crypto::Signer;
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::limits::MAX_MAGNITUDE;
use crate::model::track_record::track_record_keys;
use crate::txn::{Transactions, Txn};
pub use escrows::{Escrow, SettlementResponse};
pub use passports::{PassportForm, WorkLog};
pub use sessions::SessionView;
pub use tiers::{TierRuling, TrackRecordView};

/// Keeps ATEP track records, and makes passports from them.
pub struct TrackRecordService {
    sources: Arc<IdentitySources>,
    atep_rules: Arc<crate::atep::AtepSettings>,
    passport_key: Arc<dyn Signer>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
    authenticator: Arc<AgentAuthenticator>,
}

impl TrackRecordService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        sources: Arc<IdentitySources>,
        atep_rules: Arc<crate::atep::AtepSettings>,
        passport_key: Arc<dyn Signer>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
        authenticator: Arc<AgentAuthenticator>,
    ) -> Arc<Self> {
        Arc::new(Self {
            sources,
            atep_rules,
            passport_key,
            clock,
            transactions,
            pseudonyms,
            directory,
            agents,
            authenticator,
        })
    }

    /// Runs `work` for the running agent that has shown `client` this credential. Knowing an id is
    /// never enough to read or to spoil a track record.
    async fn transact_for_agent<T: Send + 'static>(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
        work: impl Fn(&Self, &mut Txn<'_>, &AgentId) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let claimant: AuthenticatedAgent =
            self.authenticator.authenticate(client, credential).await?;
        if claimant.agent_id.as_str() == client.id {
            let hint = "the client is the agent, and an agent may not report its own work";
            return Err(Error::new(ErrorKind::Forbidden, hint));
        }
        let (principal, mut keys) = (claimant.principal.clone(), claimant.keys());
        keys.extend(track_record_keys(&claimant.agent_id));
        let (service, client) = (self.clone(), client.clone());
        let done = self.transactions.transact(&principal, keys, move |txn| {
            for live in claimant.load_agents(txn, &client)? {
                service.sources.entitlement(&live.agent)?;
            }
            if let Some(stale) = claimant.stale(txn)? {
                return Err(Error::identity(stale.refusal.reason));
            }
            claimant.use_up(txn, &client, None);
            work(&service, txn, &claimant.agent_id)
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
