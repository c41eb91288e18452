//! Typed record keys, and the encoding of records: MessagePack with field names, except for structs
//! in [array form](crate::array_form).

use std::any::Any;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;
use crate::store::StoredRecord;

/// Any type that can be stored. A field added later needs `#[serde(default)]`.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Record for T {}

/// The key of a record of type `T` within a partition.
pub struct Key<T> {
    name: String,
    record_type: PhantomData<fn() -> T>,
}

impl<T> Key<T> {
    /// Each `kind` should be used for only one type. Principals share partitions, so `id` must be
    /// unique across principals. Join the parts of a compound id with a line feed, which no id
    /// contains.
    pub fn new(kind: &str, id: &str) -> Self {
        Self {
            name: [kind, ":", id].concat(),
            record_type: PhantomData,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn into_name(self) -> String {
        self.name
    }
}

impl<T> Clone for Key<T> {
    fn clone(&self) -> Self {
        Self {
            name: self.name.clone(),
            record_type: PhantomData,
        }
    }
}

/// A type-erased record, which a batch holds between decoding and encoding.
pub trait AnyRecord: Any + Send + Sync {
    fn encode(&self) -> Result<Vec<u8>, Error>;
}

impl<T: Record> AnyRecord for T {
    fn encode(&self) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(512);
        rmp_serde::encode::write_named(&mut bytes, self).map_err(Error::internal)?;
        Ok(bytes)
    }
}

pub fn decode<T: Record>(name: &str, bytes: &[u8]) -> Result<T, Error> {
    rmp_serde::from_slice(bytes)
        .map_err(|error| Error::internal(format!("the record {name:?} is unreadable: {error}")))
}

/// Records from one consistent read, outside any transaction.
pub struct Snapshot {
    /// Sorted, and parallel to `records`.
    pub(super) names: Vec<String>,
    pub(super) records: Vec<Option<StoredRecord>>,
}

impl Snapshot {
    /// Returns an error, not `None`, for a key that was not part of the read.
    pub fn get<T: Record>(&self, key: &Key<T>) -> Result<Option<T>, Error> {
        let (name, position) = (&key.name, self.names.binary_search(&key.name).ok());
        let record = position
            .and_then(|position| self.records.get(position))
            .ok_or_else(|| Error::internal(format!("{:?} was not read", key.name)))?;
        record
            .as_ref()
            .map(|stored| decode(name, &stored.value))
            .transpose()
    }
}
