//! Signatures that an agent made for a platform's own protocol, which the platform relays.

use crate::authority::validation::check_name;
use crate::clock::Time;
use crate::crypto::{PublicKey, signed_json};
use crate::error::Error;
use crate::limits::MAX_AGENT_ID_BYTES;
use crate::proof::Proof;

/// An agent's signature over `message`, which holds the action and the other members here.
#[derive(Default)]
pub struct SignedRequest {
    pub agent_id: String,
    pub nonce: String,
    pub timestamp: Time,
    pub message: Vec<u8>,
    pub signature: String,
    /// What `message` is, in words, for a signer who got it wrong.
    pub form: &'static str,
    pub expires: Option<Time>,
    /// A chain in base64 DER, whose first key signed. With none, a registered key did.
    pub certificates: Vec<String>,
    /// The client has had it verified already, and now asks for its one action.
    pub verified: bool,
}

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

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        signed_json::verifies(key, &self.message, &self.signature)
    }

    pub(super) fn wrong_signature(&self, key: &str) -> Error {
        Error::identity(format!(
            "the signature is wrong: it must be by {key}, over {}",
            self.form
        ))
    }
}

impl SignedRequest {
    pub fn check(&self) -> Result<(), Error> {
        if self.agent_id.len() > MAX_AGENT_ID_BYTES {
            return Err(Error::invalid(
                "agentId: longer than the limit of 2,048 bytes",
            ));
        }
        check_name("nonce", &self.nonce)
    }
}
