//! What a request offers as proof of its agent. Nothing here is verified.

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
use crate::proof::{Proof, Rest};

pub const AGENT_ID: &str = "x-attp-agent-id";
pub const SIGNATURE: &str = "x-attp-signature";
pub const NONCE: &str = "x-attp-nonce";
pub const TIMESTAMP: &str = "x-attp-timestamp";
pub const CERTIFICATE: &str = "x-attp-certificate";

/// It serializes as the members that the authority takes.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Credential {
    Token(Token),
    #[serde(rename_all = "camelCase")]
    Signed {
        proof: Proof,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        proof_verified: bool,
    },
}

#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    pub(super) token: String,
    pub(super) audience: String,
    pub(super) certificate_thumbprint: Option<String>,
    pub(super) dpop: Option<Value>,
    pub(super) dpop_thumbprint: Option<String>,
}

/// The kind of credential in a request's headers. A token comes first, and the rest is then ignored.
#[derive(Clone, Copy, PartialEq)]
pub enum Offered {
    Token,
    SignedHeaders,
    MessageSignature,
}

impl Offered {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let token = headers
            .get_all(AUTHORIZATION)
            .iter()
            .any(|value| value.to_str().is_ok_and(|text| token_in(text).is_some()));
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
    /// `body` matters only if the credential [covers it](Offered::covers_body).
    pub fn read(
        guard: &Guard,
        offered: Offered,
        request: &Parts,
        body: &[u8],
    ) -> Result<Self, Refusal> {
        Ok(match offered {
            Offered::Token => Self::Token(token(guard, request)?),
            Offered::SignedHeaders => Proof::Rest(signed_headers(request, body)?).into(),
            Offered::MessageSignature => {
                Proof::HttpSignature(message_signature::read(&guard.0.public_url, request, body)?)
                    .into()
            }
        })
    }

    /// The same, for further questions once the authority has accepted it and used up its nonce.
    pub(super) fn once_accepted(&self) -> Self {
        match self.clone() {
            Self::Token(token) => {
                let key = self
                    .claims()
                    .and_then(|claims| Some(claims.pointer("/cnf/jkt")?.as_str()?.to_owned()));
                Self::Token(Token {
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
            Self::Token(shown) => Some(&shown.token),
            Self::Signed { .. } => None,
        }
    }

    /// Whom it claims to be from.
    pub(super) fn claimed_agent(&self) -> Option<String> {
        match self.signer() {
            Some((agent_id, _)) => Some(agent_id),
            None => agent_in(&self.claims()?).map(str::to_owned),
        }
    }

    /// A signature's agent and nonce.
    pub(super) fn signer(&self) -> Option<(String, String)> {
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

    /// The token and the caller's certificate, if nothing about the credential is single-use.
    pub(super) fn reusable(&self) -> Option<(&str, Option<&str>)> {
        match self {
            Self::Token(shown) if shown.dpop.is_none() => {
                Some((&shown.token, shown.certificate_thumbprint.as_deref()))
            }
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

/// A header that two readers could not agree on if it came twice.
pub fn single(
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
pub fn target(request: &Parts) -> &str {
    original_uri(request)
        .path_and_query()
        .map_or("/", |target| target.as_str())
}

/// A nested axum router shortens the request's own.
pub(super) fn original_uri(request: &Parts) -> &Uri {
    request
        .extensions
        .get::<OriginalUri>()
        .map_or(&request.uri, |original| &original.0)
}

/// In a delegated token the agent is the actor.
pub(super) fn agent_in(claims: &Value) -> Option<&str> {
    claims.pointer("/act/sub").or(claims.get("sub"))?.as_str()
}

pub fn certificates(headers: &HeaderMap) -> Result<Vec<String>, Refusal> {
    let listed = single(headers, CERTIFICATE)?
        .into_iter()
        .flat_map(|list| list.split(','));
    Ok(listed
        .map(|der| der.trim().trim_matches(':').to_owned())
        .collect())
}

fn token(guard: &Guard, request: &Parts) -> Result<Token, Refusal> {
    let token = single(&request.headers, AUTHORIZATION)?.and_then(token_in);
    let dpop = single(&request.headers, "dpop")?.map(|proof| {
        let url = format!("{}{}", guard.0.public_url, original_uri(request).path());
        json!({"proof": proof, "method": request.method.as_str(), "url": url})
    });
    let certificate = request.extensions.get::<ClientCertificate>();
    Ok(Token {
        token: token.ok_or_else(Refusal::anonymous)?.to_owned(),
        audience: guard.0.audience.clone(),
        certificate_thumbprint: certificate.map(|certificate| certificate.thumbprint.clone()),
        dpop,
        dpop_thumbprint: None,
    })
}

fn token_in(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    (scheme.eq_ignore_ascii_case("Bearer") || scheme.eq_ignore_ascii_case("DPoP"))
        .then(|| token.trim())
}

fn signed_headers(request: &Parts, body: &[u8]) -> Result<Rest, Refusal> {
    let header = |name| {
        single(&request.headers, name)?
            .ok_or_else(|| Refusal::identity(format!("a signed request needs the header {name}")))
    };
    let timestamp = header(TIMESTAMP)?.parse();
    Ok(Rest {
        agent_id: percent_decode_str(header(AGENT_ID)?)
            .decode_utf8_lossy()
            .into_owned(),
        method: request.method.to_string(),
        path: target(request).to_owned(),
        body_hash: hex::encode(sha256(body)),
        nonce: header(NONCE)?.to_owned(),
        timestamp: timestamp.map_err(|_| {
            Refusal::identity(format!("{TIMESTAMP} must be milliseconds since 1970"))
        })?,
        signature: header(SIGNATURE)?.to_owned(),
        certificates: certificates(&request.headers)?,
    })
}
