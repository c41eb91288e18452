//! Sender-constrained tokens: binding to a client certificate (RFC 8705) or a DPoP key (RFC 9449).

use super::TokenService;
use super::grants::{TokenRequest, VerifiedGrant};
use crate::error::{Error, ErrorKind};
use crate::identity::{CertificateChain, DpopProof, DpopTarget, KeyBinding};
use crate::model::replay::{REPLAY_MARGIN_MS, dpop_proof_key};

const REPLAYED_PROOF_HINT: &str =
    "the DPoP proof has been used before; make a new one for each request";

impl TokenService {
    /// Checks proof of possession for every key-bound credential in the request. Returns the new
    /// token's `cnf`, and the DPoP proof, which the caller must still consume.
    pub(super) fn verify_key_binding(
        &self,
        request: &TokenRequest<'_>,
        grant: &VerifiedGrant,
    ) -> Result<(KeyBinding, Option<DpopProof>), Error> {
        let proof = request.dpop.as_ref().map(|(proof, url)| {
            let target = DpopTarget {
                method: "POST",
                url,
                access_token: None,
            };
            DpopProof::verify(proof, &target, self.clock.now())
        });
        let proof = proof
            .transpose()
            .map_err(|error| Error::new(ErrorKind::InvalidDpopProof, error.to_string()))?;
        let mut proved = KeyBinding {
            certificate: request
                .certificate
                .as_ref()
                .map(CertificateChain::thumbprint),
            dpop_key: proof.as_ref().map(|proof| proof.key_thumbprint.clone()),
        };
        grant
            .credentials()
            .try_for_each(|credential| credential.binding().check_possession(&proved))?;
        // A caller that sends a DPoP proof intends to use the token where its certificate is not
        // visible. So drop the certificate binding, unless a credential already has one.
        if proof.is_some()
            && grant
                .credentials()
                .all(|credential| credential.binding().certificate.is_none())
        {
            proved.certificate = None;
        }
        Ok((proved, proof))
    }

    /// Records the proof as used, and fails on a replay. A proof for the token endpoint names no
    /// agent, so its partition key is the key's thumbprint instead of a principal.
    pub(super) async fn consume_dpop_proof(&self, proof: &DpopProof) -> Result<(), Error> {
        let ttl_ms = proof.usable_until.ms_since(self.clock.now()) + REPLAY_MARGIN_MS;
        if self
            .transactions
            .create(
                &proof.key_thumbprint,
                dpop_proof_key(proof.id),
                (),
                Some(ttl_ms),
            )
            .await?
        {
            return Ok(());
        }
        Err(Error::new(ErrorKind::InvalidDpopProof, REPLAYED_PROOF_HINT))
    }
}
