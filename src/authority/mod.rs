//! The use cases, as one service for each job.
//!
//! A service holds only the settings and the other services that it uses, and there is no cycle
//! among them. `wiring.rs` builds them, lowest first. Each use case takes the same steps: identify
//! the caller, load records, decide, commit, and answer.

mod access_tokens;
pub mod actions;
mod agents;
pub mod archive;
pub mod audit_log;
pub mod callers;
pub mod challenges;
pub mod credentials;
mod directory;
mod enrolment;
pub mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod health;
pub mod logins;
mod origins;
pub mod paging;
mod principals;
pub mod privileges;
pub mod pseudonyms;
pub mod public_trust;
pub mod registry;
pub mod reports;
pub mod reviews;
mod settings;
pub mod signing_keys;
pub mod sources;
pub mod stops;
#[cfg(test)]
mod tests;
pub mod tokens;
pub mod track_records;
mod upkeep;
mod validation;
mod wiring;

use std::sync::Arc;

use crate::clock::{Clock, Time};
use crate::trust::Policy;
use actions::{ActionService, OutcomeService};
use archive::ArchiveService;
use audit_log::AuditLogService;
use callers::{Callers, ManagerAuthenticator};
use challenges::ChallengeService;
use credentials::CredentialService;
use events::{EventReceiver, EventService};
use health::HealthService;
use logins::{ConsoleSettings, LoginService};
use public_trust::PublicTrustService;
use registry::{PrincipalService, RegistryService};
use reports::ReportService;
use reviews::ReviewService;
pub use settings::AuthoritySettings;
use signing_keys::SigningKeyService;
use stops::{FreezeService, StopService};
use tokens::{
    IntrospectionService, MapperService, RevocationService, TokenInspector, TokenService,
};
use track_records::TrackRecordService;
use upkeep::Upkeep;

/// The services and settings that the API, the console and the commands use. It has no logic.
pub struct Authority {
    /// Our public URL, and the `iss` of all that we sign.
    pub issuer: Arc<str>,
    pub policy: Arc<Policy>,
    pub callers: Arc<Callers>,
    pub gates: Arc<crate::gates::GateChain>,
    pub console: Arc<ConsoleSettings>,
    pub receivers: Arc<[EventReceiver]>,
    clock: Clock,

    pub actions: Arc<ActionService>,
    pub archive: Arc<ArchiveService>,
    pub audit_log: Arc<AuditLogService>,
    pub challenges: Arc<ChallengeService>,
    pub credentials: Arc<CredentialService>,
    pub events: Arc<EventService>,
    pub freeze: Arc<FreezeService>,
    pub health: Arc<HealthService>,
    pub inspector: Arc<TokenInspector>,
    pub introspection: Arc<IntrospectionService>,
    pub logins: Arc<LoginService>,
    pub managers: Arc<ManagerAuthenticator>,
    pub mapper: Arc<MapperService>,
    pub outcomes: Arc<OutcomeService>,
    pub principals: Arc<PrincipalService>,
    pub public_trust: Arc<PublicTrustService>,
    pub registry: Arc<RegistryService>,
    pub reports: Arc<ReportService>,
    pub reviews: Arc<ReviewService>,
    pub revocation: Arc<RevocationService>,
    pub signing_keys: Arc<SigningKeyService>,
    pub stops: Arc<StopService>,
    pub tokens: Arc<TokenService>,
    pub track_records: Arc<TrackRecordService>,
    pub upkeep: Arc<Upkeep>,

    #[cfg(test)]
    access_tokens: Arc<access_tokens::AccessTokenCodec>,
    #[cfg(test)]
    directory: Arc<directory::Directory>,
    #[cfg(test)]
    origins: Arc<origins::OriginHasher>,
    #[cfg(test)]
    transactions: Arc<crate::txn::Transactions>,
}

impl Authority {
    pub fn now(&self) -> Time {
        self.clock.now()
    }
}
