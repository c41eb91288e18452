//! See `crate::fuzzing`.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use serde::de::IgnoredAny;
use serde_json::Value;

use super::Address;
use super::fitness::Info;
use super::witness::{FILE, Witness};
use crate::store::Partition;

const IDENTITY: &str = "ours";

pub fn address(text: &str) {
    if let Some(address) = Address::parse(text) {
        assert_ne!(address.port, 0);
        assert_eq!(Address::parse(&address.to_string()), Some(address));
    }
}

/// A field is found by its whole name, and the first of that name counts.
pub fn info(text: &str) {
    let info = Info(text.to_owned());
    for name in ["role", "maxmemory", "maxmemory_policy", "aof_enabled"] {
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        let first = fields.find(|(found, _)| *found == name);
        assert_eq!(info.field(name), first.map(|(_, value)| value));
    }
}

/// A damaged note never passes for an empty one, and only our own data set's counts are taken.
pub fn witness(text: &str) {
    // A file is slow, so other parsers' inputs are spared it.
    if !text.contains("stops") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(FILE), text).unwrap();
    let Ok(witness) = Witness::open(folder.path(), IDENTITY.into()) else {
        return;
    };
    assert!(serde_json::from_str::<IgnoredAny>(text.trim()).is_ok());
    let Ok(note @ Value::Object(_)) = serde_json::from_str::<Value>(text.trim()) else {
        return;
    };
    let is_ours = note.get("identity").and_then(Value::as_str) == Some(IDENTITY);
    for partition in Partition::all() {
        let noted = note.pointer(&format!("/stops/{}", partition.0));
        let noted = noted.and_then(Value::as_u64).filter(|_| is_ours);
        assert_eq!(witness.acknowledged(partition), noted.unwrap_or(0));
    }
}
