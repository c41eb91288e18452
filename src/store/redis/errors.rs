//! What Redis's errors mean to us.

use std::fmt::Display;

use redis::{ErrorKind, RedisError, ServerErrorKind};

use super::options::Address;
use crate::store::StoreError;

pub fn explain(address: &Address, error: &RedisError) -> StoreError {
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

pub fn unavailable(address: &Address, cause: impl Display) -> StoreError {
    StoreError::Unavailable(format!("Redis at {address}: {cause}"))
}

pub fn unusable(address: &Address, predicate: impl Display) -> StoreError {
    StoreError::Unusable(format!("Redis at {address} {predicate}"))
}

/// `NOSCRIPT` follows a restart or a flush, and a new link loads the script. `READONLY` comes from
/// a demoted primary, and `CLUSTERDOWN` may come from one that is cut off from its successor.
pub fn needs_new_link(error: &RedisError) -> bool {
    use ServerErrorKind::{ClusterDown, NoScript, ReadOnly};
    is_broken(error)
        || matches!(
            error.kind(),
            ErrorKind::Server(ClusterDown | NoScript | ReadOnly)
        )
}

pub fn is_broken(error: &RedisError) -> bool {
    error.is_io_error() || error.is_unrecoverable_error()
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        Self::Unavailable(format!("Redis: {error}"))
    }
}
