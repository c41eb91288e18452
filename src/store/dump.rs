//! What a store holds, in a form that belongs to neither store.

use serde::{Deserialize, Serialize};

use super::{Partition, StoreError};

/// One fact. A later item about the same record or member replaces an earlier one. A log's entries
/// come in order, and one that came before may come again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub partition: Partition,
    /// Of the record, log or index.
    pub name: String,
    pub fact: Fact,
    /// A record's value, or a log's entry.
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fact {
    /// `expires_ms` is since the epoch, so that the time spent in a file counts.
    Record {
        version: [u8; 8],
        expires_ms: Option<i64>,
    },
    NoRecord,
    Entry {
        position: u64,
    },
    Member {
        member: String,
        present: bool,
    },
}

pub type Sink<'a> = &'a mut dyn FnMut(&Item) -> Result<(), StoreError>;
pub type Items<'a> = &'a mut dyn Iterator<Item = Result<Item, StoreError>>;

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

impl Item {
    /// Its length in MessagePack is implied, so the bytes follow as they are.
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
