//! Path validation (RFC 5280): webpki's, with the checks that it leaves out.

use std::time::Duration;

use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::Leaf;
use crate::clock::Time;
use crate::identity::IdentityError;

/// A CA certificate that a source publishes.
#[derive(Debug)]
pub struct Anchor {
    der: CertificateDer<'static>,
    parsed: TrustAnchor<'static>,
    not_after: Time,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Client,
    Server,
}

#[derive(Debug)]
pub enum PathError {
    /// No path leads to any of the anchors; a newer bundle may have one.
    Untrusted,
    Invalid(String),
}

impl Anchor {
    pub fn new(der: Vec<u8>) -> Result<Self, String> {
        let der = CertificateDer::from(der);
        let parsed = webpki::anchor_from_trusted_cert(&der).map(|anchor| anchor.to_owned());
        match (parsed, issuer_facts(&der)) {
            (Ok(parsed), Some((not_after, _))) => Ok(Self {
                der,
                parsed,
                not_after,
            }),
            _ => Err("a certificate is not valid X.509 DER".into()),
        }
    }
}

impl Leaf<'_> {
    /// Gives the moment when the first certificate on the path expires. `known` are intermediates
    /// that the sender may have left out.
    pub fn validate(
        &self,
        anchors: &[Anchor],
        known: &[Anchor],
        purpose: Purpose,
        now: Time,
        leeway_ms: i64,
    ) -> Result<Time, PathError> {
        let invalid = |why: String| Err(PathError::Invalid(why));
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
        // webpki takes an anchor's word whatever its dates.
        let live: Vec<_> = anchors
            .iter()
            .filter(|anchor| now < anchor.not_after)
            .collect();
        let roots: Vec<_> = live.iter().map(|anchor| anchor.parsed.clone()).collect();
        let intermediates = self
            .chain
            .intermediates
            .iter()
            .chain(known.iter().map(|ca| &ca.der));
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
                Purpose::Client => KeyUsage::client_auth(),
                Purpose::Server => KeyUsage::server_auth(),
            },
            None,
            Some(&|path| intermediates_end(path).map(drop)),
        )?;
        let used = live.iter().filter(|anchor| anchor.parsed == *path.anchor());
        let anchor_end = used.map(|anchor| anchor.not_after).max();
        let ends = [anchor_end, intermediates_end(&path)?]
            .into_iter()
            .flatten();
        Ok(ends.fold(self.not_after, Time::min))
    }
}

impl PathError {
    /// `trusted` names the CAs that were tried.
    pub fn refusal(self, trusted: &str) -> IdentityError {
        IdentityError::Refused(match self {
            Self::Invalid(why) => format!("the certificate {why}"),
            Self::Untrusted => format!(
                "the certificate was not issued by an unexpired CA of {trusted}; \
                 check that its intermediates are sent with it"
            ),
        })
    }
}

impl From<Error> for PathError {
    fn from(error: Error) -> Self {
        Self::Invalid(match error {
            // A CA often keeps its name when it changes its key.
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

/// Checks the intermediates' key usage, which webpki ignores, and gives their earliest expiry.
fn intermediates_end<'p>(path: &'p VerifiedPath<'p>) -> Result<Option<Time>, Error> {
    let ends = path
        .intermediate_certificates()
        .map(|ca| match issuer_facts(&ca.der()) {
            Some((not_after, true)) => Ok(not_after),
            _ => Err(Error::EndEntityUsedAsCa),
        });
    Ok(ends.collect::<Result<Vec<_>, _>>()?.into_iter().min())
}

/// When a certificate expires, and whether its key usage lets it sign others.
fn issuer_facts(der: &[u8]) -> Option<(Time, bool)> {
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
