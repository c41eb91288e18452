//! Checks that Redis still holds the data set that this replica has been using.
//!
//! An empty Redis looks like one in which no agent was ever killed and nothing was spent. So every
//! partition stores the data set's identity, `FORMAT:random`. Each read and commit checks it, and
//! each attp replica saves it in a state file on its own disk.

use std::fmt::Display;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use futures_util::future::{join_all, try_join_all};
use redis::cmd;

use super::dump::RESTORING_PREFIX;
use super::node::{NodeChannel, NodeConnection};
use super::router::PartitionRouter;
use super::{FIRST_PARTITION, KeyKind};
use crate::store::{FORMAT_VERSION, Partition, StoreError};

pub const IDENTITY_FILE: &str = "redis-identity";
/// Prefixed to the identity on a server that has lost an acknowledged stop.
const ROLLED_BACK_PREFIX: &str = "behind:";

/// The settings of this attp replica that tie it to the shared data set.
pub struct LocalReplica {
    /// The directory of its state files.
    pub directory: PathBuf,
    /// The id of its signing key.
    pub kid: String,
}

pub fn identity_key(partition: Partition) -> String {
    super::redis_key(partition, KeyKind::Meta, "identity")
}

/// Compares `stored`, the value of a partition's identity key, with the expected `identity`.
pub fn check_identity(stored: Option<&[u8]>, identity: &str) -> Result<(), StoreError> {
    match stored {
        Some(stored) if stored == identity.as_bytes() => Ok(()),
        Some(stored) if stored.starts_with(ROLLED_BACK_PREFIX.as_bytes()) => {
            Err(rolled_back_error())
        }
        Some(stored) if stored.starts_with(RESTORING_PREFIX.as_bytes()) => {
            Err(StoreError::half_restored())
        }
        _ => Err(data_lost_error()),
    }
}

pub fn data_lost_error() -> StoreError {
    StoreError::Unusable(
        "Redis does not hold the data that this replica was using: it is empty, or another \
         Redis. Going on would forget kills and spend. Put its data back or run `attp restore`. \
         After a restore, or to accept the loss, run `attp store reset` on each replica and restart \
         them"
            .into(),
    )
}

/// Marks this server's data as rolled back, so that every attp replica refuses it, even after later
/// stops have raised the count again. The mark is stored with the stale data, so restoring the
/// right data removes it.
pub async fn mark_rolled_back(node: &NodeConnection, identity: &str) -> StoreError {
    tracing::error!(server = %node.address, "Redis has lost a stop that was acknowledged");
    let marks = Partition::all().map(|partition| async move {
        let mut mark = cmd("SET");
        mark.arg(identity_key(partition))
            .arg(format!("{ROLLED_BACK_PREFIX}{identity}"));
        // In a Cluster this fails for partitions on other nodes, which is ignored.
        node.send::<()>(NodeChannel::Main, &mark).await
    });
    join_all(marks).await;
    rolled_back_error()
}

/// Returns the identity to expect, and creates one if both this replica and Redis are unused. Fails
/// if the identity, the stored format or the signing key does not match.
pub async fn establish_identity(
    router: &PartitionRouter,
    LocalReplica { directory, kid }: &LocalReplica,
) -> Result<String, StoreError> {
    let path = directory.join(IDENTITY_FILE);
    let saved = read_state_file(&path)?;
    let complete = cmd("GET").arg(completion_key()).clone();
    let complete: Option<String> = router.send(FIRST_PARTITION, &complete).await?;
    let identity = match (complete, &saved) {
        (Some(mark), _) if mark.starts_with(RESTORING_PREFIX) => {
            return Err(StoreError::half_restored());
        }
        (Some(identity), _) => identity,
        (None, None) => initialize_dataset(router).await?,
        (None, Some(_)) => return Err(data_lost_error()),
    };
    let format = identity.split(':').next().unwrap_or_default();
    if format != FORMAT_VERSION.to_string() {
        return Err(StoreError::unknown_format(format));
    }
    match saved {
        Some(saved) if saved != identity => return Err(data_lost_error()),
        Some(_) => {}
        None => write_state_file(&path, &identity)?,
    }
    let shared_kid = set_if_absent(router, FIRST_PARTITION, kid_key(), kid).await?;
    if shared_kid != *kid {
        return Err(StoreError::Unusable(format!(
            "this Redis is used with the signing key {shared_kid}, and this replica has {kid}, so \
             each would refuse the other's tokens. Give all replicas one key, by signing_key_file. \
             If the old key is gone for good, run `attp store reset`"
        )));
    }
    Ok(identity)
}

/// Adopts the identity that Redis holds, or a new one if it has none. This also clears any rollback
/// mark, and registers this replica's signing key.
pub async fn reset_identity(
    router: &PartitionRouter,
    LocalReplica { directory, kid }: &LocalReplica,
) -> Result<(), StoreError> {
    set(router, FIRST_PARTITION, kid_key(), kid).await?;
    let stored = set_if_absent(
        router,
        FIRST_PARTITION,
        identity_key(FIRST_PARTITION),
        &new_identity()?,
    )
    .await?;
    let identity = stored.trim_start_matches(ROLLED_BACK_PREFIX);
    if identity.starts_with(RESTORING_PREFIX) {
        return Err(StoreError::half_restored());
    }
    try_join_all(
        Partition::all().map(|partition| set(router, partition, identity_key(partition), identity)),
    )
    .await?;
    set(router, FIRST_PARTITION, completion_key(), identity).await?;
    write_state_file(&directory.join(IDENTITY_FILE), identity)
}

pub fn read_state_file(path: &Path) -> Result<Option<String>, StoreError> {
    match std::fs::read_to_string(path) {
        Ok(saved) => Ok(Some(saved.trim().to_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(state_file_error(path, error)),
    }
}

pub fn write_state_file(path: &Path, text: &str) -> Result<(), StoreError> {
    crate::files::replace(path, format!("{text}\n").as_bytes())
        .map_err(|error| state_file_error(path, error))
}

pub fn state_file_error(path: &Path, cause: impl Display) -> StoreError {
    StoreError::Unusable(format!("cannot use {}: {cause}", path.display()))
}

fn rolled_back_error() -> StoreError {
    StoreError::Unusable(
        "Redis has lost a stop that was acknowledged: it came back from an old snapshot, or a \
         replica that lagged took over. Restore its latest data, or accept the loss with \
         `attp store reset` and repeat the stops"
            .into(),
    )
}

/// This key is written after all partitions have their identity, so that an interrupted first start
/// can be told apart from data loss.
pub fn completion_key() -> String {
    super::redis_key(FIRST_PARTITION, KeyKind::Meta, "complete")
}

pub fn kid_key() -> String {
    super::redis_key(FIRST_PARTITION, KeyKind::Meta, "kid")
}

/// Gives every partition its identity. Replicas that start at the same time agree on whichever
/// identity is written to the first partition first. A different identity in another partition
/// means a Cluster in which only the first partition's node has lost its data.
async fn initialize_dataset(router: &PartitionRouter) -> Result<String, StoreError> {
    let identity = set_if_absent(
        router,
        FIRST_PARTITION,
        identity_key(FIRST_PARTITION),
        &new_identity()?,
    )
    .await?;
    let claims = Partition::all()
        .map(|partition| set_if_absent(router, partition, identity_key(partition), &identity));
    for stored in try_join_all(claims).await? {
        check_identity(Some(stored.as_bytes()), &identity)?;
    }
    set(router, FIRST_PARTITION, completion_key(), &identity).await?;
    Ok(identity)
}

pub fn new_identity() -> Result<String, StoreError> {
    let mut random = [0; 16];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| StoreError::Unusable("the system's random source failed".into()))?;
    Ok(format!("{FORMAT_VERSION}:{}", hex::encode(random)))
}

/// Sets the key to `value` unless it exists, and returns the value that it then has.
async fn set_if_absent(
    router: &PartitionRouter,
    partition: Partition,
    key: String,
    value: &str,
) -> Result<String, StoreError> {
    let get = cmd("GET").arg(&key).clone();
    // Read first: at `maxmemory`, Redis refuses even a `SETNX` that would change nothing.
    if let Some(stored) = router.send::<Option<String>>(partition, &get).await? {
        return Ok(stored);
    }
    let set_if_absent = cmd("SETNX").arg(&key).arg(value).clone();
    router.send::<()>(partition, &set_if_absent).await?;
    router.send(partition, &get).await
}

async fn set(
    router: &PartitionRouter,
    partition: Partition,
    key: String,
    value: &str,
) -> Result<(), StoreError> {
    let set = cmd("SET").arg(key).arg(value).clone();
    router.send(partition, &set).await
}
