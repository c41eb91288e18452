//! The stored record of a console login session.

use serde::{Deserialize, Serialize};

use super::manager::Manager;
use crate::clock::Time;
use crate::crypto::{self, Sha256};
use crate::txn::Key;

#[derive(Serialize, Deserialize)]
pub struct LoginSession {
    /// The operator or principal who logged in.
    pub who: Manager,
    /// When the session expires.
    pub until: Time,
    /// The hash of the token or API key used to log in, or of the OIDC settings. The session ends
    /// when that credential or those settings change.
    #[serde(with = "hex")]
    pub basis: Sha256,
}

/// The partition key and the record key of the session with this secret. The store holds only a
/// hash of the secret.
pub fn session_location(secret: &str) -> (String, Key<LoginSession>) {
    let hash = crypto::base64url(crypto::sha256(secret));
    (format!("\nsession {hash}"), Key::new("session", &hash))
}
