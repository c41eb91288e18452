//! The fields in which a client passes on an agent's credential, and the routes that verify a
//! credential without an action.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, Query};
use crate::authority::Authority;
use crate::authority::callers::Client;
use crate::authority::credentials::{
    CredentialCheck, Dpop, PresentedCredential, ProofOfPossession, SignedRequest,
};
use crate::error::Error;
use crate::proof::Proof;
use crate::text::printable;

/// An agent's credential: a `token` with any proof of possession, or a `proof`.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Shown)]
pub struct CredentialFields {
    /// A token from this authority, or from a configured issuer for an enrolled agent.
    token: Option<String>,
    /// Which of the client's audiences the token must name. By default, any of them.
    audience: Option<String>,
    /// For a certificate-bound token: the `x5t#S256` of the certificate whose key the agent proved.
    certificate_thumbprint: Option<String>,
    /// For a DPoP-bound token.
    dpop: Option<Dpop>,
    /// Replaces `dpop` for further actions of a request whose DPoP proof was already accepted: the
    /// `jkt` of that proof.
    dpop_thumbprint: Option<String>,
    /// A signature that the agent made for the client, of `type` `rest`, `http-signature` or
    /// `mcps`.
    #[schema(value_type = Option<Object>)]
    proof: Option<Proof>,
    /// This client has already had `proof` verified, and now requests the one action that the proof
    /// allows.
    #[serde(default)]
    proof_verified: bool,
}

#[derive(Deserialize)]
struct VerifyBody {
    #[serde(flatten)]
    credential: CredentialFields,
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RecheckBody {
    agent_id: String,
    /// The token with which the agent was verified, if any.
    token: Option<String>,
    /// The `stopCount` from the earlier verification. With it, the recheck also fails if the agent
    /// was stopped in between, even if that stop has been lifted.
    stop_count: Option<u64>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
struct VerifyQuery {
    /// `true` adds `stopCount` to the response.
    stop_count: Option<bool>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct ClientView {
    id: String,
    audiences: Vec<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(show_client))
        .routes(routes!(verify_credential))
        .routes(routes!(recheck_agent))
}

/// Returns the caller's own entry in `[[clients]]`, so that it can check its settings.
#[utoipa::path(get, path = "/v1/client", responses((status = 200, body = ClientView)))]
async fn show_client(Extension(client): Extension<Arc<Client>>) -> Json<ClientView> {
    Json(ClientView {
        id: client.id.clone(),
        audiences: client.audiences.clone(),
    })
}

/// Identifies the agent behind a credential, if that agent is not stopped. It consumes the nonce or
/// DPoP proof, and spends nothing.
#[utoipa::path(post, path = "/v1/credentials/verify", params(VerifyQuery), request_body = CredentialFields, responses((status = 200, body = CredentialCheck)))]
async fn verify_credential(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    Query(query): Query<VerifyQuery>,
    JsonBody(body): JsonBody<VerifyBody>,
) -> Result<Json<CredentialCheck>, Error> {
    let unknown = body.unknown.keys().next().map(|name| printable(name, 100));
    if let Some(name) = unknown.or(body
        .credential
        .proof_verified
        .then(|| "proofVerified".into()))
    {
        return Err(Error::invalid(format!("{name}: unknown member")));
    }
    let credential = body.credential.into_credential()?;
    let credential =
        credential.ok_or_else(|| Error::invalid("prove the agent with `token` or `proof`"))?;
    let mut check = authority
        .credentials
        .verify_credential(client, credential)
        .await?;
    if let CredentialCheck::Verified { stop_count, .. } = &mut check {
        *stop_count = stop_count.filter(|_| query.stop_count == Some(true));
    }
    Ok(Json(check))
}

/// Checks that an agent that was verified earlier is not stopped. This does not authenticate a new
/// request.
#[utoipa::path(post, path = "/v1/credentials/recheck", request_body = RecheckBody, responses((status = 200, body = CredentialCheck)))]
async fn recheck_agent(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(body): JsonBody<RecheckBody>,
) -> Result<Json<CredentialCheck>, Error> {
    authority
        .credentials
        .recheck(client, body.agent_id, body.token, body.stop_count)
        .await
        .map(Json)
}

impl CredentialFields {
    /// `None` if neither a token nor a proof is given.
    pub fn into_credential(self) -> Result<Option<PresentedCredential>, Error> {
        let Self {
            token,
            audience,
            certificate_thumbprint,
            dpop,
            dpop_thumbprint,
            proof,
            proof_verified,
        } = self;
        match (token, proof) {
            (Some(token), None) => Ok(Some(PresentedCredential::Token(
                token,
                ProofOfPossession {
                    audience,
                    certificate_thumbprint,
                    dpop,
                    dpop_thumbprint,
                },
            ))),
            (None, Some(proof)) => SignedRequest::from_relayed_proof(proof, proof_verified)
                .map(PresentedCredential::Signed)
                .map(Some),
            (None, None) => Ok(None),
            (Some(_), Some(_)) => Err(Error::invalid("give only one of `token` and `proof`")),
        }
    }
}
