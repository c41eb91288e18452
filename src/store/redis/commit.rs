//! A commit as a call of the one Lua script.

use std::sync::LazyLock;

use redis::{Cmd, Script, cmd};

use super::{Kind, identity};
use crate::store::Commit;

pub static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));

/// The call of commit.lua, which describes the layout.
pub fn invocation(commit: &Commit, identity: &str) -> Cmd {
    let key = |kind, name: &str| super::key(commit.partition, kind, name);
    let counts = [
        commit.expect.len(),
        commit.appends.len(),
        commit.writes.len(),
        commit.index_changes.len(),
    ];
    let mut call = cmd("EVALSHA");
    call.arg(SCRIPT.get_hash());
    call.arg(2 + counts.iter().sum::<usize>());
    call.arg(identity::key(commit.partition));
    call.arg(key(Kind::Receipt, &hex::encode(commit.version.0)));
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
    for key in records.chain(logs).chain(written).chain(indexes) {
        call.arg(key);
    }

    call.arg(identity)
        .arg(commit.version.0.as_slice())
        .arg(counts.as_slice());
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
    for write in &commit.writes {
        match (&write.value, write.keep_ms) {
            (None, _) => call.arg("delete").arg(""),
            (Some(value), None) => call.arg("keep").arg(value),
            // Redis refuses a lifetime of 0 or one that overflows, halfway through the script.
            (Some(value), Some(ms)) => call.arg(ms.clamp(1, 1 << 53)).arg(value),
        };
    }
    for change in &commit.index_changes {
        call.arg(if change.present { "add" } else { "remove" })
            .arg(&change.member);
    }
    call
}
