//! Whether this Redis is fit for use and still holds our data.
//!
//! An empty Redis looks like one where nobody was ever killed and nothing was spent. So every
//! partition holds an identity, `FORMAT:random`, which each read and commit checks, and each
//! replica notes it on its own disk.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use redis::aio::MultiplexedConnection;
use redis::cmd;

use super::Kind;
use crate::store::{FORMAT, Partition, StoreError};

/// What one replica brings to the data that all share.
pub struct Replica {
    /// The file in which it notes the identity.
    pub note: PathBuf,
    /// Names its signing key.
    pub kid: String,
}

pub fn key(partition: Partition) -> String {
    super::key(partition, Kind::Meta, "identity")
}

pub fn lost() -> StoreError {
    StoreError::Unusable(
        "Redis does not hold the data that this replica was using: it is empty, or another \
         Redis. Going on would forget kills and spend. Restore its data, or accept the loss \
         with `attp store reset` on each replica and restart them"
            .into(),
    )
}

pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

/// The identity to expect, made now if neither this replica nor this Redis has been used.
pub async fn establish(
    redis: &mut MultiplexedConnection,
    Replica { note, kid }: &Replica,
) -> Result<String, StoreError> {
    check_server(redis).await?;
    let noted = match std::fs::read_to_string(note) {
        Ok(noted) => Some(noted.trim().to_owned()),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(unwritable(note, &error)),
    };
    let complete: Option<String> = cmd("GET").arg(completion_key()).query_async(redis).await?;
    let identity = match (complete, &noted) {
        (Some(identity), _) => identity,
        (None, None) => mark_partitions(redis).await?,
        (None, Some(_)) => return Err(lost()),
    };
    let format = identity.split(':').next().unwrap_or_default();
    if format != FORMAT.to_string() {
        return Err(StoreError::unknown_format(format));
    }
    match noted {
        Some(noted) if noted != identity => return Err(lost()),
        Some(_) => {}
        None => write_note(note, &identity)?,
    }
    cmd("SETNX")
        .arg(kid_key())
        .arg(kid)
        .exec_async(redis)
        .await?;
    let shared: String = cmd("GET").arg(kid_key()).query_async(redis).await?;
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
    redis: &mut MultiplexedConnection,
    Replica { note, kid }: &Replica,
) -> Result<(), StoreError> {
    check_server(redis).await?;
    cmd("SET").arg(kid_key()).arg(kid).exec_async(redis).await?;
    write_note(note, &mark_partitions(redis).await?)
}

/// Written after every partition, so that an interrupted first start can be told from a loss.
fn completion_key() -> String {
    super::key(Partition(0), Kind::Meta, "complete")
}

fn kid_key() -> String {
    super::key(Partition(0), Kind::Meta, "kid")
}

pub async fn check_server(redis: &mut MultiplexedConnection) -> Result<(), StoreError> {
    // Managed services disable CONFIG, but not INFO.
    let info: String = cmd("INFO").query_async(redis).await?;
    if info_field(&info, "role") == Some("slave") {
        return Err(StoreError::Unavailable(
            "Redis is a read-only replica, which may not have seen the latest kill; `store` must \
             lead to the primary"
                .into(),
        ));
    }
    match info_field(&info, "maxmemory_policy") {
        None | Some("noeviction") => Ok(()),
        Some(policy) => Err(StoreError::Unusable(format!(
            "Redis has maxmemory-policy {policy}, so it may evict kills and spend; set \
             `maxmemory-policy noeviction`"
        ))),
    }
}

/// Replicas that start together agree on whichever identity reaches partition 0 first.
async fn mark_partitions(redis: &mut MultiplexedConnection) -> Result<String, StoreError> {
    let mut random = [0; 16];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| StoreError::Unusable("the system's random source failed".into()))?;
    let (first, proposed) = (
        key(Partition(0)),
        format!("{FORMAT}:{}", hex::encode(random)),
    );
    cmd("SETNX")
        .arg(&first)
        .arg(proposed)
        .exec_async(redis)
        .await?;
    let identity: String = cmd("GET").arg(&first).query_async(redis).await?;
    let mut marks = redis::pipe();
    for key in Partition::all().map(key).chain([completion_key()]) {
        marks.cmd("SET").arg(key).arg(&identity);
    }
    marks.exec_async(redis).await?;
    Ok(identity)
}

fn write_note(note: &Path, identity: &str) -> Result<(), StoreError> {
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(note.parent().unwrap_or(note))?;
        writeln!(file, "{identity}")?;
        file.as_file().sync_all()?;
        file.persist(note).map(drop).map_err(|error| error.error)
    };
    write().map_err(|error| unwritable(note, &error))
}

fn unwritable(note: &Path, error: &std::io::Error) -> StoreError {
    StoreError::Unusable(format!("cannot use {}: {error}", note.display()))
}
