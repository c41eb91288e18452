//! Authenticating an agent by the token or signature that it presented to a client.

mod authenticated_agent;
mod authentication;
mod signed_request;
mod verification;

use std::sync::Arc;

use serde::Deserialize;

use crate::authority::access_tokens::AccessTokenCodec;
use crate::authority::directory::Directory;
use crate::authority::enrolment::EnrolmentService;
use crate::authority::privileges::PrivilegeEvaluator;
use crate::authority::pseudonyms::Pseudonyms;
use crate::clock::Clock;
use crate::identity::IdentityVerifier;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use authenticated_agent::AuthenticatedAgent;
pub use signed_request::SignedRequest;
pub use verification::CredentialCheck;

/// The credential that an agent presented to a client, as the client relays it.
pub enum PresentedCredential {
    Token(String, ProofOfPossession),
    Signed(SignedRequest),
    /// The client only asks what the decision would be. Nothing is stored, and no proof of
    /// possession is needed.
    DryRun {
        agent_id: String,
        token: Option<String>,
    },
}

/// The client's evidence that the agent holds the key that its token may be bound to.
pub struct ProofOfPossession {
    /// The audience that the token must name. `None` accepts any audience of the client.
    pub audience: Option<String>,
    pub certificate_thumbprint: Option<String>,
    pub dpop: Option<Dpop>,
    /// The `jkt` of a proof that was already accepted for the same request, in place of `dpop`.
    pub dpop_thumbprint: Option<String>,
}

/// The agent's `DPoP` header, with the method and URL of the request that carried it to the client.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Dpop {
    pub proof: String,
    pub method: String,
    pub url: String,
}

/// Verifies the credential that an agent presented to a client.
pub struct AgentAuthenticator {
    policy: Arc<Policy>,
    verifier: Arc<IdentityVerifier>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    enrolment: Arc<EnrolmentService>,
    access_tokens: Arc<AccessTokenCodec>,
}

/// Checks a credential without deciding an action.
pub struct CredentialService {
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    privileges: Arc<PrivilegeEvaluator>,
    access_tokens: Arc<AccessTokenCodec>,
    authenticator: Arc<AgentAuthenticator>,
}

impl AgentAuthenticator {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        verifier: Arc<IdentityVerifier>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        enrolment: Arc<EnrolmentService>,
        access_tokens: Arc<AccessTokenCodec>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            verifier,
            clock,
            transactions,
            pseudonyms,
            privileges,
            directory,
            enrolment,
            access_tokens,
        })
    }
}

impl CredentialService {
    pub fn new(
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        privileges: Arc<PrivilegeEvaluator>,
        access_tokens: Arc<AccessTokenCodec>,
        authenticator: Arc<AgentAuthenticator>,
    ) -> Arc<Self> {
        Arc::new(Self {
            transactions,
            pseudonyms,
            privileges,
            access_tokens,
            authenticator,
        })
    }
}
