//! The authority's OAuth services: issuing, introspecting and revoking tokens.

mod audiences;
mod client_assertion;
mod delegation;
mod exchange;
mod grants;
mod inspection;
mod introspection;
mod mapper;
mod revocation;
mod sender_constraints;

use std::sync::Arc;

use crate::authority::access_tokens::AccessTokenCodec;
use crate::authority::callers::Callers;
use crate::authority::directory::Directory;
use crate::authority::enrolment::EnrolmentService;
use crate::authority::origins::OriginHasher;
use crate::authority::privileges::PrivilegeEvaluator;
use crate::authority::sources::IdentitySources;
use crate::clock::Clock;
use crate::identity::IdentityVerifier;
use crate::trust::Policy;
use crate::txn::Transactions;
pub use grants::{ClientAssertion, TokenGrant, TokenRequest};
pub use inspection::TokenInspection;
pub use introspection::IntrospectionResponse;
pub use mapper::{MappedClaim, MapperRequest};

/// Verifies the credentials in a token request, and any delegation that it asks for.
pub struct GrantVerifier {
    issuer: Arc<str>,
    callers: Arc<Callers>,
    sources: Arc<IdentitySources>,
    verifier: Arc<IdentityVerifier>,
    clock: Clock,
    transactions: Arc<Transactions>,
    directory: Arc<Directory>,
    enrolment: Arc<EnrolmentService>,
    access_tokens: Arc<AccessTokenCodec>,
}

/// Issues access tokens.
pub struct TokenService {
    issuer: Arc<str>,
    policy: Arc<Policy>,
    callers: Arc<Callers>,
    sources: Arc<IdentitySources>,
    clock: Clock,
    transactions: Arc<Transactions>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    enrolment: Arc<EnrolmentService>,
    access_tokens: Arc<AccessTokenCodec>,
    origins: Arc<OriginHasher>,
    grants: Arc<GrantVerifier>,
}

/// Reports whether a token is active (RFC 7662).
pub struct IntrospectionService {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    verifier: Arc<IdentityVerifier>,
    clock: Clock,
    transactions: Arc<Transactions>,
    privileges: Arc<PrivilegeEvaluator>,
    enrolment: Arc<EnrolmentService>,
    access_tokens: Arc<AccessTokenCodec>,
    directory: Arc<Directory>,
}

/// Revokes individual tokens (RFC 7009).
pub struct RevocationService {
    callers: Arc<Callers>,
    verifier: Arc<IdentityVerifier>,
    transactions: Arc<Transactions>,
    directory: Arc<Directory>,
    access_tokens: Arc<AccessTokenCodec>,
}

/// Builds the `attp` claim for another issuer to put in its own token.
pub struct MapperService {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    verifier: Arc<IdentityVerifier>,
    clock: Clock,
    transactions: Arc<Transactions>,
    privileges: Arc<PrivilegeEvaluator>,
    enrolment: Arc<EnrolmentService>,
}

/// Dry-runs a token exchange and reports the result of each check.
pub struct TokenInspector {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    verifier: Arc<IdentityVerifier>,
    clock: Clock,
    transactions: Arc<Transactions>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    enrolment: Arc<EnrolmentService>,
    access_tokens: Arc<AccessTokenCodec>,
}

impl GrantVerifier {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        issuer: Arc<str>,
        callers: Arc<Callers>,
        sources: Arc<IdentitySources>,
        verifier: Arc<IdentityVerifier>,
        clock: Clock,
        transactions: Arc<Transactions>,
        directory: Arc<Directory>,
        enrolment: Arc<EnrolmentService>,
        access_tokens: Arc<AccessTokenCodec>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            callers,
            sources,
            verifier,
            clock,
            transactions,
            directory,
            enrolment,
            access_tokens,
        })
    }
}

impl TokenService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        issuer: Arc<str>,
        policy: Arc<Policy>,
        callers: Arc<Callers>,
        sources: Arc<IdentitySources>,
        clock: Clock,
        transactions: Arc<Transactions>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        enrolment: Arc<EnrolmentService>,
        access_tokens: Arc<AccessTokenCodec>,
        origins: Arc<OriginHasher>,
        grants: Arc<GrantVerifier>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            policy,
            callers,
            sources,
            clock,
            transactions,
            privileges,
            directory,
            enrolment,
            access_tokens,
            origins,
            grants,
        })
    }
}

impl IntrospectionService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        verifier: Arc<IdentityVerifier>,
        clock: Clock,
        transactions: Arc<Transactions>,
        privileges: Arc<PrivilegeEvaluator>,
        enrolment: Arc<EnrolmentService>,
        access_tokens: Arc<AccessTokenCodec>,
        directory: Arc<Directory>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            verifier,
            clock,
            transactions,
            privileges,
            enrolment,
            access_tokens,
            directory,
        })
    }
}

impl RevocationService {
    pub fn new(
        callers: Arc<Callers>,
        verifier: Arc<IdentityVerifier>,
        transactions: Arc<Transactions>,
        directory: Arc<Directory>,
        access_tokens: Arc<AccessTokenCodec>,
    ) -> Arc<Self> {
        Arc::new(Self {
            callers,
            verifier,
            transactions,
            directory,
            access_tokens,
        })
    }
}

impl MapperService {
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        verifier: Arc<IdentityVerifier>,
        clock: Clock,
        transactions: Arc<Transactions>,
        privileges: Arc<PrivilegeEvaluator>,
        enrolment: Arc<EnrolmentService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            verifier,
            clock,
            transactions,
            privileges,
            enrolment,
        })
    }
}

impl TokenInspector {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        verifier: Arc<IdentityVerifier>,
        clock: Clock,
        transactions: Arc<Transactions>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        enrolment: Arc<EnrolmentService>,
        access_tokens: Arc<AccessTokenCodec>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            verifier,
            clock,
            transactions,
            privileges,
            directory,
            enrolment,
            access_tokens,
        })
    }
}
