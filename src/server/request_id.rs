//! Request ids, which tie a caller's request to the log lines that it caused.

use std::hash::{BuildHasher, RandomState};

use http::{HeaderMap, HeaderName, HeaderValue};

pub const REQUEST_ID_HEADER: HeaderName = HeaderName::from_static("x-request-id");
const MAX_BYTES: usize = 200;

/// Makes the ids of one connection. It counts up from a random number, so that connections share
/// no state. Ids are not secrets.
pub struct RequestIdGenerator(u64);

impl RequestIdGenerator {
    pub fn new() -> Self {
        Self(RandomState::new().hash_one(()))
    }

    /// The caller's `X-Request-Id`, if it is short and printable ASCII. Otherwise a new id.
    pub fn id_for(&mut self, headers: &HeaderMap) -> HeaderValue {
        let is_loggable = |id: &&HeaderValue| {
            (1..=MAX_BYTES).contains(&id.len())
                && id.as_bytes().iter().all(|it| (b' '..=b'~').contains(it))
        };
        if let Some(given) = headers.get(REQUEST_ID_HEADER).filter(is_loggable) {
            return given.clone();
        }
        self.0 = self.0.wrapping_add(1);
        let mut digits = [b'0'; 16];
        // Neither call can fail: 8 bytes make 16 hex digits, which are a valid header value.
        let _ = hex::encode_to_slice(self.0.to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or_else(|_| self.0.into())
    }
}
