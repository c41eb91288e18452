//! Checks a leaf certificate's constraints, and reads the identity in it.

use spiffe::SpiffeId;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::CertificateChain;
use crate::clock::Time;
use crate::identity::{CertificateName, IdentityError, check_agent_id, refuse, svid};

/// A certificate that is valid as a leaf. Its path has not been validated yet.
pub struct LeafCertificate<'a> {
    pub(super) chain: &'a CertificateChain,
    pub(super) not_before: Time,
    pub(super) not_after: Time,
    certificate: X509Certificate<'a>,
    names: Vec<GeneralName<'a>>,
}

impl<'a> LeafCertificate<'a> {
    /// Applies the leaf checks of X509-SVID section 5.2, which suit any client certificate.
    pub fn parse(chain: &'a CertificateChain) -> Result<Self, IdentityError> {
        let unreadable =
            |_| IdentityError::Refused("the certificate is not valid X.509 DER".into());
        let (_, certificate) =
            X509Certificate::from_der(&chain.leaf).map_err(|error| unreadable(error.into()))?;
        let usage = certificate
            .key_usage()
            .map_err(unreadable)?
            .map(|usage| *usage.value);
        if certificate.is_ca() || usage.is_some_and(|u| u.key_cert_sign() || u.crl_sign()) {
            return refuse(
                "the certificate is a CA certificate (cA, keyCertSign or cRLSign is set) used as \
                 a leaf; present the workload's own certificate",
            );
        }
        if usage.is_some_and(|usage| !usage.digital_signature()) {
            return refuse("the certificate's key usage lacks digitalSignature");
        }
        let names = certificate
            .extensions()
            .iter()
            .find_map(|e| match e.parsed_extension() {
                x509_parser::extensions::ParsedExtension::SubjectAlternativeName(san) => {
                    Some(san.general_names.clone())
                }
                _ => None,
            });
        Ok(Self {
            chain,
            not_before: Time::from_seconds(certificate.validity().not_before.timestamp()),
            not_after: Time::from_seconds(certificate.validity().not_after.timestamp()),
            names: names.unwrap_or_default(),
            certificate,
        })
    }

    /// `None` for a certificate that does not claim to be an SVID.
    pub fn spiffe_id(&self) -> Result<Option<SpiffeId>, IdentityError> {
        let uris = self.names_of_kind(CertificateName::Uri);
        let is_uri = |name: &&GeneralName| match name {
            GeneralName::Invalid(tag, _) => tag.0 == URI_TAG,
            name => matches!(name, GeneralName::URI(_)),
        };
        let count = self.names.iter().filter(is_uri).count();
        match uris.iter().find(|uri| svid::has_scheme(uri)) {
            None => Ok(None),
            Some(id) if count == 1 => svid::parse_id(id).map(Some),
            Some(_) => refuse(format!(
                "the certificate has {count} URI SANs; an X.509-SVID has exactly one"
            )),
        }
    }

    /// The certificate's only name of this kind. Several are refused, since their order would then
    /// decide the agent's identity.
    pub fn agent_id(&self, kind: CertificateName) -> Result<String, IdentityError> {
        match self.names_of_kind(kind).as_slice() {
            [name] => check_agent_id(name)
                .map(|()| (*name).to_owned())
                .or_else(refuse),
            names => refuse(format!(
                "the certificate has {} names of the kind that agent_name asks for ({}); it needs \
                 exactly one",
                names.len(),
                kind.describe(),
            )),
        }
    }

    fn names_of_kind(&self, kind: CertificateName) -> Vec<&str> {
        if kind == CertificateName::CommonName {
            let names = self.certificate.subject().iter_common_name();
            return names.filter_map(|name| name.as_str().ok()).collect();
        }
        let of_kind = self.names.iter().filter_map(|name| match (kind, name) {
            (CertificateName::Dns, GeneralName::DNSName(text))
            | (CertificateName::Uri, GeneralName::URI(text))
            | (CertificateName::Email, GeneralName::RFC822Name(text)) => Some(*text),
            _ => None,
        });
        of_kind.collect()
    }
}

/// The tag of a URI in a `GeneralName` (RFC 5280 section 4.2.1.6).
const URI_TAG: u32 = 6;

impl CertificateName {
    fn describe(self) -> &'static str {
        match self {
            Self::CommonName => "common name",
            Self::Dns => "DNS SAN",
            Self::Uri => "URI SAN",
            Self::Email => "email SAN",
        }
    }
}
