//! Builds each service from its settings and the services below it.

use std::sync::Arc;

use super::access_tokens::AccessTokenCodec;
use super::actions::{ActionService, GateScreening, OutcomeService};
use super::agents::AgentRepository;
use super::archive::ArchiveService;
use super::audit_log::AuditLogService;
use super::callers::ManagerAuthenticator;
use super::challenges::ChallengeService;
use super::credentials::{AgentAuthenticator, CredentialService};
use super::directory::Directory;
use super::enrolment::EnrolmentService;
use super::events::EventService;
use super::health::HealthService;
use super::logins::LoginService;
use super::origins::OriginHasher;
use super::principals::PrincipalRepository;
use super::privileges::PrivilegeEvaluator;
use super::pseudonyms::Pseudonyms;
use super::public_trust::PublicTrustService;
use super::registry::{PrincipalService, RegistryService};
use super::reports::ReportService;
use super::reviews::ReviewService;
use super::signing_keys::SigningKeyService;
use super::sources::IdentitySources;
use super::stops::{FreezeService, StopService};
use super::tokens::{
    GrantVerifier, IntrospectionService, MapperService, RevocationService, TokenInspector,
    TokenService,
};
use super::track_records::TrackRecordService;
use super::upkeep::Upkeep;
use super::{Authority, AuthoritySettings};
use crate::clock::Clock;
use crate::crypto::{KeyVault, Signer};
use crate::identity::IdentityVerifier;
use crate::store::Store;
use crate::txn::Transactions;

impl Authority {
    pub fn new(
        settings: AuthoritySettings,
        verifier: IdentityVerifier,
        vault: KeyVault,
        passport_key: Arc<dyn Signer>,
        store: Arc<dyn Store>,
        clock: Clock,
    ) -> Arc<Self> {
        let issuer: Arc<str> = settings.issuer.into();
        let policy = Arc::new(settings.policy);
        let callers = Arc::new(settings.callers);
        let gates = Arc::new(settings.gates);
        let atep_rules = Arc::new(settings.atep);
        let console = Arc::new(settings.console);
        let verifier = Arc::new(verifier);
        let (receivers, shares_store) = (settings.receivers, settings.shares_store);

        let transactions = Transactions::new(store, clock.clone());
        transactions.subscribe(receivers.iter().map(|it| it.subscription.clone()).collect());
        let directory = Directory::new(transactions.clone(), shares_store);
        let sources = IdentitySources::new(settings.sources);
        let pseudonyms = Pseudonyms::new(settings.pseudonyms);
        let managers = ManagerAuthenticator::new(callers.clone(), transactions.clone());
        let privileges = PrivilegeEvaluator::new(policy.clone(), sources.clone());
        let principal_records = PrincipalRepository::new(sources.clone(), transactions.clone());
        let agents = AgentRepository::new(
            policy.clone(),
            sources.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            directory.clone(),
        );
        let enrolment = EnrolmentService::new(
            policy.clone(),
            sources.clone(),
            transactions.clone(),
            directory.clone(),
            principal_records.clone(),
            agents.clone(),
        );
        let signing_keys = SigningKeyService::new(
            policy.clone(),
            settings.keys,
            shares_store,
            clock.clone(),
            transactions.clone(),
            vault,
        );
        let access_tokens = AccessTokenCodec::new(
            issuer.clone(),
            callers.clone(),
            clock.clone(),
            pseudonyms.clone(),
            signing_keys.clone(),
        );
        let origins = OriginHasher::new(transactions.clone());
        let authenticator = AgentAuthenticator::new(
            policy.clone(),
            verifier.clone(),
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            privileges.clone(),
            directory.clone(),
            enrolment.clone(),
            access_tokens.clone(),
        );
        let credentials = CredentialService::new(
            transactions.clone(),
            pseudonyms.clone(),
            privileges.clone(),
            access_tokens.clone(),
            authenticator.clone(),
        );
        let archive = ArchiveService::new(
            policy.clone(),
            settings.archive,
            clock.clone(),
            transactions.clone(),
            principal_records.clone(),
        );
        let audit_log = AuditLogService::new(
            clock.clone(),
            transactions.clone(),
            principal_records.clone(),
            signing_keys.clone(),
            archive.clone(),
        );
        let stops = StopService::new(principal_records.clone(), agents.clone(), clock.clone());
        let freeze = FreezeService::new(clock.clone(), transactions.clone());
        let grants = GrantVerifier::new(
            issuer.clone(),
            callers.clone(),
            sources.clone(),
            verifier.clone(),
            clock.clone(),
            transactions.clone(),
            directory.clone(),
            enrolment.clone(),
            access_tokens.clone(),
        );
        let tokens = TokenService::new(
            issuer.clone(),
            policy.clone(),
            callers.clone(),
            sources.clone(),
            clock.clone(),
            transactions.clone(),
            privileges.clone(),
            directory.clone(),
            enrolment.clone(),
            access_tokens.clone(),
            origins.clone(),
            grants.clone(),
        );
        let introspection = IntrospectionService::new(
            policy.clone(),
            sources.clone(),
            verifier.clone(),
            clock.clone(),
            transactions.clone(),
            privileges.clone(),
            enrolment.clone(),
            access_tokens.clone(),
            directory.clone(),
        );
        let revocation = RevocationService::new(
            callers.clone(),
            verifier.clone(),
            transactions.clone(),
            directory.clone(),
            access_tokens.clone(),
        );
        let mapper = MapperService::new(
            policy.clone(),
            sources.clone(),
            verifier.clone(),
            clock.clone(),
            transactions.clone(),
            privileges.clone(),
            enrolment.clone(),
        );
        let inspector = TokenInspector::new(
            policy.clone(),
            sources.clone(),
            verifier.clone(),
            clock.clone(),
            transactions.clone(),
            privileges.clone(),
            directory.clone(),
            enrolment.clone(),
            access_tokens.clone(),
        );
        let track_records = TrackRecordService::new(
            sources.clone(),
            atep_rules.clone(),
            passport_key,
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            directory.clone(),
            agents.clone(),
            authenticator.clone(),
        );
        let principals = PrincipalService::new(
            sources.clone(),
            transactions.clone(),
            principal_records.clone(),
        );
        let registry = RegistryService::new(
            issuer.clone(),
            policy.clone(),
            callers.clone(),
            sources.clone(),
            settings.registry,
            clock.clone(),
            transactions.clone(),
            privileges.clone(),
            directory.clone(),
            agents.clone(),
            signing_keys.clone(),
            atep_rules.clone(),
            principal_records.clone(),
        );
        let challenges = ChallengeService::new(
            policy.clone(),
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            privileges.clone(),
            directory.clone(),
            agents.clone(),
        );
        let public_trust = PublicTrustService::new(
            issuer.clone(),
            policy.clone(),
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            privileges.clone(),
            directory.clone(),
            signing_keys.clone(),
        );
        let logins = LoginService::new(
            console.clone(),
            clock.clone(),
            transactions.clone(),
            managers.clone(),
        );
        let screening = GateScreening::new(
            policy.clone(),
            gates.clone(),
            transactions.clone(),
            track_records.clone(),
        );
        let actions = ActionService::new(
            policy.clone(),
            sources.clone(),
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            privileges.clone(),
            directory.clone(),
            agents.clone(),
            signing_keys.clone(),
            authenticator.clone(),
            screening.clone(),
        );
        let outcomes = OutcomeService::new(
            policy.clone(),
            clock.clone(),
            transactions.clone(),
            pseudonyms.clone(),
            directory.clone(),
            agents.clone(),
            signing_keys.clone(),
            authenticator.clone(),
            audit_log.clone(),
        );
        let reviews = ReviewService::new(
            policy.clone(),
            clock.clone(),
            transactions.clone(),
            agents.clone(),
            audit_log.clone(),
        );
        let reports = ReportService::new(
            policy.clone(),
            sources.clone(),
            clock.clone(),
            transactions.clone(),
            directory.clone(),
            agents.clone(),
            audit_log.clone(),
            registry.clone(),
        );
        let events = EventService::new(
            issuer.clone(),
            receivers.clone(),
            shares_store,
            clock.clone(),
            transactions.clone(),
            signing_keys.clone(),
            freeze.clone(),
        );
        let health = HealthService::new(
            transactions.clone(),
            signing_keys.clone(),
            freeze.clone(),
            reports.clone(),
        );
        let upkeep = Upkeep::new(
            verifier.clone(),
            audit_log.clone(),
            freeze.clone(),
            reviews.clone(),
            reports.clone(),
        );

        Arc::new(Self {
            issuer,
            policy,
            callers,
            gates,
            console,
            receivers,
            clock,
            actions,
            archive,
            audit_log,
            challenges,
            credentials,
            events,
            freeze,
            health,
            inspector,
            introspection,
            logins,
            managers,
            mapper,
            outcomes,
            principals,
            public_trust,
            registry,
            reports,
            reviews,
            revocation,
            signing_keys,
            stops,
            tokens,
            track_records,
            upkeep,
            #[cfg(test)]
            access_tokens,
            #[cfg(test)]
            directory,
            #[cfg(test)]
            origins,
            #[cfg(test)]
            transactions,
        })
    }
}
