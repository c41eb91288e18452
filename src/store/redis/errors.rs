//! Maps Redis errors to [`StoreError`], by their kind or error code.

use std::fmt::Display;

use redis::{ErrorKind, RedisError, ServerErrorKind};

use super::options::RedisAddress;
use crate::store::StoreError;

/// An error that an operator must fix becomes `Unusable`, and any other `Unavailable`.
pub fn to_store_error(address: &RedisAddress, error: &RedisError) -> StoreError {
    let cause = match (error.kind(), error.code()) {
        (ErrorKind::AuthenticationFailed, _) => "refused the user name or password".into(),
        (ErrorKind::InvalidClientConfig, _) => format!("cannot be dialled: {error}"),
        (_, Some("NOAUTH")) => "wants a password, and none is set".into(),
        (_, Some("NOPERM")) => format!("has an ACL that is too narrow: {error}"),
        (_, Some("OOM")) => "has reached its maxmemory and takes no writes; give it more".into(),
        (_, Some("MISCONF")) => format!("cannot write to its disk: {error}"),
        _ => return unavailable(address, error),
    };
    unusable(address, cause)
}

pub fn unavailable(address: &RedisAddress, cause: impl Display) -> StoreError {
    StoreError::Unavailable(format!("Redis at {address}: {cause}"))
}

pub fn timed_out(address: &RedisAddress) -> StoreError {
    unavailable(address, "no answer in time")
}

/// `predicate` completes the sentence "Redis at ADDRESS …".
pub fn unusable(address: &RedisAddress, predicate: impl Display) -> StoreError {
    StoreError::Unusable(format!("Redis at {address} {predicate}"))
}

/// Whether a retry needs a new connection. `NOSCRIPT` follows a restart or `SCRIPT FLUSH`, and a
/// new connection loads the script. `READONLY` comes from a demoted primary. `CLUSTERDOWN` may come
/// from a primary that is cut off from the node that replaced it.
pub fn needs_reconnect(error: &RedisError) -> bool {
    use ServerErrorKind::{ClusterDown, NoScript, ReadOnly};
    is_connection_broken(error)
        || matches!(
            error.kind(),
            ErrorKind::Server(ClusterDown | NoScript | ReadOnly)
        )
}

pub fn is_connection_broken(error: &RedisError) -> bool {
    error.is_io_error() || error.is_unrecoverable_error()
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        Self::Unavailable(format!("Redis: {error}"))
    }
}
