//! A commit as a call of the one Lua script, and the wait for replicas that may follow it.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, Script};

use super::link::{Channel, Link};
use super::{Address, Kind, RedisStore, dump, errors, identity, witness};
use crate::store::{Commit, Outcome, StoreError};

pub static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));

/// Room for the `WAIT` that is under way, and for our own.
const CONFIRM_WITHIN: Duration = Duration::from_millis(1_400);

impl RedisStore {
    pub(super) async fn apply(&self, commit: Commit) -> Result<Outcome, StoreError> {
        let waits = commit.await_replica || self.wait_for_replicas > 0;
        let channel = if waits {
            Channel::Waiting
        } else {
            Channel::Main
        };
        let script = |link: &Link, identity: &str| {
            // A stop is worth writing even where it cannot be confirmed. Spend is not.
            if !commit.await_replica {
                check_online(&link.address, link.replicas(), self.wait_for_replicas)?;
            }
            Ok(invocation(&commit, identity))
        };
        let sent = self
            .connector
            .send::<String>(commit.partition, channel, script);
        let reply = sent.await?;
        let answer = reply.answer.as_str();
        let stops = match answer.split_once(' ').unwrap_or((answer, "")) {
            ("committed", stops) => stops.parse().ok(),
            ("conflict", _) => return Ok(Outcome::Conflict),
            ("foreign", _) => return Err(identity::lost()),
            (_, log) => return Err(StoreError::broken_log(log)),
        };
        if waits {
            Box::pin(self.confirm(&reply.link)).await?;
        }
        if let Some(stops) = stops {
            Box::pin(reply.session.witness.note(commit.partition, stops)).await;
            // A new primary may have been compared with the note before this stop was in it.
            if !reply.link.is_open() {
                let cause = "the connection to the primary was lost while a stop was confirmed";
                return Err(StoreError::Unreplicated(cause.into()));
            }
        }
        Ok(Outcome::Committed)
    }

    async fn confirm(&self, link: &Link) -> Result<(), StoreError> {
        let timed = tokio::time::timeout(CONFIRM_WITHIN, self.await_replicas(link)).await;
        let confirmed = timed.unwrap_or_else(|_| {
            link.close();
            Err(errors::unavailable(&link.address, "no answer in time"))
        });
        confirmed.map_err(|cause| {
            StoreError::Unreplicated(format!("a commit is written but not confirmed: {cause}"))
        })
    }

    async fn await_replicas(&self, link: &Link) -> Result<(), StoreError> {
        if self.wait_for_replicas == 0 {
            let info = link.info().await?;
            info.check_fit(&link.address)?;
            if info.replicas_online() == 0 {
                return self.check_not_deposed(link).await;
            }
        }
        let wanted = self.wait_for_replicas.max(1);
        match link.await_replicas(wanted).await? {
            holding if holding >= wanted => Ok(()),
            holding => Err(errors::unavailable(
                &link.address,
                format!("{holding} of {wanted} replicas had it in time"),
            )),
        }
    }

    /// A primary is also left without a replica when that has just been promoted in its place.
    async fn check_not_deposed(&self, link: &Link) -> Result<(), StoreError> {
        match self.connector.router.sentinels() {
            Some(sentinels) if sentinels.primary().await? != link.address => {
                link.close();
                let cause = "the Sentinels name another primary";
                Err(errors::unavailable(&link.address, cause))
            }
            _ => Ok(()),
        }
    }
}

pub fn check_online(address: &Address, online: usize, wanted: usize) -> Result<(), StoreError> {
    if online >= wanted {
        return Ok(());
    }
    Err(StoreError::Unreplicated(format!(
        "Redis at {address} has {online} of the {wanted} replicas that redis.wait_for_replicas \
         asks for"
    )))
}

/// The call of commit.lua, which describes the layout.
fn invocation(commit: &Commit, identity: &str) -> Cmd {
    let key = |kind, name: &str| super::key(commit.partition, kind, name);
    let counts = [
        commit.expect.len(),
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
    call.arg("EVALSHA").arg(SCRIPT.get_hash());
    call.arg(3 + counts.iter().sum::<usize>() + usize::from(commit.await_replica));
    call.arg(identity::key(commit.partition));
    call.arg(key(Kind::Receipt, &hex::encode(commit.version.0)));
    call.arg(dump::journal_key(commit.partition));
    let records = commit
        .expect
        .iter()
        .map(|(name, _)| key(Kind::Record, name));
    let logs = commit
        .appends
        .iter()
        .map(|append| key(Kind::Log, &append.log));
    let written = commit
        .writes
        .iter()
        .map(|write| key(Kind::Record, &write.key));
    let indexes = commit
        .index_changes
        .iter()
        .map(|change| key(Kind::Index, &change.index));
    let trimmed = commit.trims.iter().map(|(log, _)| key(Kind::Log, log));
    for key in records
        .chain(logs)
        .chain(written)
        .chain(indexes)
        .chain(trimmed)
    {
        call.arg(key);
    }
    if commit.await_replica {
        call.arg(witness::key(commit.partition));
    }

    call.arg(identity).arg(counts.as_slice());
    for (_, version) in &commit.expect {
        call.arg(version.as_ref().map_or(&[][..], |version| &version.0));
    }
    for append in &commit.appends {
        call.arg(append.after)
            .arg(&append.last_starts_with)
            .arg(append.entries.len());
        for entry in &append.entries {
            call.arg(entry);
        }
    }
    // Joined here, because Lua hashes every byte of each string that it makes.
    let mut record = commit.version.0.to_vec();
    for write in &commit.writes {
        record.truncate(commit.version.0.len());
        record.extend_from_slice(write.value.as_deref().unwrap_or_default());
        match (&write.value, write.keep_ms) {
            (None, _) => call.arg("delete"),
            (Some(_), None) => call.arg("keep"),
            // Redis refuses a lifetime of 0 or one that overflows, halfway through the script.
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
