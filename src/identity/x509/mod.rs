//! X.509 client certificates: X.509-SVIDs, and those of a configured client CA.

pub mod forwarded;
mod leaf;
mod path;

use rustls::pki_types::CertificateDer;

use super::{IdentityError, refuse};
use crate::crypto::{PublicKey, base64url, sha256};

pub use leaf::LeafCertificate;
pub use path::{CaCertificate, CertificatePurpose, PathValidationError};

const MAX_CERTIFICATES: usize = 10;

/// A leaf certificate and the intermediates sent with it, all unverified. The code that builds one
/// is responsible for the sender having proved possession of the leaf's key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateChain {
    leaf: CertificateDer<'static>,
    intermediates: Vec<CertificateDer<'static>>,
}

impl CertificateChain {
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
