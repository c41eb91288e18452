//! Verifies client certificates: an X.509-SVID against its trust domain's bundle, and any other
//! against the configured client CAs.

use super::key_cache::KeyCache;
use super::key_set::TrustedKeys;
use super::x509::{
    CaCertificate, CertificateChain, CertificatePurpose, LeafCertificate, PathValidationError,
};
use super::{IdentityError, IdentityVerifier, VerifiedIdentity, refuse};
use crate::clock::Time;

impl IdentityVerifier {
    /// The identity has no `issued_at`, because possession of the key was proved just now, however
    /// old the certificate is.
    pub async fn verify_certificate(
        &self,
        chain: &CertificateChain,
    ) -> Result<VerifiedIdentity, IdentityError> {
        let leaf = LeafCertificate::parse(chain)?;
        let identity = |keys: &KeyCache, id, expires_at| {
            VerifiedIdentity::new(keys.source_id().to_owned(), id, expires_at)
        };
        if let Some(id) = leaf.spiffe_id()? {
            let domain = self.trust_domain(id.trust_domain_name())?;
            let intermediates = domain
                .intermediates
                .as_ref()
                .and_then(|file| file.current_at(self.clock.now()));
            let intermediates = intermediates
                .as_ref()
                .map_or(&[][..], |set| &set.ca_certificates);
            let validate = |set: &TrustedKeys| self.validate_client_path(&leaf, set, intermediates);
            let validated = domain
                .keys
                .check_with_reload(validate, is_untrusted)
                .await?;
            let expires_at =
                validated.map_err(|error| error.into_refusal(domain.keys.source_id()))?;
            return Ok(identity(&domain.keys, id.to_string(), expires_at));
        }
        if self.client_cas.is_empty() {
            return refuse(
                "the certificate has no spiffe:// URI SAN, and no [[x509]] CA is configured for others",
            );
        }
        let mut refusal = PathValidationError::Untrusted.into_refusal("any [[x509]] source");
        for ca in &self.client_cas {
            match ca
                .keys
                .check_with_reload(
                    |set| self.validate_client_path(&leaf, set, &[]),
                    is_untrusted,
                )
                .await
            {
                Ok(Ok(expires_at)) => {
                    return Ok(identity(
                        &ca.keys,
                        leaf.agent_id(ca.settings.agent_name)?,
                        expires_at,
                    ));
                }
                Ok(Err(PathValidationError::Untrusted)) => {}
                Ok(Err(error)) => refusal = error.into_refusal(ca.keys.source_id()),
                Err(outage) => refusal = outage,
            }
        }
        Err(refusal)
    }

    fn validate_client_path(
        &self,
        leaf: &LeafCertificate<'_>,
        set: &TrustedKeys,
        intermediates: &[CaCertificate],
    ) -> Result<Time, PathValidationError> {
        leaf.validate_path(
            &set.ca_certificates,
            intermediates,
            CertificatePurpose::Client,
            self.clock.now(),
            self.leeway_ms,
        )
    }
}

fn is_untrusted(error: &PathValidationError) -> bool {
    matches!(error, PathValidationError::Untrusted)
}
