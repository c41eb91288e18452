//! Requests that an agent signed for a client's own protocol, which the client relays to us.

use crate::authority::validation::check_identifier;
use crate::clock::Time;
use crate::crypto::{PublicKey, signed_json};
use crate::error::Error;
use crate::limits::MAX_AGENT_ID_BYTES;
use crate::proof::Proof;

/// An agent's signature over `message`. The message covers the action and the other fields here.
#[derive(Default)]
pub struct SignedRequest {
    pub agent_id: String,
    pub nonce: String,
    pub timestamp: Time,
    pub message: Vec<u8>,
    pub signature: String,
    /// Describes how `message` is built, for the error about a wrong signature.
    pub message_format: &'static str,
    pub expires: Option<Time>,
    /// A certificate chain in base64 DER, whose leaf key made the signature. If it is empty, one of
    /// the agent's registered keys must have made it.
    pub certificates: Vec<String>,
    /// The client already had this request verified, and is asking for the one action that it
    /// allows.
    pub already_verified: bool,
}

impl SignedRequest {
    /// Rebuilds the signed message from a relayed proof. See the field for `already_verified`.
    pub fn from_relayed_proof(proof: Proof, already_verified: bool) -> Result<Self, Error> {
        let invalid = |fault: &str| Error::invalid(format!("proof: {fault}"));
        let request = match proof {
            Proof::Rest(rest) => {
                // Otherwise the five signed lines could be split differently, and read with another
                // nonce.
                if [&rest.method, &rest.path, &rest.body_hash]
                    .iter()
                    .any(|line| line.contains('\n'))
                {
                    return Err(invalid("method, path and bodyHash may have no line break"));
                }
                Self {
                    message: rest.message().into(),
                    message_format: "five lines: the method, the path with its query, the body's SHA-256 in hex, the nonce and the timestamp",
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
                    message_format: "the RFC 9421 signature base, with the service's public URL",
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
                message_format: "the RFC 8785 form of message_hash, nonce, passport_id and timestamp",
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
            already_verified,
            ..request
        })
    }

    /// Checks the agent id's length and the nonce's format.
    pub fn validate(&self) -> Result<(), Error> {
        if self.agent_id.len() > MAX_AGENT_ID_BYTES {
            return Err(Error::invalid(
                "agentId: longer than the limit of 2,048 bytes",
            ));
        }
        check_identifier("nonce", &self.nonce)
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        signed_json::verifies(key, &self.message, &self.signature)
    }

    pub(super) fn wrong_signature_error(&self, key: &str) -> Error {
        Error::invalid_identity(format!(
            "the signature is wrong: it must be by {key}, over {}",
            self.message_format
        ))
    }
}
