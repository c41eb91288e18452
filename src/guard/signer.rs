//! The agent's side of the REST binding (attp-01 sections 12.2 and 12.7).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;

use super::credential::{AGENT_ID, CERTIFICATE, NONCE, SIGNATURE, TIMESTAMP};
use super::refusal::{header_id, header_text};
use super::{Error, fresh_id};
use crate::clock::Clock;
use crate::crypto::{Signer, SoftwareKey, pem, sha256};
use crate::proof::Rest;

/// Signs an agent's requests, so that it needs no token.
#[non_exhaustive]
pub struct RequestSigner {
    agent_id: String,
    key: SoftwareKey,
    certificates: Vec<String>,
}

impl RequestSigner {
    /// For an agent with a P-256 or Ed25519 private key, in PEM, whose public half is registered.
    pub fn new(agent_id: impl Into<String>, private_key_pem: &str) -> Result<Self, Error> {
        let key = SoftwareKey::from_pem(private_key_pem).map_err(|error| Error(error.0))?;
        Ok(Self {
            agent_id: agent_id.into(),
            key,
            certificates: Vec::new(),
        })
    }

    /// For a SPIFFE workload, whose key is its X.509-SVID's and whose id is its SPIFFE ID. The PEM
    /// holds the SVID and then any intermediates. Make a new signer when the SVID rotates.
    pub fn with_certificates(mut self, chain_pem: &str) -> Result<Self, Error> {
        self.certificates = pem::decode_all("CERTIFICATE", chain_pem)
            .map(|der| STANDARD.encode(der))
            .collect();
        if self.certificates.is_empty() {
            return Err(Error("no PEM certificate was found".into()));
        }
        Ok(self)
    }

    /// The headers to add to one request, which is good once. `path` includes any query, and it and
    /// `body` must be sent exactly as they are given here.
    pub fn sign(&self, method: &str, path: &str, body: &[u8]) -> Result<HeaderMap, Error> {
        let request = Rest {
            agent_id: String::new(),
            method: method.to_owned(),
            path: path.to_owned(),
            body_hash: hex::encode(sha256(body)),
            nonce: fresh_id(),
            timestamp: Clock::system().now().ms(),
            signature: String::new(),
            certificates: Vec::new(),
        };
        let signature = self
            .key
            .sign(request.message().as_bytes())
            .map_err(|error| Error(error.0))?;
        let mut headers = HeaderMap::new();
        headers.insert(AGENT_ID, header_id(&self.agent_id));
        headers.insert(NONCE, header_text(&request.nonce));
        headers.insert(TIMESTAMP, request.timestamp.into());
        headers.insert(SIGNATURE, header_text(&STANDARD.encode(signature)));
        if !self.certificates.is_empty() {
            headers.insert(CERTIFICATE, header_text(&self.certificates.join(",")));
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
