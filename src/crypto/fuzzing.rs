//! See `crate::fuzzing`.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use super::Seal;

/// Only what was sealed opens, and only under its own name.
pub fn sealed(text: &str) {
    let seal = Seal::new(b"secret").unwrap();
    assert_eq!(seal.open("kid", text), None);
    let closed = seal.close("kid", text.as_bytes().to_vec()).unwrap();
    assert_eq!(seal.open("kid", &closed).as_deref(), Some(text));
    assert_eq!(seal.open("another", &closed), None);
}
