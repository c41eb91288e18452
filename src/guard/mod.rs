//! Enforces trust inside your own service.
//!
//! A [`Guard`] is your service's connection to an authority. Its [`layer`](Guard::layer) goes in
//! front of any tower service, axum and tonic among them, and lets a request through only if a
//! running agent has proved that it sent it. The handler then gets that [`Agent`], asks it to
//! [`authorize`](Agent::authorize) an [`Action`], and tells the [`Permit`] how the action ended.
//!
//! Whatever goes wrong, the authority being away included, is a [`Refusal`]: the guard fails closed.
//! On the other side, an agent with a key signs its requests with a [`RequestSigner`].
//!
//! ```no_run
#![doc = include_str!("../../examples/resource_server.rs")]
//! ```
//!
//! With `default-features = false`, this module is all that the crate builds. It needs a Tokio
//! runtime with timers and I/O.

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
pub(crate) use action::Place;
pub use action::{Action, Permit, Receipt};
pub use agent::Agent;
pub use builder::Builder;
pub use layer::{GuardLayer, GuardService};
pub use refusal::Refusal;
pub use signer::RequestSigner;

/// A resource server's connection to an authority. Cloning is cheap.
#[derive(Clone)]
#[non_exhaustive]
pub struct Guard(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub client: client::Client,
    pub audience: String,
    /// With no slash at the end.
    pub public_url: String,
    pub body_limit: usize,
    clock: Clock,
    offline: Option<offline::Keys>,
    outage: Option<outage::Memory>,
    pub reports: reports::Reports,
}

/// The certificate whose key the caller proved in the TLS handshake.
///
/// If your service ends TLS, put one into each request's extensions ahead of the layer. Without
/// it, tokens that are bound to a certificate (RFC 8705) are refused.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientCertificate {
    pub(crate) thumbprint: String,
}

/// A setting or key that cannot be used, or an outcome that could not be reported.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
#[non_exhaustive]
pub struct Error(String);

impl Guard {
    /// Starts on a guard for the service that tokens name as `audience`, under the authority at
    /// the URL `authority`.
    pub fn builder(authority: impl Into<String>, audience: impl Into<String>) -> Builder {
        Builder::new(authority.into(), audience.into())
    }

    /// A layer that admits any running agent. Narrow it with [`GuardLayer::min_level`] and
    /// [`GuardLayer::scope`].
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
    /// From the leaf certificate in DER.
    pub fn from_der(der: &[u8]) -> Self {
        Self {
            thumbprint: crypto::base64url(crypto::sha256(der)),
        }
    }
}

/// An id or a nonce that nobody has used.
fn fresh_id() -> String {
    hex::encode(crypto::random::<16>())
}
