//! The id by which a caller and the log speak of one request.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use crate::crypto;

pub const HEADER: HeaderName = HeaderName::from_static("x-request-id");
const MAX_BYTES: usize = 200;

/// One connection's ids. They count up from a random number, so that no state is shared.
pub struct RequestIds(u64);

impl RequestIds {
    pub fn new() -> Self {
        Self(u64::from_le_bytes(crypto::random()))
    }

    /// The caller's own id, if it is short and printable ASCII. Otherwise a new one.
    pub fn of(&mut self, headers: &HeaderMap) -> HeaderValue {
        let is_text = |id: &&HeaderValue| {
            (1..=MAX_BYTES).contains(&id.len())
                && id.as_bytes().iter().all(|it| (b' '..=b'~').contains(it))
        };
        if let Some(own) = headers.get(HEADER).filter(is_text) {
            return own.clone();
        }
        self.0 = self.0.wrapping_add(1);
        let mut digits = [b'0'; 16];
        // The digits fit, and are fit for a header.
        let _ = hex::encode_to_slice(self.0.to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or_else(|_| self.0.into())
    }
}
