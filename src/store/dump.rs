//! A backend-neutral form of a store's contents, for backup and restore.

use serde::{Deserialize, Serialize};

use super::{Partition, StoreError};

/// One record, log entry or index member in a dump.
///
/// A later item for the same record or member replaces an earlier one. A log's entries come in
/// order, but an entry may be repeated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DumpItem {
    pub partition: Partition,
    /// The record's key, or the name of the log or index.
    pub name: String,
    pub fact: DumpItemKind,
    /// A record's value, or a log's entry.
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum DumpItemKind {
    /// `expires_ms` is an absolute Unix time, so a record keeps ageing while it is in a backup.
    Record {
        version: [u8; 8],
        expires_ms: Option<i64>,
    },
    /// The record was deleted while the dump ran.
    NoRecord,
    Entry {
        position: u64,
    },
    Member {
        member: String,
        present: bool,
    },
}

/// Receives the items of a dump.
pub type DumpSink<'a> = &'a mut dyn FnMut(&DumpItem) -> Result<(), StoreError>;
/// Supplies the items of a restore.
pub type DumpSource<'a> = &'a mut dyn Iterator<Item = Result<DumpItem, StoreError>>;

impl Serialize for Partition {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Partition {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = u8::deserialize(deserializer)?;
        let known = (number < Self::COUNT).then_some(Self(number));
        known.ok_or_else(|| serde::de::Error::custom("no partition has this number"))
    }
}

impl DumpItem {
    /// Encodes the item as MessagePack, followed by `bytes` unchanged. MessagePack is
    /// self-delimiting, so no length prefix is needed.
    pub fn encode(&self) -> std::io::Result<Vec<u8>> {
        let mut encoded = rmp_serde::to_vec_named(self).map_err(std::io::Error::other)?;
        encoded.extend(&self.bytes);
        Ok(encoded)
    }

    pub fn decode(mut encoded: &[u8]) -> Option<Self> {
        let item: Self = rmp_serde::from_read(&mut encoded).ok()?;
        let bytes = encoded.to_vec();
        Some(Self { bytes, ..item })
    }
}
