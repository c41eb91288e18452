//! Runs a commit as one call of `commit.lua`, then waits for Redis replicas if required.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, Script};

use super::node::{NodeChannel, NodeConnection};
use super::{KeyKind, RedisAddress, RedisStore, dataset, dump, errors, rollback};
use crate::store::{Commit, CommitOutcome, StoreError};

pub static COMMIT_SCRIPT: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("commit.lua")));

/// Long enough for a `WAIT` that is already running, followed by this commit's own.
const REPLICATION_TIMEOUT: Duration = Duration::from_millis(1_400);

impl RedisStore {
    pub(super) async fn run_commit(&self, commit: Commit) -> Result<CommitOutcome, StoreError> {
        let waits = commit.await_replica || self.wait_for_replicas > 0;
        let channel = if waits {
            NodeChannel::Waiting
        } else {
            NodeChannel::Main
        };
        let script = |node: &NodeConnection, identity: &str| {
            // A stop is written even if too few replicas are online to confirm it. Other commits,
            // such as spend, are refused before they are written.
            if !commit.await_replica {
                check_replicas_online(
                    &node.address,
                    node.replicas_online(),
                    self.wait_for_replicas,
                )?;
            }
            Ok(build_evalsha(&commit, identity))
        };
        let sent = self
            .client
            .send::<String>(commit.partition, channel, script);
        let reply = sent.await?;
        let value = reply.value.as_str();
        let stop_count = match value.split_once(' ').unwrap_or((value, "")) {
            ("committed", stop_count) => stop_count.parse().ok(),
            ("conflict", _) => return Ok(CommitOutcome::Conflict),
            ("foreign", _) => return Err(dataset::data_lost_error()),
            (_, log) => return Err(StoreError::broken_log(log)),
        };
        if waits {
            Box::pin(self.confirm_replication(&reply.node)).await?;
        }
        if let Some(stop_count) = stop_count {
            let detector = &reply.session.rollback_detector;
            Box::pin(detector.record_acknowledged(commit.partition, stop_count)).await;
            // After a failover, the new primary may have passed the rollback check before this
            // stop's count was recorded.
            if !reply.node.is_open() {
                let cause = "the connection to the primary was lost while a stop was confirmed";
                return Err(StoreError::Unreplicated(cause.into()));
            }
        }
        Ok(CommitOutcome::Committed)
    }

    async fn confirm_replication(&self, node: &NodeConnection) -> Result<(), StoreError> {
        let timed =
            tokio::time::timeout(REPLICATION_TIMEOUT, self.wait_for_replication(node)).await;
        let confirmed = timed.unwrap_or_else(|_| {
            node.close();
            Err(errors::timed_out(&node.address))
        });
        confirmed.map_err(|cause| {
            StoreError::Unreplicated(format!("a commit is written but not confirmed: {cause}"))
        })
    }

    async fn wait_for_replication(&self, node: &NodeConnection) -> Result<(), StoreError> {
        if self.wait_for_replicas == 0 {
            let info = node.info().await?;
            info.check_usable_primary(&node.address)?;
            if info.replicas_online() == 0 {
                return self.check_still_primary(node).await;
            }
        }
        let wanted = self.wait_for_replicas.max(1);
        match node.await_replicas(wanted).await? {
            confirmed if confirmed >= wanted => Ok(()),
            confirmed => Err(errors::unavailable(
                &node.address,
                format!("{confirmed} of {wanted} replicas had it in time"),
            )),
        }
    }

    /// A primary may have no replica because that replica has just been promoted to replace it. So
    /// under Sentinel, check that it is still the primary.
    async fn check_still_primary(&self, node: &NodeConnection) -> Result<(), StoreError> {
        match self.client.router.sentinels() {
            Some(sentinels) if sentinels.primary().await? != node.address => {
                node.close();
                let cause = "the Sentinels name another primary";
                Err(errors::unavailable(&node.address, cause))
            }
            _ => Ok(()),
        }
    }
}

pub fn check_replicas_online(
    address: &RedisAddress,
    online: usize,
    wanted: usize,
) -> Result<(), StoreError> {
    if online >= wanted {
        return Ok(());
    }
    Err(StoreError::Unreplicated(format!(
        "Redis at {address} has {online} of the {wanted} replicas that redis.wait_for_replicas \
         asks for"
    )))
}

/// Builds the `EVALSHA` command. commit.lua documents the layout of its keys and arguments.
fn build_evalsha(commit: &Commit, identity: &str) -> Cmd {
    let key = |kind, name: &str| super::redis_key(commit.partition, kind, name);
    let counts = [
        commit.expected_versions.len(),
        commit.appends.len(),
        commit.writes.len(),
        commit.index_changes.len(),
        commit.trims.len(),
    ];
    let entries = commit.appends.iter().flat_map(|append| &append.entries);
    let values = commit
        .writes
        .iter()
        .filter_map(|write| write.value.as_ref());
    let items = counts.iter().sum::<usize>() + entries.clone().count() + 8;
    let bytes: usize = entries.chain(values).map(Vec::len).sum();
    let mut call = Cmd::with_capacity(3 * items, bytes + 96 * items);
    call.arg("EVALSHA").arg(COMMIT_SCRIPT.get_hash());
    call.arg(3 + counts.iter().sum::<usize>() + usize::from(commit.await_replica));
    call.arg(dataset::identity_key(commit.partition));
    call.arg(key(KeyKind::Receipt, &hex::encode(commit.version.0)));
    call.arg(dump::journal_key(commit.partition));
    let records = commit
        .expected_versions
        .iter()
        .map(|(name, _)| key(KeyKind::Record, name));
    let logs = commit
        .appends
        .iter()
        .map(|append| key(KeyKind::Log, &append.log));
    let written = commit
        .writes
        .iter()
        .map(|write| key(KeyKind::Record, &write.key));
    let indexes = commit
        .index_changes
        .iter()
        .map(|change| key(KeyKind::Index, &change.index));
    let trimmed = commit.trims.iter().map(|(log, _)| key(KeyKind::Log, log));
    for key in records
        .chain(logs)
        .chain(written)
        .chain(indexes)
        .chain(trimmed)
    {
        call.arg(key);
    }
    if commit.await_replica {
        call.arg(rollback::stop_count_key(commit.partition));
    }

    call.arg(identity).arg(counts.as_slice());
    for (_, version) in &commit.expected_versions {
        call.arg(version.as_ref().map_or(&[][..], |version| &version.0));
    }
    for append in &commit.appends {
        call.arg(append.last_position)
            .arg(&append.last_entry_prefix)
            .arg(append.entries.len());
        for entry in &append.entries {
            call.arg(entry);
        }
    }
    // The version and value are concatenated here, because Lua hashes every byte of each string
    // that it creates.
    let mut record = commit.version.0.to_vec();
    for write in &commit.writes {
        record.truncate(commit.version.0.len());
        record.extend_from_slice(write.value.as_deref().unwrap_or_default());
        match (&write.value, write.ttl_ms) {
            (None, _) => call.arg("delete"),
            (Some(_), None) => call.arg("keep"),
            // Redis rejects a TTL of 0 or one that overflows, which would abort the script halfway.
            (Some(_), Some(ms)) => call.arg(ms.clamp(1, 1 << 53)),
        };
        call.arg(&record);
    }
    for change in &commit.index_changes {
        call.arg(if change.present { "add" } else { "remove" })
            .arg(&change.member);
    }
    for (_, first_kept) in &commit.trims {
        call.arg(first_kept);
    }
    call
}
