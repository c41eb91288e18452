//! The registry: managing principals and agents, with their keys, passports and attestations.

mod agent_view;
mod attestation;
mod deletion;
mod keys;
mod levels;
mod passport;
mod principals;
mod registration;
mod release;

use std::sync::Arc;

use crate::authority::agents::AgentRepository;
use crate::authority::callers::Callers;
use crate::authority::directory::Directory;
use crate::authority::principals::PrincipalRepository;
use crate::authority::privileges::PrivilegeEvaluator;
use crate::authority::signing_keys::SigningKeyService;
use crate::authority::sources::IdentitySources;
use crate::clock::Clock;
use crate::error::Error;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use agent_view::AgentView;
pub use attestation::{AttestationRequest, Attestor};
pub use keys::KeyChange;
pub use principals::{ApiKey, NewPrincipal, PrincipalChange, PrincipalView};
pub use registration::{NewAgent, RegistrationResponse};
pub use release::{ReleaseRequest, ReleaseResponse};

/// The `source` of an agent that was registered through the API, not enrolled by a credential.
const REGISTRY_SOURCE: &str = "registry";

/// Operator settings that restrict what principals may register.
#[derive(Default)]
pub struct RegistrySettings {
    pub attestors: Vec<Attestor>,
    /// A `jwksUri` given by a principal must be under one of these URLs.
    pub key_set_prefixes: Vec<url::Url>,
}

/// Creates and changes principals and their API keys.
pub struct PrincipalService {
    sources: Arc<IdentitySources>,
    transactions: Arc<Transactions>,
    principal_records: Arc<PrincipalRepository>,
}

/// Registers, shows, changes and deletes agents.
pub struct RegistryService {
    issuer: Arc<str>,
    policy: Arc<Policy>,
    callers: Arc<Callers>,
    sources: Arc<IdentitySources>,
    settings: RegistrySettings,
    clock: Clock,
    transactions: Arc<Transactions>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
    signing_keys: Arc<SigningKeyService>,
    atep_rules: Arc<crate::atep::AtepSettings>,
    principal_records: Arc<PrincipalRepository>,
}

impl RegistryService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        issuer: Arc<str>,
        policy: Arc<Policy>,
        callers: Arc<Callers>,
        sources: Arc<IdentitySources>,
        settings: RegistrySettings,
        clock: Clock,
        transactions: Arc<Transactions>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
        signing_keys: Arc<SigningKeyService>,
        atep_rules: Arc<crate::atep::AtepSettings>,
        principal_records: Arc<PrincipalRepository>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            policy,
            callers,
            sources,
            settings,
            clock,
            transactions,
            privileges,
            directory,
            agents,
            signing_keys,
            atep_rules,
            principal_records,
        })
    }
}

impl PrincipalService {
    pub fn new(
        sources: Arc<IdentitySources>,
        transactions: Arc<Transactions>,
        principal_records: Arc<PrincipalRepository>,
    ) -> Arc<Self> {
        Arc::new(Self {
            sources,
            transactions,
            principal_records,
        })
    }
}

/// Validates an ISO 3166-1 alpha-2 code, and returns it in upper case.
fn parse_jurisdiction(input: &str) -> Result<String, Error> {
    match input.parse::<crate::gates::Country>() {
        Ok(_) => Ok(input.trim().to_ascii_uppercase()),
        Err(problem) => Err(Error::invalid(format!("jurisdiction: {problem}"))),
    }
}
