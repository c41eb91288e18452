//! The use cases. Each goes the same way: identify, load, decide, commit, answer.

mod actions;
mod agent_keys;
mod archive;
mod audiences;
mod audit;
mod callers;
mod challenges;
mod clearances;
mod delegates;
mod delegation;
mod deletion;
mod directory;
mod enrol;
mod error;
pub mod events;
mod exchange;
pub mod fleet;
mod freeze;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod grants;
mod inspect;
mod introspect;
mod invisible;
pub mod keys;
mod ledger;
mod live;
mod logins;
mod mapper;
mod possession;
mod pseudonyms;
mod public_trust;
mod records;
pub mod registry;
mod released_id;
mod reviews;
mod revoke;
mod sources;
mod stops;
#[cfg(test)]
mod tests;
mod token;
pub mod track_records;
mod vitals;
mod worth;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

pub use crate::audit::SYSTEM_CHAIN;
use crate::clock::{Clock, Time};
use crate::crypto::{Signer, Vault};
pub use crate::identity::LoginAttempt;
use crate::identity::Verifier;
use crate::store::Store;
use crate::trust::Policy;
pub use actions::{
    Action, ActionRequest, ActionState, Answer, Cancellation, Cancelled, ClientAttempt, Credential,
    CredentialCheck, Dpop, Possession, Reported, SignedRequest, Status, principal_of_decision,
};
pub use archive::{ArchiveFolder, ArchiveRequest, Moved};
#[cfg(any(test, fuzzing))]
pub use callers::principal_of_api_key;
pub use callers::{Callers, Client, Manager};
pub use challenges::{Challenge, ChallengeResponse, Verification};
pub use clearances::{Clearance, ClearancePage, ListEntry};
pub use delegates::{DelegatePrincipal, DelegateRule};
use directory::Directory;
pub use error::{Error, Kind};
pub use freeze::FreezeStatus;
pub use grants::{Assertion, Grant, TokenRequest};
pub use inspect::Inspection;
pub use introspect::Introspection;
use ledger::Ledger;
pub use logins::{ConsoleSettings, Proof};
pub use mapper::{MappedClaim, Vouched};
pub use pseudonyms::Pseudonyms;
pub use public_trust::{Asker, Dialect, PublicTrust};
pub use records::{Stop, StopKind, check_principal_id};
pub use reviews::{Queue, ReviewPage, ReviewQuery, ReviewView};
pub use sources::{Source, check_scopes};
pub use stops::StopStatus;
pub use token::PROTOCOL_VERSION;
use token::TokenCache;
pub use vitals::{COUNTS, Vitals};

/// Often enough for a checkpoint to follow every entry within a minute.
const UPKEEP_EVERY: Duration = Duration::from_secs(20);
/// The part of that over which the checkpoints are spread.
const SEAL_GENTLY_FOR: Duration = Duration::from_secs(10);

/// How the names of the records begin that must agree across partitions, apart from claims.
pub const SPANNING_RECORDS: &[&str] = &["freeze:", "freeze-control:", "directory-change:"];

/// What the operator decided.
pub struct Settings {
    /// Our public URL, and the `iss` of all we sign.
    pub issuer: String,
    pub policy: Policy,
    pub sources: Vec<Source>,
    pub callers: Callers,
    pub registry: registry::RegistrySettings,
    /// Present whenever a client is pseudonymous.
    pub pseudonyms: Option<Pseudonyms>,
    pub gates: crate::gates::Chain,
    pub atep: crate::atep::Rules,
    pub console: ConsoleSettings,
    pub keys: keys::KeySettings,
    pub receivers: Arc<[events::Receiver]>,
    /// Whether other replicas may use the store too.
    pub shares_store: bool,
    pub archive: ArchiveFolder,
}

pub struct Authority {
    settings: Settings,
    verifier: Verifier,
    keys: keys::Keys,
    /// Ed25519, for ATEP passports.
    passport_key: Arc<dyn Signer>,
    clock: Clock,
    ledger: Arc<Ledger>,
    directory: Directory,
    tokens: TokenCache,
    origin_key: fleet::OriginKey,
}

impl Authority {
    pub fn new(
        settings: Settings,
        verifier: Verifier,
        vault: Vault,
        passport_key: Arc<dyn Signer>,
        store: Arc<dyn Store>,
        clock: Clock,
    ) -> Arc<Self> {
        let ledger = Ledger::new(store, clock.clone());
        let receivers = settings.receivers.iter();
        ledger.subscribe(receivers.map(|it| it.subscription.clone()).collect());
        Arc::new(Self {
            directory: Directory::new(ledger.clone(), settings.shares_store),
            settings,
            verifier,
            keys: keys::Keys::new(vault),
            passport_key,
            clock,
            ledger,
            tokens: TokenCache::default(),
            origin_key: fleet::OriginKey::default(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Whether there is a key to sign with, and the store answers and holds our data.
    pub async fn ready(&self) -> Result<(), Error> {
        self.confirm_keys().await?;
        self.signer()?;
        self.check_store().await
    }

    async fn check_store(&self) -> Result<(), Error> {
        self.ledger.check_writable(None).await?;
        self.ledger
            .read(crate::audit::SYSTEM_CHAIN, Vec::new())
            .await
            .map(drop)
    }

    /// The work that no request drives. It never ends, and every replica may run it.
    pub async fn run_upkeep(self: Arc<Self>) {
        self.verifier.start();
        let mut rounds = fleet::Rounds::default();
        // After a start, checkpoints may be overdue.
        let mut gently_for = Duration::ZERO;
        loop {
            let freeze = self.finish_freeze().await.map(drop);
            let reviews = self.expire_reviews().await;
            let began = Instant::now();
            let sealed = self.seal_chains(began + gently_for).await;
            let paused = began.elapsed().min(gently_for);
            gently_for = SEAL_GENTLY_FOR;
            for error in [freeze, reviews, sealed]
                .into_iter()
                .filter_map(Result::err)
            {
                tracing::warn!(%error, "upkeep failed and will be tried again");
            }
            if let Err(error) = self.make_rounds(&mut rounds).await {
                tracing::warn!(%error, "the round of the fleet failed and will go on later");
            }
            tokio::time::sleep(UPKEEP_EVERY - paused).await;
        }
    }
}
