//! Authorizing an agent's actions and recording their outcomes (attp-01 sections 6, 8, 9 and 11).
//!
//! To follow one payment, read these modules in order:
//!
//! 1. `decide` validates the request, authenticates the agent and runs the compliance gates.
//! 2. `transaction` applies the trust rules, and commits the decision together with its spend and
//!    its audit entry.
//! 3. `outcome` records the client's report of whether the payment succeeded.

mod cancel;
mod decide;
mod details;
mod envelope;
mod idempotency;
mod outcome;
mod record;
mod request;
mod response;
mod screening;
mod transaction;

use std::sync::Arc;

use crate::authority::agents::AgentRepository;
use crate::authority::audit_log::AuditLogService;
use crate::authority::credentials::AgentAuthenticator;
use crate::authority::directory::Directory;
use crate::authority::privileges::PrivilegeEvaluator;
use crate::authority::pseudonyms::Pseudonyms;
use crate::authority::signing_keys::SigningKeyService;
use crate::authority::sources::IdentitySources;
use crate::authority::track_records::TrackRecordService;
use crate::clock::Clock;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use cancel::{Cancellation, CancellationResult};
pub use idempotency::ClientAttempt;
pub use outcome::OutcomeResponse;
pub use request::{Action, ActionRequest};
pub use response::{ActionState, DecisionResponse};

/// Decides whether an action is allowed, denied or held for review.
pub struct ActionService {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
    signing_keys: Arc<SigningKeyService>,
    authenticator: Arc<AgentAuthenticator>,
    screening: Arc<GateScreening>,
}

/// Handles an action after its decision: status queries, outcome reports and cancellation.
pub struct OutcomeService {
    policy: Arc<Policy>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
    signing_keys: Arc<SigningKeyService>,
    authenticator: Arc<AgentAuthenticator>,
    audit_log: Arc<AuditLogService>,
}

/// Runs the compliance gates on an action.
pub struct GateScreening {
    policy: Arc<Policy>,
    gates: Arc<crate::gates::GateChain>,
    transactions: Arc<Transactions>,
    track_records: Arc<TrackRecordService>,
}

impl ActionService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
        signing_keys: Arc<SigningKeyService>,
        authenticator: Arc<AgentAuthenticator>,
        screening: Arc<GateScreening>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            clock,
            transactions,
            pseudonyms,
            privileges,
            directory,
            agents,
            signing_keys,
            authenticator,
            screening,
        })
    }
}

impl OutcomeService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
        signing_keys: Arc<SigningKeyService>,
        authenticator: Arc<AgentAuthenticator>,
        audit_log: Arc<AuditLogService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            clock,
            transactions,
            pseudonyms,
            directory,
            agents,
            signing_keys,
            authenticator,
            audit_log,
        })
    }
}

impl GateScreening {
    pub fn new(
        policy: Arc<Policy>,
        gates: Arc<crate::gates::GateChain>,
        transactions: Arc<Transactions>,
        track_records: Arc<TrackRecordService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            gates,
            transactions,
            track_records,
        })
    }
}
