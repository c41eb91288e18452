//! Extracts the credential from a request. Nothing here verifies it.

use axum::extract::OriginalUri;
use http::header::{AUTHORIZATION, AsHeaderName};
use http::request::Parts;
use http::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::{Value, json};

use super::{ClientCertificate, Guard, Refusal, message_signature};
use crate::crypto::jws::Jws;
use crate::crypto::sha256;
use crate::proof::{Proof, RestProof};

pub const AGENT_ID: &str = "x-attp-agent-id";
pub const SIGNATURE: &str = "x-attp-signature";
pub const NONCE: &str = "x-attp-nonce";
pub const TIMESTAMP: &str = "x-attp-timestamp";
pub const CERTIFICATE: &str = "x-attp-certificate";

/// Serializes as the credential members of a request to the authority.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Credential {
    Token(TokenCredential),
    #[serde(rename_all = "camelCase")]
    Signed {
        proof: Proof,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        proof_verified: bool,
    },
}

#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TokenCredential {
    pub(super) token: String,
    pub(super) audience: String,
    pub(super) certificate_thumbprint: Option<String>,
    pub(super) dpop: Option<Value>,
    pub(super) dpop_thumbprint: Option<String>,
}

/// The kind of credential in a request's headers. A token takes precedence over any signature.
#[derive(Clone, Copy, PartialEq)]
pub enum CredentialKind {
    Token,
    SignedHeaders,
    MessageSignature,
}

impl CredentialKind {
    pub fn detect(headers: &HeaderMap) -> Option<Self> {
        let token = headers.get_all(AUTHORIZATION).iter().any(|value| {
            value
                .to_str()
                .is_ok_and(|text| parse_authorization(text).is_some())
        });
        if token {
            Some(Self::Token)
        } else if headers.contains_key(SIGNATURE) {
            Some(Self::SignedHeaders)
        } else {
            headers
                .contains_key(message_signature::INPUT)
                .then_some(Self::MessageSignature)
        }
    }

    pub fn covers_body(self) -> bool {
        self != Self::Token
    }
}

impl Credential {
    /// Extracts the credential. `body` is used only if the credential
    /// [covers it](CredentialKind::covers_body).
    pub fn read(
        guard: &Guard,
        kind: CredentialKind,
        request: &Parts,
        body: &[u8],
    ) -> Result<Self, Refusal> {
        Ok(match kind {
            CredentialKind::Token => Self::Token(read_token(guard, request)?),
            CredentialKind::SignedHeaders => {
                Proof::Rest(read_signed_headers(request, body)?).into()
            }
            CredentialKind::MessageSignature => {
                Proof::HttpSignature(message_signature::read(&guard.0.public_url, request, body)?)
                    .into()
            }
        })
    }

    /// The form of this credential for later requests to the authority, once the authority has
    /// accepted it and consumed its nonce or DPoP proof.
    pub(super) fn after_acceptance(&self) -> Self {
        match self.clone() {
            Self::Token(token) => {
                let key = self
                    .claims()
                    .and_then(|claims| Some(claims.pointer("/cnf/jkt")?.as_str()?.to_owned()));
                Self::Token(TokenCredential {
                    dpop: None,
                    dpop_thumbprint: key,
                    ..token
                })
            }
            Self::Signed { proof, .. } => Self::Signed {
                proof,
                proof_verified: true,
            },
        }
    }

    pub(super) fn token(&self) -> Option<&str> {
        match self {
            Self::Token(credential) => Some(&credential.token),
            Self::Signed { .. } => None,
        }
    }

    /// The agent id that the credential claims, unverified.
    pub(super) fn claimed_agent_id(&self) -> Option<String> {
        match self.agent_and_nonce() {
            Some((agent_id, _)) => Some(agent_id),
            None => agent_id_claim(&self.claims()?).map(str::to_owned),
        }
    }

    /// The agent id and nonce of a signature. `None` for a token.
    pub(super) fn agent_and_nonce(&self) -> Option<(String, String)> {
        let Self::Signed { proof, .. } = self else {
            return None;
        };
        match proof {
            Proof::Rest(rest) => Some((rest.agent_id.clone(), rest.nonce.clone())),
            Proof::HttpSignature(signature) => signature
                .parameters()
                .ok()
                .map(|found| (found.key_id, found.nonce)),
            Proof::Mcps(envelope) => Some((envelope.passport_id.clone(), envelope.nonce.clone())),
        }
    }

    pub(super) fn claims(&self) -> Option<Value> {
        serde_json::from_slice(&Jws::parse(self.token()?).ok()?.payload).ok()
    }

    /// The token and the client certificate's thumbprint, if no part of the credential is
    /// single-use.
    pub(super) fn reusable_token(&self) -> Option<(&str, Option<&str>)> {
        match self {
            Self::Token(credential) if credential.dpop.is_none() => Some((
                &credential.token,
                credential.certificate_thumbprint.as_deref(),
            )),
            _ => None,
        }
    }
}

impl From<Proof> for Credential {
    fn from(proof: Proof) -> Self {
        Self::Signed {
            proof,
            proof_verified: false,
        }
    }
}

/// Reads a header that may appear at most once. A duplicate is refused, because two parsers could
/// pick different values.
pub fn single_header(
    headers: &HeaderMap,
    name: impl AsHeaderName + std::fmt::Display + Clone,
) -> Result<Option<&str>, Refusal> {
    let mut values = headers.get_all(name.clone()).into_iter();
    match (values.next().map(|value| value.to_str()), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(text)), None) => Ok(Some(text)),
        (Some(Err(_)), None) => Err(Refusal::invalid(format!("the header {name} is not ASCII"))),
        (_, Some(_)) => Err(Refusal::invalid(format!(
            "the header {name} is given twice"
        ))),
    }
}

/// The path and query as the caller sent them.
pub fn request_target(request: &Parts) -> &str {
    original_uri(request)
        .path_and_query()
        .map_or("/", |target| target.as_str())
}

/// The URI as the client sent it. A nested axum router strips its prefix from `request.uri`.
pub(super) fn original_uri(request: &Parts) -> &Uri {
    request
        .extensions
        .get::<OriginalUri>()
        .map_or(&request.uri, |original| &original.0)
}

/// The token's agent. In a delegated token that is the actor (RFC 8693 section 4.1).
fn agent_id_claim(claims: &Value) -> Option<&str> {
    claims.pointer("/act/sub").or(claims.get("sub"))?.as_str()
}

pub fn certificates(headers: &HeaderMap) -> Result<Vec<String>, Refusal> {
    let listed = single_header(headers, CERTIFICATE)?
        .into_iter()
        .flat_map(|list| list.split(','));
    Ok(listed
        .map(|der| der.trim().trim_matches(':').to_owned())
        .collect())
}

fn read_token(guard: &Guard, request: &Parts) -> Result<TokenCredential, Refusal> {
    let token = single_header(&request.headers, AUTHORIZATION)?.and_then(parse_authorization);
    let dpop = single_header(&request.headers, "dpop")?.map(|proof| {
        let url = format!("{}{}", guard.0.public_url, original_uri(request).path());
        json!({"proof": proof, "method": request.method.as_str(), "url": url})
    });
    let certificate = request.extensions.get::<ClientCertificate>();
    Ok(TokenCredential {
        token: token.ok_or_else(Refusal::anonymous)?.to_owned(),
        audience: guard.0.audience.clone(),
        certificate_thumbprint: certificate.map(|certificate| certificate.thumbprint.clone()),
        dpop,
        dpop_thumbprint: None,
    })
}

fn parse_authorization(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    (scheme.eq_ignore_ascii_case("Bearer") || scheme.eq_ignore_ascii_case("DPoP"))
        .then(|| token.trim())
}

fn read_signed_headers(request: &Parts, body: &[u8]) -> Result<RestProof, Refusal> {
    let header = |name| {
        single_header(&request.headers, name)?
            .ok_or_else(|| Refusal::identity(format!("a signed request needs the header {name}")))
    };
    let timestamp = header(TIMESTAMP)?.parse();
    Ok(RestProof {
        agent_id: percent_decode_str(header(AGENT_ID)?)
            .decode_utf8_lossy()
            .into_owned(),
        method: request.method.to_string(),
        path: request_target(request).to_owned(),
        body_hash: hex::encode(sha256(body)),
        nonce: header(NONCE)?.to_owned(),
        timestamp: timestamp.map_err(|_| {
            Refusal::identity(format!("{TIMESTAMP} must be milliseconds since 1970"))
        })?,
        signature: header(SIGNATURE)?.to_owned(),
        certificates: certificates(&request.headers)?,
    })
}
