//! The fuzz check for sealed keys. See `crate::fuzzing`.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use super::SealingKey;

/// Arbitrary text does not decrypt, and sealed text decrypts only under its own `kid`.
pub fn sealed(text: &str) {
    let sealing_key = SealingKey::new(b"secret").unwrap();
    assert_eq!(sealing_key.unseal("kid", text), None);
    let ciphertext = sealing_key.seal("kid", text.as_bytes().to_vec()).unwrap();
    assert_eq!(
        sealing_key.unseal("kid", &ciphertext).as_deref(),
        Some(text)
    );
    assert_eq!(sealing_key.unseal("another", &ciphertext), None);
}
