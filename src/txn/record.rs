//! Typed keys, and the stored form of a record: MessagePack with field names, but for the structs
//! in [array form](crate::array_form).

use std::any::Any;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;
use crate::store::StoredRecord;

/// Anything that can be stored. A field added later needs `#[serde(default)]`.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Record for T {}

/// Where a `T` is kept within a partition.
pub struct Key<T> {
    name: String,
    holds: PhantomData<fn() -> T>,
}

impl<T> Key<T> {
    /// `kind` belongs to one type. Principals share partitions, so `id` must be unique among all
    /// of them; join several parts with a line feed, which no id contains.
    pub fn new(kind: &str, id: &str) -> Self {
        Self {
            name: [kind, ":", id].concat(),
            holds: PhantomData,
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
            holds: PhantomData,
        }
    }
}

/// A record of any type, as a batch holds it between decoding and encoding.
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

/// Records read at one instant, outside any transaction.
pub struct Snapshot {
    /// In order.
    pub(super) names: Vec<String>,
    pub(super) records: Vec<Option<StoredRecord>>,
}

impl Snapshot {
    /// An error, never `None`, for a key that was not asked for.
    pub fn get<T: Record>(&self, key: &Key<T>) -> Result<Option<T>, Error> {
        let (name, place) = (&key.name, self.names.binary_search(&key.name).ok());
        let record = place
            .and_then(|place| self.records.get(place))
            .ok_or_else(|| Error::internal(format!("{:?} was not read", key.name)))?;
        record
            .as_ref()
            .map(|stored| decode(name, &stored.value))
            .transpose()
    }
}
