//! Tokens that are bound to a key (RFC 8705, RFC 9449), and the proofs that their holder has it.

use super::TokenService;
use super::grants::{TokenRequest, VerifiedGrant};
use crate::error::{Error, ErrorKind};
use crate::identity::{CertificateChain, DpopProof, DpopTarget, KeyBinding};
use crate::model::replay::{REPLAY_MARGIN_MS, dpop_proof_key};

impl TokenService {
    /// The new token's `cnf`, once every bound credential in the request has been proved. The DPoP
    /// proof is yet to be used up.
    pub(super) fn binding_for(
        &self,
        request: &TokenRequest<'_>,
        claimants: &VerifiedGrant,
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
            .map_err(|why| Error::new(ErrorKind::InvalidDpopProof, why.to_string()))?;
        let mut proved = KeyBinding {
            certificate: request
                .certificate
                .as_ref()
                .map(CertificateChain::thumbprint),
            dpop_key: proof.as_ref().map(|proof| proof.key_thumbprint.clone()),
        };
        claimants
            .credentials()
            .try_for_each(|party| party.binding().check_possession(&proved))?;
        // A caller who asks for DPoP means to use the token where its certificate is not seen.
        if proof.is_some()
            && claimants
                .credentials()
                .all(|party| party.binding().certificate.is_none())
        {
            proved.certificate = None;
        }
        Ok((proved, proof))
    }

    /// A proof for the token endpoint names no agent, so it is kept by its key, not by a principal.
    pub(super) async fn consume_dpop_proof(&self, proof: &DpopProof) -> Result<(), Error> {
        let keep_ms = proof.usable_until.ms_since(self.clock.now()) + REPLAY_MARGIN_MS;
        if self
            .transactions
            .create(
                &proof.key_thumbprint,
                dpop_proof_key(proof.id),
                (),
                Some(keep_ms),
            )
            .await?
        {
            return Ok(());
        }
        Err(Error::new(ErrorKind::InvalidDpopProof, REPLAYED))
    }
}

const REPLAYED: &str = "the DPoP proof has been used before; make a new one for each request";
