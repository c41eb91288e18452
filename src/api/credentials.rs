//! How a platform hands over an agent's credential, and the routes that judge one with no action.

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

/// A `token` with what goes with it, or a `proof`.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Shown {
    /// One of our tokens, or a configured issuer's for an enrolled agent.
    token: Option<String>,
    /// Which of the client's audiences the token must name. By default any.
    audience: Option<String>,
    /// For a certificate-bound token: the `x5t#S256` of the certificate that the agent proved.
    certificate_thumbprint: Option<String>,
    /// For a DPoP-bound token.
    dpop: Option<Dpop>,
    /// In place of `dpop`, for further actions of a request whose proof has been accepted: its `jkt`.
    dpop_thumbprint: Option<String>,
    /// A signature that the agent made for the platform, of `type` `rest`, `http-signature` or `mcps`.
    #[schema(value_type = Option<Object>)]
    proof: Option<Proof>,
    /// This client has had `proof` verified, and now asks for the one action that it stands for.
    #[serde(default)]
    proof_verified: bool,
}

#[derive(Deserialize)]
struct VerifyBody {
    #[serde(flatten)]
    shown: Shown,
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RecheckBody {
    agent_id: String,
    /// The token that it was admitted on, if any.
    token: Option<String>,
    /// As its admission gave it. The recheck then also fails for a stop that has been lifted since.
    stop_count: Option<u64>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
struct VerifyQuery {
    /// `true` adds `stopCount` to the answer.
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

impl Shown {
    /// `None` if neither a token nor a proof is given.
    pub fn credential(self) -> Result<Option<PresentedCredential>, Error> {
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
            (None, Some(proof)) => SignedRequest::relayed(proof, proof_verified)
                .map(PresentedCredential::Signed)
                .map(Some),
            (None, None) => Ok(None),
            (Some(_), Some(_)) => Err(Error::invalid("give only one of `token` and `proof`")),
        }
    }
}

/// The caller's own entry in `[[clients]]`, so that it can check its settings.
#[utoipa::path(get, path = "/v1/client", responses((status = 200, body = ClientView)))]
async fn show_client(Extension(client): Extension<Arc<Client>>) -> Json<ClientView> {
    Json(ClientView {
        id: client.id.clone(),
        audiences: client.audiences.clone(),
    })
}

/// Who a credential proves, if that agent is running. It uses up a nonce or DPoP proof, and spends nothing.
#[utoipa::path(post, path = "/v1/credentials/verify", params(VerifyQuery), request_body = Shown, responses((status = 200, body = CredentialCheck)))]
async fn verify_credential(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    Query(query): Query<VerifyQuery>,
    JsonBody(body): JsonBody<VerifyBody>,
) -> Result<Json<CredentialCheck>, Error> {
    let stray = body.unknown.keys().next().map(|name| printable(name, 100));
    if let Some(name) = stray.or(body.shown.proof_verified.then(|| "proofVerified".into())) {
        return Err(Error::invalid(format!("{name}: unknown member")));
    }
    let credential = body.shown.credential()?;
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

/// Whether an agent that was admitted earlier is still running. This proves nothing about a new request.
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
