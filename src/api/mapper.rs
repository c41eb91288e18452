//! The route that the Keycloak protocol mapper calls.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use utoipa_axum::routes;

use super::Routes;
use super::extract::JsonBody;
use crate::authority::Authority;
use crate::authority::callers::Client;
use crate::authority::tokens::{MappedClaim, MapperRequest};
use crate::error::Error;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(mapper_claims))
}

/// Returns the `attp` claim for a token from the issuer that this client represents, and enrols the
/// agent.
#[utoipa::path(post, path = "/v1/mapper/claims", request_body = MapperRequest,
    responses((status = 200, body = MappedClaim)))]
async fn mapper_claims(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(request): JsonBody<MapperRequest>,
) -> Result<Json<MappedClaim>, Error> {
    authority
        .mapper
        .build_claim(client, request)
        .await
        .map(Json)
}
