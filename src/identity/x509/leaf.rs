//! What a leaf certificate must be, and whom it names.

use spiffe::SpiffeId;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::Chain;
use crate::clock::Time;
use crate::identity::{CertificateName, IdentityError, check_agent_id, refuse, svid};

/// A certificate that is fit to be a leaf. Its issuer is not yet known to be trusted.
pub struct Leaf<'a> {
    pub(super) chain: &'a Chain,
    pub(super) not_before: Time,
    pub(super) not_after: Time,
    certificate: X509Certificate<'a>,
    names: Vec<GeneralName<'a>>,
}

impl<'a> Leaf<'a> {
    /// X509-SVID section 5.2, which suits any client certificate.
    pub fn of(chain: &'a Chain) -> Result<Self, IdentityError> {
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
        let uris = self.names(CertificateName::Uri);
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

    /// With several names of the kind, their order would pick the agent, so that is refused.
    pub fn agent_id(&self, kind: CertificateName) -> Result<String, IdentityError> {
        match self.names(kind).as_slice() {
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

    fn names(&self, kind: CertificateName) -> Vec<&str> {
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

/// RFC 5280 section 4.2.1.6.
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
