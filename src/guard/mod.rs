//! Enforces an authority's decisions inside your own service.
//!
//! A [`Guard`] is your service's connection to an authority. Its [`layer`](Guard::layer) wraps any
//! tower service, including axum and tonic, and passes a request on only if it is authenticated as
//! coming from an agent that has not been stopped. The handler receives that [`Agent`], calls
//! [`authorize`](Agent::authorize) with an [`Action`], and reports the outcome on the [`Permit`].
//!
//! The guard fails closed: every failure, including an unreachable authority, is a [`Refusal`].
//!
//! On the client side, an agent that has a key signs its requests with a [`RequestSigner`].
//!
//! ```no_run
#![doc = include_str!("../../examples/resource_server.rs")]
//! ```
//!
//! With `default-features = false`, the crate builds only this module. It needs a Tokio runtime
//! with timers and I/O enabled.
//!
//! An offline guard checks tokens with jsonwebtoken 12, through your program's `CryptoProvider`. If
//! your program has none when the first token arrives, the guard installs one that only verifies
//! ES256.

#![warn(missing_docs)]

mod action;
mod agent;
mod attempt;
mod builder;
pub(crate) mod caller;
pub(crate) mod client;
pub(crate) mod credential;
mod decision;
pub(crate) mod execution;
mod jwt_provider;
mod layer;
mod message_signature;
mod offline;
mod outage;
pub(crate) mod refusal;
mod reports;
mod signer;
pub(crate) mod transport;

use std::fmt;
use std::sync::Arc;

use crate::clock::Clock;
use crate::crypto;
pub(crate) use action::AuditPosition;
pub use action::{Action, Permit, Receipt};
pub use agent::Agent;
pub use builder::Builder;
pub use layer::{GuardLayer, GuardService};
pub use refusal::Refusal;
pub use signer::RequestSigner;

/// A resource server's connection to an authority. Cloning is cheap.
#[derive(Clone)]
#[non_exhaustive]
pub struct Guard(pub(crate) Arc<GuardInner>);

pub(crate) struct GuardInner {
    pub client: client::AuthorityClient,
    pub audience: String,
    /// Has no trailing slash.
    pub public_url: String,
    pub body_limit: usize,
    clock: Clock,
    offline: Option<offline::OfflineVerifier>,
    outage: Option<outage::OutageCache>,
    pub reports: reports::ReportQueue,
}

/// The client certificate that the caller authenticated with in the TLS handshake.
///
/// If your service terminates TLS, insert one into each request's extensions before the guard's
/// layer runs. Without it, certificate-bound tokens (RFC 8705) are refused.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientCertificate {
    pub(crate) thumbprint: String,
}

/// An invalid setting or key, or a failure to report an action's outcome.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
#[non_exhaustive]
pub struct Error(String);

impl Guard {
    /// Returns a builder for a guard. `authority` is the authority's URL, and `audience` is the
    /// `aud` value that identifies your service in tokens.
    pub fn builder(authority: impl Into<String>, audience: impl Into<String>) -> Builder {
        Builder::new(authority.into(), audience.into())
    }

    /// Returns a layer that accepts any authenticated agent that has not been stopped. Restrict it
    /// with [`GuardLayer::min_level`] and [`GuardLayer::scope`].
    pub fn layer(&self) -> GuardLayer {
        GuardLayer::new(self.clone())
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("audience", &self.0.audience)
            .finish_non_exhaustive()
    }
}

impl ClientCertificate {
    /// Takes the DER encoding of the leaf certificate.
    pub fn from_der(der: &[u8]) -> Self {
        Self {
            thumbprint: crypto::base64url(crypto::sha256(der)),
        }
    }
}

/// A random 128-bit id or nonce, in hex.
fn random_id() -> String {
    hex::encode(crypto::random::<16>())
}
