//! Fuzz checks: the properties that each of our parsers must have for any input. A check panics
//! when one is violated.
//!
//! The same checks run under cargo-fuzz (`fuzz/`) and as seeded tests (`tests.rs`). The checks of a
//! private parser are in a `fuzzing` module beside that parser.

mod formats;
mod records;
mod relayed;
mod settings;
mod stored;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use axum::http::request::{Parts, Request};

pub use crate::api::fuzzing::headers;
pub use crate::gates::fuzzing::{lists, names};
pub use crate::gateway::fuzzing::{calls, grpc, json, routes};
pub use crate::identity::fuzzing::{keys, tokens};
pub use formats::text;
pub use records::{audit, passports};
pub use relayed::relayed;
pub use settings::config;
pub use stored::stored;

use crate::clock::Time;
use crate::crypto::{SoftwareKey, pem};

/// 2027-01-15T08:00:00Z.
pub(crate) const NOW: Time = Time::from_ms(1_800_000_000_000);

/// A fixed Ed25519 key, so that a failure can be reproduced.
#[expect(clippy::unwrap_used, reason = "the key is well formed")]
pub(crate) static KEY: LazyLock<SoftwareKey> = LazyLock::new(|| {
    let pkcs8 = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let der = [pkcs8.as_slice(), &[7; 32]].concat();
    SoftwareKey::from_pem(&pem::encode("PRIVATE KEY", &der)).unwrap()
});

/// Parses the input as an HTTP request: `METHOD target`, header lines, an empty line and a body.
pub(crate) fn parse_request(bytes: &[u8]) -> Option<(Parts, &[u8])> {
    let end = bytes.windows(2).position(|pair| pair == b"\n\n");
    let (head, body) = bytes.split_at(end.unwrap_or(bytes.len()));
    let mut lines = head.split(|byte| *byte == b'\n');
    let (method, target) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
    let mut request = Request::builder().method(method).uri(target);
    for line in lines.filter(|line| !line.is_empty()) {
        let mut parts = line.splitn(2, |byte| *byte == b':');
        request = request.header(parts.next()?, parts.next()?.trim_ascii());
    }
    let (head, ()) = request.body(()).ok()?.into_parts();
    Some((head, body.get(2..).unwrap_or_default()))
}

/// Encodes `text` as UTF-16LE with a byte order mark, which Notepad calls "Unicode".
pub(crate) fn encode_utf16(text: &str) -> Vec<u8> {
    let units = std::iter::once(0xfeff).chain(text.encode_utf16());
    units.flat_map(u16::to_le_bytes).collect()
}
