//! Signatures that an agent made for a platform's own protocol, which the platform relays.

use std::sync::Arc;

use super::SignedRequest;
use crate::authority::live::Live;
use crate::authority::records::Agent;
use crate::authority::{Authority, Error};
use crate::clock::Time;
use crate::crypto::{PublicKey, from_any_base64, signed_json};
use crate::identity::Chain;
use crate::proof::Proof;

impl SignedRequest {
    /// `verified` says that the client has had this proof verified, and now asks for its one action.
    pub fn relayed(proof: Proof, verified: bool) -> Result<Self, Error> {
        let invalid = |fault: &str| Error::invalid(format!("proof: {fault}"));
        let request = match proof {
            Proof::Rest(rest) => {
                // Else the five lines could be cut in another place, and read with another nonce.
                if [&rest.method, &rest.path, &rest.body_hash]
                    .iter()
                    .any(|line| line.contains('\n'))
                {
                    return Err(invalid("method, path and bodyHash may have no line break"));
                }
                Self {
                    message: rest.message().into(),
                    form: "five lines: the method, the path with its query, the body's SHA-256 in hex, the nonce and the timestamp",
                    agent_id: rest.agent_id,
                    nonce: rest.nonce,
                    timestamp: Time::from_ms(rest.timestamp),
                    signature: rest.signature,
                    certificates: rest.certificates,
                    ..Self::default()
                }
            }
            Proof::HttpSignature(signed) => {
                let parameters = signed.parameters().map_err(invalid)?;
                Self {
                    message: signed.base.into(),
                    form: "the RFC 9421 signature base, with the service's public URL",
                    agent_id: parameters.key_id,
                    nonce: parameters.nonce,
                    timestamp: Time::from_seconds(parameters.created),
                    expires: parameters.expires.map(Time::from_seconds),
                    signature: signed.signature,
                    certificates: signed.certificates,
                    ..Self::default()
                }
            }
            Proof::Mcps(envelope) => Self {
                message: signed_json::canonical(&envelope.signed_object())?,
                form: "the RFC 8785 form of message_hash, nonce, passport_id and timestamp",
                timestamp: envelope
                    .timestamp
                    .parse()
                    .map_err(|_| invalid("timestamp is not an RFC 3339 time"))?,
                agent_id: envelope.passport_id,
                nonce: envelope.nonce,
                signature: envelope.signature,
                ..Self::default()
            },
        };
        Ok(Self {
            verified,
            ..request
        })
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        signed_json::verifies(key, &self.message, &self.signature)
    }

    pub(super) fn wrong_signature(&self, key: &str) -> Error {
        Error::identity(format!(
            "the signature is wrong: it must be by {key}, over {}",
            self.form
        ))
    }
}

impl Authority {
    /// Checks a signature by the key of a certificate (attp-01 section 12.7), and gives the principal.
    /// Like a first exchange, a first request enrols the agent.
    pub(super) async fn certified_signer(
        self: &Arc<Self>,
        request: &SignedRequest,
    ) -> Result<String, Error> {
        let unreadable = || Error::identity("a certificate is not base64 DER");
        let ders = request
            .certificates
            .iter()
            .map(|text| from_any_base64(text).map(Into::into));
        let chain = Chain::new(ders.collect::<Option<Vec<_>>>().ok_or_else(unreadable)?)?
            .ok_or_else(unreadable)?;
        let identity = self.verifier.verify_certificate(&chain).await?;
        if identity.agent_id != request.agent_id {
            return Err(Error::identity("the certificate is another agent's"));
        }
        if !request.is_signed_by(&chain.public_key()?) {
            return Err(
                request.wrong_signature("the certificate's key, which must be P-256 or Ed25519")
            );
        }
        let principal = self.home_of(&identity).await?.principal.clone();
        if self
            .ledger
            .get(&principal, &Agent::key(&identity.agent_id))
            .await?
            .is_none()
        {
            let (authority, keys) = (self.clone(), Live::keys(&principal, &identity.agent_id));
            let enrolled = self.ledger.transact(&principal, keys, move |txn| {
                let live = authority.enrolled(txn, &identity)?;
                authority.admit_running(txn, &identity, live).map(drop)
            });
            enrolled.await?;
        }
        Ok(principal)
    }
}
