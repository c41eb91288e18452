//! The `proof` that a resource server relays to the authority, and the message that each kind of
//! proof signs.
//!
//! The authority rebuilds the signed message from its parts. If it accepted the message as given, a
//! resource server could present anything that an agent had ever signed as a request with a fresh
//! nonce.

use serde::{Deserialize, Serialize};

/// A request signature, as the resource server received it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Proof {
    /// The signed `X-ATTP-*` headers (attp-01 sections 12.2 and 12.7).
    Rest(RestProof),
    /// An HTTP message signature (RFC 9421).
    HttpSignature(HttpSignature),
    /// An MCPS envelope.
    Mcps(McpsProof),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RestProof {
    pub agent_id: String,
    pub method: String,
    /// The path, including the query.
    pub path: String,
    /// The SHA-256 of the body, in lower-case hex.
    pub body_hash: String,
    pub nonce: String,
    /// Milliseconds since 1970.
    pub timestamp: i64,
    pub signature: String,
    /// An X.509-SVID and its intermediates, as base64 DER. If empty, the agent's registered key is
    /// used.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpSignature {
    /// The signature base (RFC 9421 section 2.5). Its last line names the agent, nonce and time.
    pub base: String,
    pub signature: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct McpsProof {
    /// The agent's id.
    pub passport_id: String,
    /// The hex SHA-256 of the RFC 8785 form of the message without `mcps`.
    pub message_hash: String,
    pub nonce: String,
    /// RFC 3339, exactly as it was signed.
    pub timestamp: String,
    pub signature: String,
}

/// The RFC 9421 signature parameters that ATTP requires or honours. Times are Unix seconds.
pub struct SignatureParameters {
    pub key_id: String,
    pub nonce: String,
    pub created: i64,
    pub expires: Option<i64>,
}

/// The prefix of the last line of a signature base.
pub const SIGNATURE_PARAMS: &str = "\"@signature-params\": ";

impl RestProof {
    pub fn message(&self) -> String {
        let Self {
            method,
            path,
            body_hash,
            nonce,
            timestamp,
            ..
        } = self;
        format!("{method}\n{path}\n{body_hash}\n{nonce}\n{timestamp}")
    }
}

impl HttpSignature {
    pub fn parameters(&self) -> Result<SignatureParameters, &'static str> {
        let last = self
            .base
            .rsplit('\n')
            .next()
            .and_then(|line| line.strip_prefix(SIGNATURE_PARAMS));
        let list = last.and_then(|text| sfv::Parser::new(text).parse::<sfv::List>().ok());
        let Some([sfv::ListEntry::InnerList(covered)]) = list.as_deref() else {
            return Err("the signature base does not end with its @signature-params");
        };
        let text = |name: &str| Some(covered.params.get(name)?.as_string()?.as_str().to_owned());
        let seconds = |name: &str| covered.params.get(name)?.as_integer().map(i64::from);
        match (text("keyid"), text("nonce"), seconds("created")) {
            (Some(key_id), Some(nonce), Some(created)) => Ok(SignatureParameters {
                key_id,
                nonce,
                created,
                expires: seconds("expires"),
            }),
            _ => {
                Err("the signature needs the parameters keyid (the agent's id), nonce and created")
            }
        }
    }
}

impl McpsProof {
    /// The object whose RFC 8785 form the agent signs.
    pub fn signed_object(&self) -> serde_json::Value {
        serde_json::json!({
            "message_hash": self.message_hash,
            "nonce": self.nonce,
            "passport_id": self.passport_id,
            "timestamp": self.timestamp,
        })
    }
}
