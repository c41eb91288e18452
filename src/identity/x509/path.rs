//! Certificate path validation (RFC 5280): webpki's, plus the checks that webpki omits.

use std::time::Duration;

use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::LeafCertificate;
use crate::clock::Time;
use crate::identity::IdentityError;

/// A CA certificate that a source publishes.
#[derive(Debug)]
pub struct CaCertificate {
    der: CertificateDer<'static>,
    parsed: TrustAnchor<'static>,
    not_after: Time,
}

/// The extended key usage that the leaf must allow.
#[derive(Clone, Copy)]
pub enum CertificatePurpose {
    Client,
    Server,
}

#[derive(Debug)]
pub enum PathValidationError {
    /// No path leads to a trust anchor. A newer bundle may contain the missing CA.
    Untrusted,
    Invalid(String),
}

impl CaCertificate {
    pub fn new(der: Vec<u8>) -> Result<Self, String> {
        let der = CertificateDer::from(der);
        let parsed = webpki::anchor_from_trusted_cert(&der).map(|anchor| anchor.to_owned());
        match (parsed, expiry_and_may_sign(&der)) {
            (Ok(parsed), Some((not_after, _))) => Ok(Self {
                der,
                parsed,
                not_after,
            }),
            _ => Err("a certificate is not valid X.509 DER".into()),
        }
    }
}

impl LeafCertificate<'_> {
    /// Validates the path to one of `anchors`, and returns the earliest expiry on it.
    /// `extra_intermediates` are configured ones that the sender may have omitted.
    pub fn validate_path(
        &self,
        anchors: &[CaCertificate],
        extra_intermediates: &[CaCertificate],
        purpose: CertificatePurpose,
        now: Time,
        leeway_ms: i64,
    ) -> Result<Time, PathValidationError> {
        let invalid = |why: String| Err(PathValidationError::Invalid(why));
        if now >= self.not_after {
            let end = self.not_after;
            return invalid(format!(
                "expired at {end} and it is now {now}; get a fresh one"
            ));
        }
        if self.not_before.ms_since(now) > leeway_ms {
            return invalid(format!(
                "is not valid until {} and it is now {now}; set the clocks right",
                self.not_before
            ));
        }
        // webpki does not check whether a trust anchor has expired.
        let unexpired: Vec<_> = anchors
            .iter()
            .filter(|anchor| now < anchor.not_after)
            .collect();
        let roots: Vec<_> = unexpired
            .iter()
            .map(|anchor| anchor.parsed.clone())
            .collect();
        let intermediates = self
            .chain
            .intermediates
            .iter()
            .chain(extra_intermediates.iter().map(|ca| &ca.der));
        let intermediates: Vec<_> = intermediates
            .map(|der| CertificateDer::from(&**der))
            .collect();
        let at = Duration::from_secs(now.max(self.not_before).seconds().max(0).cast_unsigned());
        let leaf = EndEntityCert::try_from(&self.chain.leaf)?;
        let path = leaf.verify_for_usage(
            webpki::ALL_VERIFICATION_ALGS,
            &roots,
            &intermediates,
            UnixTime::since_unix_epoch(at),
            match purpose {
                CertificatePurpose::Client => KeyUsage::client_auth(),
                CertificatePurpose::Server => KeyUsage::server_auth(),
            },
            None,
            Some(&|path| check_intermediates(path).map(drop)),
        )?;
        let used = unexpired
            .iter()
            .filter(|anchor| anchor.parsed == *path.anchor());
        let anchor_expiry = used.map(|anchor| anchor.not_after).max();
        let expiries = [anchor_expiry, check_intermediates(&path)?]
            .into_iter()
            .flatten();
        Ok(expiries.fold(self.not_after, Time::min))
    }
}

impl PathValidationError {
    /// `trusted` describes the CAs that were tried, for the message.
    pub fn into_refusal(self, trusted: &str) -> IdentityError {
        IdentityError::Refused(match self {
            Self::Invalid(why) => format!("the certificate {why}"),
            Self::Untrusted => format!(
                "the certificate was not issued by an unexpired CA of {trusted}; \
                 check that its intermediates are sent with it"
            ),
        })
    }
}

impl From<Error> for PathValidationError {
    fn from(error: Error) -> Self {
        Self::Invalid(match error {
            // A rotated CA often keeps its name, so a signature mismatch also means an unknown CA.
            Error::UnknownIssuer
            | Error::InvalidSignatureForPublicKey
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => return Self::Untrusted,
            Error::CertExpired { .. } | Error::CertNotValidYet { .. } => {
                "comes with an intermediate that has expired or is not yet valid".into()
            }
            Error::EndEntityUsedAsCa => {
                "was signed by a certificate that may not sign others (cA and keyCertSign)".into()
            }
            Error::RequiredEkuNotFoundContext(_) => {
                "has an extended key usage that leaves out this use (a client needs clientAuth)".into()
            }
            Error::NameConstraintViolation => {
                "breaks a name constraint of its CA, or falls under one on URIs, which is not supported"
                    .into()
            }
            Error::UnsupportedCertVersion => "is not X.509 version 3; issue it with extensions".into(),
            other => format!("fails path validation ({other})"),
        })
    }
}

/// Checks the intermediates' key usage, which webpki ignores, and returns their earliest expiry.
fn check_intermediates<'p>(path: &'p VerifiedPath<'p>) -> Result<Option<Time>, Error> {
    let expiries =
        path.intermediate_certificates()
            .map(|ca| match expiry_and_may_sign(&ca.der()) {
                Some((not_after, true)) => Ok(not_after),
                _ => Err(Error::EndEntityUsedAsCa),
            });
    Ok(expiries.collect::<Result<Vec<_>, _>>()?.into_iter().min())
}

/// When a certificate expires, and whether its key usage lets it sign others.
fn expiry_and_may_sign(der: &[u8]) -> Option<(Time, bool)> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    let may_sign = certificate
        .key_usage()
        .ok()?
        .is_none_or(|usage| usage.value.key_cert_sign());
    Some((
        Time::from_seconds(certificate.validity().not_after.timestamp()),
        may_sign,
    ))
}
