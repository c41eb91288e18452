//! Fuzz checks for the Redis store's parsers. See `crate::fuzzing`.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use serde::de::IgnoredAny;
use serde_json::Value;

use super::RedisAddress;
use super::rollback::{RollbackDetector, STOP_COUNTS_FILE};
use super::server_info::ServerInfo;
use crate::store::Partition;

const IDENTITY: &str = "ours";

pub fn address(text: &str) {
    if let Some(address) = RedisAddress::parse(text) {
        assert_ne!(address.port, 0);
        assert_eq!(RedisAddress::parse(&address.to_string()), Some(address));
    }
}

/// A field is matched by its whole name, and the first match wins.
pub fn server_info(text: &str) {
    let info = ServerInfo(text.to_owned());
    for name in ["role", "maxmemory", "maxmemory_policy", "aof_enabled"] {
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        let first = fields.find(|(found, _)| *found == name);
        assert_eq!(info.field(name), first.map(|(_, value)| value));
    }
}

/// A corrupt state file is never read as an empty one, and counts are taken only if they belong to
/// our data set.
pub fn stop_counts_file(text: &str) {
    // Writing a file is slow, so skip inputs that are meant for other parsers.
    if !text.contains("stops") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(STOP_COUNTS_FILE), text).unwrap();
    let Ok(rollback_detector) = RollbackDetector::open(folder.path(), IDENTITY.into()) else {
        return;
    };
    assert!(serde_json::from_str::<IgnoredAny>(text.trim()).is_ok());
    let Ok(state @ Value::Object(_)) = serde_json::from_str::<Value>(text.trim()) else {
        return;
    };
    let is_ours = state.get("identity").and_then(Value::as_str) == Some(IDENTITY);
    for partition in Partition::all() {
        let saved = state.pointer(&format!("/stops/{}", partition.0));
        let saved = saved.and_then(Value::as_u64).filter(|_| is_ours);
        assert_eq!(
            rollback_detector.acknowledged(partition),
            saved.unwrap_or(0)
        );
    }
}
