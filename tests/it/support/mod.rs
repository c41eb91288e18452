//! What the tests share: an authority in its own process, an issuer, Redis, and HTTP.

mod api;
mod crowd;
mod daemon;
mod issuer;
mod keys;
pub mod pki;
#[allow(dead_code, reason = "the library's tests use the rest")]
mod redis;
mod server;
mod spire;
mod workload;

use base64::Engine;
use serde_json::Value;

pub use self::redis::{Cluster, Redis, free_port};
pub use api::{Answer, As, EXCHANGE, JWT_TYPE};
pub use crowd::{Crowd, connect, post_head};
pub use daemon::{Daemon, eventually};
pub use issuer::Issuer;
pub use keys::{OwnKey, unique};
pub use server::{
    AUDIENCE, Attp, OTHER_AUDIENCE, Setup, Store, attp_command, attp_command_after, secret_of,
};
pub use spire::Spire;
pub use workload::{
    CLIENT_CREDENTIALS, DpopKey, SERVER_CA, bundled, exchange_form, server_certificate,
    sha256_base64url, tls_client,
};

/// Runs each `async fn name(store: Store)` on the embedded store and on a real Redis.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod on_embedded {
            $(#[tokio::test]
            async fn $test() {
                super::$test(crate::support::Store::Embedded).await;
            })*
        }
        mod on_redis {
            $(#[tokio::test]
            #[ignore = "needs redis-server"]
            async fn $test() {
                super::$test(crate::support::Store::Redis).await;
            })*
        }
    };
}

/// Seconds since the epoch.
pub fn now() -> i64 {
    jsonwebtoken::get_current_timestamp() as i64
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}

/// A JWT's claims, unverified.
pub fn claims(token: &str) -> Value {
    let payload = token.split('.').nth(1).unwrap();
    let bytes = base64::engine::general_purpose::URL_SAFE_NO_PAD
        .decode(payload)
        .unwrap();
    serde_json::from_slice(&bytes).unwrap()
}

/// An id as it goes into a path.
pub fn encoded(id: &str) -> String {
    percent_encoding::utf8_percent_encode(id, percent_encoding::NON_ALPHANUMERIC).to_string()
}

/// `base` with the members of `changes`; a null removes one.
pub fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}
