//! Finds the source of a client certificate and checks the certificate against it.

use super::key_cache::KeyCache;
use super::key_set::KeySet;
use super::x509::{Anchor, Chain, Leaf, PathError, Purpose};
use super::{IdentityError, VerifiedIdentity, Verifier, refuse};
use crate::clock::Time;

impl Verifier {
    /// The identity has no `issued_at`: the key was proved just now, however old the certificate.
    pub async fn verify_certificate(
        &self,
        chain: &Chain,
    ) -> Result<VerifiedIdentity, IdentityError> {
        let leaf = Leaf::of(chain)?;
        let identity = |keys: &KeyCache, id, expires_at| {
            VerifiedIdentity::new(keys.source().to_owned(), id, expires_at)
        };
        if let Some(id) = leaf.spiffe_id()? {
            let domain = self.domain(id.trust_domain_name())?;
            let known = domain
                .intermediates
                .as_ref()
                .and_then(|file| file.current(self.clock.now()));
            let known = known.as_ref().map_or(&[][..], |set| &set.authorities);
            let validate = |set: &KeySet| self.validate(&leaf, set, known);
            let verdict = domain.keys.check(validate, is_untrusted).await?;
            let expires_at = verdict.map_err(|error| error.refusal(domain.keys.source()))?;
            return Ok(identity(&domain.keys, id.to_string(), expires_at));
        }
        if self.authorities.is_empty() {
            return refuse(
                "the certificate has no spiffe:// URI SAN, and no [[x509]] CA is configured for others",
            );
        }
        let mut refusal = PathError::Untrusted.refusal("any [[x509]] source");
        for ca in &self.authorities {
            match ca
                .keys
                .check(|set| self.validate(&leaf, set, &[]), is_untrusted)
                .await
            {
                Ok(Ok(expires_at)) => {
                    return Ok(identity(
                        &ca.keys,
                        leaf.agent_id(ca.settings.agent_name)?,
                        expires_at,
                    ));
                }
                Ok(Err(PathError::Untrusted)) => {}
                Ok(Err(error)) => refusal = error.refusal(ca.keys.source()),
                Err(outage) => refusal = outage,
            }
        }
        Err(refusal)
    }

    fn validate(&self, leaf: &Leaf<'_>, set: &KeySet, known: &[Anchor]) -> Result<Time, PathError> {
        leaf.validate(
            &set.authorities,
            known,
            Purpose::Client,
            self.clock.now(),
            self.leeway_ms,
        )
    }
}

fn is_untrusted(error: &PathError) -> bool {
    matches!(error, PathError::Untrusted)
}
