//! ATEP track records: the work that clients report, the passports built from it, and escrows.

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
pub use escrows::{EscrowResponse, SettlementResponse};
pub use passports::{PassportFormat, WorkLogPage};
pub use sessions::SessionView;
pub use tiers::{TierDecision, TrackRecordView};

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

    /// Authenticates the agent that presented `credential` to `client`, checks that it is not
    /// stopped, and runs `work` in a transaction. Knowing an agent's id is never enough to read or
    /// to damage its track record.
    async fn transact_for_agent<T: Send + 'static>(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
        work: impl Fn(&Self, &mut Txn<'_>, &AgentId) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let authenticated: AuthenticatedAgent =
            self.authenticator.authenticate(client, credential).await?;
        if authenticated.agent_id.as_str() == client.id {
            let hint = "the client is the agent, and an agent may not report its own work";
            return Err(Error::new(ErrorKind::Forbidden, hint));
        }
        let (principal, mut keys) = (authenticated.principal.clone(), authenticated.store_keys());
        keys.extend(track_record_keys(&authenticated.agent_id));
        let (service, client) = (self.clone(), client.clone());
        let result = self.transactions.transact(&principal, keys, move |txn| {
            for state in authenticated.load_agents(txn, &client)? {
                service.sources.entitlement(&state.agent)?;
            }
            if let Some(rejection) = authenticated.nonce_rejection(txn)? {
                return Err(Error::invalid_identity(rejection.refusal.reason));
            }
            authenticated.consume_nonce(txn, &client, None);
            work(&service, txn, &authenticated.agent_id)
        });
        result.await
    }
}

/// Rejects an amount that a JSON number cannot hold exactly. `field` names it in the error.
fn check_cents(field: &str, cents: u64) -> Result<(), Error> {
    if cents > MAX_MAGNITUDE {
        return Err(Error::invalid(format!(
            "{field}: above the limit of 2^53-1"
        )));
    }
    Ok(())
}
