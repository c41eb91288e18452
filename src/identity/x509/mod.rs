//! Client certificates: X.509-SVIDs, and ordinary ones from a configured CA.

pub mod forwarded;
mod leaf;
mod path;

use rustls::pki_types::CertificateDer;

use super::{IdentityError, refuse};
use crate::crypto::{PublicKey, base64url, sha256};

pub use leaf::Leaf;
pub use path::{Anchor, PathError, Purpose};

const MAX_CERTIFICATES: usize = 10;

/// A certificate and the intermediates that came with it. Nothing about them is verified, and
/// whoever makes a chain answers for its sender having proved the key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    leaf: CertificateDer<'static>,
    intermediates: Vec<CertificateDer<'static>>,
}

impl Chain {
    /// The leaf comes first. `None` when there is no certificate at all.
    pub fn new(
        certificates: impl IntoIterator<Item = CertificateDer<'static>>,
    ) -> Result<Option<Self>, IdentityError> {
        let mut certificates = certificates.into_iter();
        let Some(leaf) = certificates.next() else {
            return Ok(None);
        };
        let intermediates: Vec<_> = certificates.filter(|other| *other != leaf).collect();
        if intermediates.len() >= MAX_CERTIFICATES {
            return refuse(format!(
                "the certificate chain is longer than the limit of {MAX_CERTIFICATES}"
            ));
        }
        Ok(Some(Self {
            leaf,
            intermediates,
        }))
    }

    /// The leaf's `x5t#S256` (RFC 8705 section 3.1).
    pub fn thumbprint(&self) -> String {
        base64url(sha256(&self.leaf))
    }

    /// The leaf's key.
    pub fn public_key(&self) -> Result<PublicKey, IdentityError> {
        let parsed = x509_parser::parse_x509_certificate(&self.leaf).ok();
        let key = parsed.and_then(|(_, leaf)| PublicKey::from_der(leaf.public_key().raw).ok());
        key.map_or_else(|| refuse("the certificate's key cannot be used"), Ok)
    }
}
