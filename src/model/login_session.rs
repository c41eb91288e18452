//! A console session.

use serde::{Deserialize, Serialize};

use super::manager::Manager;
use crate::clock::Time;
use crate::crypto::{self, Sha256};
use crate::txn::Key;

#[derive(Serialize, Deserialize)]
pub struct LoginSession {
    pub who: Manager,
    pub until: Time,
    /// The hash of the token or key, or of the OIDC settings. The session ends when that changes.
    #[serde(with = "hex")]
    pub basis: Sha256,
}

/// The store holds only a hash of the secret.
pub fn session_location(secret: &str) -> (String, Key<LoginSession>) {
    let hash = crypto::base64url(crypto::sha256(secret));
    (format!("\nsession {hash}"), Key::new("session", &hash))
}
