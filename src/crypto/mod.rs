//! Hashes, keys and signatures. Every primitive is aws-lc-rs's; this module adds the formats.

#[cfg(feature = "server")]
mod errands;
#[cfg(all(feature = "server", any(test, fuzzing)))]
pub mod fuzzing;
mod jcs;
pub mod jws;
pub mod pem;
#[cfg(feature = "server")]
pub mod pkcs11;
mod public_key;
pub mod signed_json;
mod signer;
#[cfg(feature = "server")]
mod vault;

use aws_lc_rs::{constant_time, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

pub use public_key::{Algorithm, KeyType, PublicKey};
pub use signer::{Signer, SoftwareKey};
#[cfg(feature = "server")]
pub use vault::{Custody, Seal, Vault};

pub type Sha256 = [u8; 32];

/// Why a key, signature or signed object was not accepted or could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CryptoError(pub String);

impl CryptoError {
    fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> Sha256 {
    as_array(digest::digest(&digest::SHA256, bytes.as_ref()))
}

/// The hash of the parts, joined with nothing between them.
pub fn sha256_of_parts(parts: &[&[u8]]) -> Sha256 {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(part);
    }
    as_array(context.finish())
}

fn as_array(digest: digest::Digest) -> Sha256 {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest.as_ref());
    hash
}

/// Compares in constant time.
pub fn same_hash(a: &Sha256, b: &Sha256) -> bool {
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

/// Strict, so that one value has one spelling.
pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Either alphabet, padded or not.
pub fn from_any_base64(text: &str) -> Option<Vec<u8>> {
    from_base64url(
        &text
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_"),
    )
}
