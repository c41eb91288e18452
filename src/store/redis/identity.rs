//! Whether this Redis still holds our data.
//!
//! An empty Redis looks like one where nobody was ever killed and nothing was spent. So every
//! partition holds an identity, `FORMAT:random`, which each read and commit checks, and each
//! replica notes it on its own disk.

use std::fmt::Display;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use futures_util::future::{join_all, try_join_all};
use redis::cmd;

use super::Kind;
use super::dump::RESTORING;
use super::link::{Channel, Link};
use super::router::Router;
use crate::store::{FORMAT, Partition, StoreError};

pub const NOTE_FILE: &str = "redis-identity";
/// Put before the identity on a server that has lost a stop.
const CONDEMNED: &str = "behind:";
const FIRST: Partition = Partition(0);

/// What one replica brings to the data that all share.
pub struct Replica {
    /// Where it keeps its notes.
    pub directory: PathBuf,
    /// Names its signing key.
    pub kid: String,
}

pub fn key(partition: Partition) -> String {
    super::key(partition, Kind::Meta, "identity")
}

/// `held` is what a partition has under its identity key.
pub fn check(held: Option<&[u8]>, identity: &str) -> Result<(), StoreError> {
    match held {
        Some(held) if held == identity.as_bytes() => Ok(()),
        Some(held) if held.starts_with(CONDEMNED.as_bytes()) => Err(behind()),
        Some(held) if held.starts_with(RESTORING.as_bytes()) => Err(StoreError::half_restored()),
        _ => Err(lost()),
    }
}

pub fn lost() -> StoreError {
    StoreError::Unusable(
        "Redis does not hold the data that this replica was using: it is empty, or another \
         Redis. Going on would forget kills and spend. Put its data back or run `attp restore`. \
         After a restore, or to accept the loss, run `attp store reset` on each replica and restart \
         them"
            .into(),
    )
}

/// Makes every replica refuse all that this server holds, also once later stops have made up the
/// count. The mark lies in the stale data, so putting the right data back removes it.
pub async fn condemn(link: &Link, identity: &str) -> StoreError {
    tracing::error!(server = %link.address, "Redis has lost a stop that was acknowledged");
    let marks = Partition::all().map(|partition| async move {
        let mut mark = cmd("SET");
        mark.arg(key(partition))
            .arg(format!("{CONDEMNED}{identity}"));
        // A cluster's node refuses the partitions of the others.
        link.send::<()>(Channel::Main, &mark).await
    });
    join_all(marks).await;
    behind()
}

/// The identity to expect, made now if neither this replica nor this Redis has been used.
pub async fn establish(
    router: &Router,
    Replica { directory, kid }: &Replica,
) -> Result<String, StoreError> {
    let note = directory.join(NOTE_FILE);
    let noted = read_note(&note)?;
    let complete = cmd("GET").arg(completion_key()).clone();
    let complete: Option<String> = router.send(FIRST, &complete).await?;
    let identity = match (complete, &noted) {
        (Some(mark), _) if mark.starts_with(RESTORING) => return Err(StoreError::half_restored()),
        (Some(identity), _) => identity,
        (None, None) => begin(router).await?,
        (None, Some(_)) => return Err(lost()),
    };
    let format = identity.split(':').next().unwrap_or_default();
    if format != FORMAT.to_string() {
        return Err(StoreError::unknown_format(format));
    }
    match noted {
        Some(noted) if noted != identity => return Err(lost()),
        Some(_) => {}
        None => write_note(&note, &identity)?,
    }
    let shared = claim(router, FIRST, kid_key(), kid).await?;
    if shared != *kid {
        return Err(StoreError::Unusable(format!(
            "this Redis is used with the signing key {shared}, and this replica has {kid}, so each \
         would refuse the other's tokens. Give all replicas one key, by signing_key_file. If the \
         old key is gone for good, run `attp store reset`"
        )));
    }
    Ok(identity)
}

pub async fn reset(
    router: &Router,
    Replica { directory, kid }: &Replica,
) -> Result<(), StoreError> {
    set(router, FIRST, kid_key(), kid).await?;
    let held = claim(router, FIRST, key(FIRST), &fresh()?).await?;
    let identity = held.trim_start_matches(CONDEMNED);
    if identity.starts_with(RESTORING) {
        return Err(StoreError::half_restored());
    }
    try_join_all(Partition::all().map(|it| set(router, it, key(it), identity))).await?;
    set(router, FIRST, completion_key(), identity).await?;
    write_note(&directory.join(NOTE_FILE), identity)
}

pub fn read_note(note: &Path) -> Result<Option<String>, StoreError> {
    match std::fs::read_to_string(note) {
        Ok(noted) => Ok(Some(noted.trim().to_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(unusable(note, error)),
    }
}

pub fn write_note(note: &Path, text: &str) -> Result<(), StoreError> {
    crate::files::replace(note, format!("{text}\n").as_bytes())
        .map_err(|error| unusable(note, error))
}

pub fn unusable(note: &Path, cause: impl Display) -> StoreError {
    StoreError::Unusable(format!("cannot use {}: {cause}", note.display()))
}

fn behind() -> StoreError {
    StoreError::Unusable(
        "Redis has lost a stop that was acknowledged: it came back from an old snapshot, or a \
         replica that lagged took over. Restore its latest data, or accept the loss with \
         `attp store reset` and repeat the stops"
            .into(),
    )
}

/// Written after every partition, so that an interrupted first start can be told from a loss.
pub fn completion_key() -> String {
    super::key(FIRST, Kind::Meta, "complete")
}

pub fn kid_key() -> String {
    super::key(FIRST, Kind::Meta, "kid")
}

/// Replicas that start together agree on whichever identity reaches the first partition first.
/// Another identity elsewhere means a cluster in which only the first partition's node is empty.
async fn begin(router: &Router) -> Result<String, StoreError> {
    let identity = claim(router, FIRST, key(FIRST), &fresh()?).await?;
    let claims = Partition::all().map(|it| claim(router, it, key(it), &identity));
    for held in try_join_all(claims).await? {
        check(Some(held.as_bytes()), &identity)?;
    }
    set(router, FIRST, completion_key(), &identity).await?;
    Ok(identity)
}

pub fn fresh() -> Result<String, StoreError> {
    let mut random = [0; 16];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| StoreError::Unusable("the system's random source failed".into()))?;
    Ok(format!("{FORMAT}:{}", hex::encode(random)))
}

/// What the key holds: `value`, unless it held something already.
async fn claim(
    router: &Router,
    partition: Partition,
    key: String,
    value: &str,
) -> Result<String, StoreError> {
    let get = cmd("GET").arg(&key).clone();
    // A Redis that is full refuses even a write that would change nothing.
    if let Some(held) = router.send::<Option<String>>(partition, &get).await? {
        return Ok(held);
    }
    let claim = cmd("SETNX").arg(&key).arg(value).clone();
    router.send::<()>(partition, &claim).await?;
    router.send(partition, &get).await
}

async fn set(
    router: &Router,
    partition: Partition,
    key: String,
    value: &str,
) -> Result<(), StoreError> {
    let set = cmd("SET").arg(key).arg(value).clone();
    router.send(partition, &set).await
}
