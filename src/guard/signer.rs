//! Request signing for agents: the client side of the REST binding (attp-01 sections 12.2 and
//! 12.7).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;

use super::credential::{AGENT_ID, CERTIFICATE, NONCE, SIGNATURE, TIMESTAMP};
use super::refusal::{encode_header_id, encode_header_text};
use super::{Error, random_id};
use crate::clock::Clock;
use crate::crypto::{Signer, SoftwareKey, pem, sha256};
use crate::proof::RestProof;

/// Signs an agent's requests, as an alternative to sending an access token.
#[non_exhaustive]
pub struct RequestSigner {
    agent_id: String,
    key: SoftwareKey,
    certificates: Vec<String>,
}

impl RequestSigner {
    /// Creates a signer from a P-256 or Ed25519 private key in PEM. The public key must be
    /// registered for the agent, unless you add [certificates](Self::with_certificates).
    pub fn new(agent_id: impl Into<String>, private_key_pem: &str) -> Result<Self, Error> {
        let key = SoftwareKey::from_pem(private_key_pem).map_err(|error| Error(error.message))?;
        Ok(Self {
            agent_id: agent_id.into(),
            key,
            certificates: Vec::new(),
        })
    }

    /// Attaches an X.509-SVID, for a SPIFFE workload. The signer's key must be the SVID's key, and
    /// its agent id the SPIFFE ID. `chain_pem` holds the SVID followed by any intermediates. Create
    /// a new signer when the SVID rotates.
    pub fn with_certificates(mut self, chain_pem: &str) -> Result<Self, Error> {
        self.certificates = pem::decode_all("CERTIFICATE", chain_pem)
            .map(|der| STANDARD.encode(der))
            .collect();
        if self.certificates.is_empty() {
            return Err(Error("no PEM certificate was found".into()));
        }
        Ok(self)
    }

    /// Returns the headers to add to one request. They are valid for a single use. `path` includes
    /// any query. Send `path` and `body` exactly as they are given here.
    pub fn sign(&self, method: &str, path: &str, body: &[u8]) -> Result<HeaderMap, Error> {
        let request = RestProof {
            agent_id: String::new(),
            method: method.to_owned(),
            path: path.to_owned(),
            body_hash: hex::encode(sha256(body)),
            nonce: random_id(),
            timestamp: Clock::system().now().ms(),
            signature: String::new(),
            certificates: Vec::new(),
        };
        let signature = self
            .key
            .sign(request.message().as_bytes())
            .map_err(|error| Error(error.message))?;
        let mut headers = HeaderMap::new();
        headers.insert(AGENT_ID, encode_header_id(&self.agent_id));
        headers.insert(NONCE, encode_header_text(&request.nonce));
        headers.insert(TIMESTAMP, request.timestamp.into());
        headers.insert(SIGNATURE, encode_header_text(&STANDARD.encode(signature)));
        if !self.certificates.is_empty() {
            headers.insert(
                CERTIFICATE,
                encode_header_text(&self.certificates.join(",")),
            );
        }
        Ok(headers)
    }
}

impl fmt::Debug for RequestSigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestSigner")
            .field("agent_id", &self.agent_id)
            .finish_non_exhaustive()
    }
}
