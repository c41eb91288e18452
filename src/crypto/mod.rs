//! Hashes, keys, signatures and their encodings.
//!
//! aws-lc-rs signs, verifies and encrypts. sha2 computes SHA-256. p256 generates P-256 keys and
//! decodes DER signatures; it is several times slower at signing and verifying, so it does neither.

#[cfg(feature = "server")]
mod blocking_pool;
#[cfg(all(feature = "server", any(test, fuzzing)))]
pub mod fuzzing;
#[cfg(feature = "server")]
mod jcs;
pub mod jws;
pub mod pem;
#[cfg(feature = "server")]
pub mod pkcs11;
mod public_key;
#[cfg(feature = "server")]
pub mod signed_json;
mod signer;
#[cfg(feature = "server")]
mod vault;

use aws_lc_rs::constant_time;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::Digest;

pub use public_key::{Algorithm, KeyType, PublicKey};
pub use signer::{Signer, SoftwareKey};
#[cfg(feature = "server")]
pub use vault::{KeyStorage, KeyVault, SealingKey};

pub type Sha256 = [u8; 32];

/// Why a key, signature or signed object was rejected or could not be created.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct CryptoError {
    pub message: String,
    kind: CryptoErrorKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CryptoErrorKind {
    /// A PKCS#11 token failed or did not answer.
    TokenUnavailable,
    Other,
}

impl CryptoError {
    fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            kind: CryptoErrorKind::Other,
        }
    }

    /// Whether a PKCS#11 token is unavailable, in which case a later retry may succeed.
    pub fn is_outage(&self) -> bool {
        self.kind == CryptoErrorKind::TokenUnavailable
    }
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> Sha256 {
    sha2::Sha256::digest(bytes).into()
}

/// The hash of the concatenation of `parts`, with no separator.
pub fn sha256_of_parts(parts: &[&[u8]]) -> Sha256 {
    let hasher = parts.iter().fold(sha2::Sha256::new(), Digest::chain_update);
    hasher.finalize().into()
}

/// Compares in constant time.
pub fn constant_time_eq(a: &Sha256, b: &Sha256) -> bool {
    constant_time::verify_slices_are_equal(a, b).is_ok()
}

#[expect(
    clippy::expect_used,
    reason = "without randomness no key, id or signature is safe, so there is no way on"
)]
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random source failed");
    bytes
}

/// A random UUID (RFC 9562 section 5.4).
#[cfg(feature = "server")]
pub fn random_uuid() -> String {
    let random = u128::from_le_bytes(random());
    let bits = random & !(0xf << 76 | 0b11 << 62) | 4 << 76 | 0b10 << 62;
    let mut text = format!("{bits:032x}");
    for at in [20, 16, 12, 8] {
        text.insert(at, '-');
    }
    text
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Decodes unpadded base64url strictly, so that each value has exactly one encoding.
pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Decodes base64 in the standard or the URL-safe alphabet, with or without padding.
pub fn from_any_base64(text: &str) -> Option<Vec<u8>> {
    from_base64url(
        &text
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored audit chains and other verifiers depend on the exact digest.
    #[test]
    fn sha256_agrees_with_aws_lc_however_the_input_is_split() {
        let bytes: Vec<u8> = (0..=200).collect();
        for length in 0..=bytes.len() {
            let input = &bytes[..length];
            let expected = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, input);
            let (start, end) = input.split_at(length / 3);
            assert_eq!(sha256(input), expected.as_ref());
            assert_eq!(sha256_of_parts(&[start, &[], end]), expected.as_ref());
        }
    }
}
