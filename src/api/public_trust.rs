//! The public trust query. ATTP and the payment trust draft each have their own paths and response
//! format.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa_axum::routes;

use super::extract::{JsonBody, PathId, Query};
use super::proxies::CallerAddress;
use super::{App, Routes, access};
use crate::authority::callers::Client;
use crate::authority::public_trust::{PublicTrust, ResponseDialect, TrustQueryCaller};
use crate::error::Error;

/// An extractor that counts the request against its caller's rate limit, and rejects it above that
/// limit. It holds the client, if the caller authenticated as one.
pub struct RateLimitedCaller(Option<Arc<Client>>);

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct TrustQuery {
    /// Adds `kid` and `signature` to each result.
    signed: Option<bool>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = Batch)]
struct TrustBatchBody {
    #[schema(max_items = 100)]
    agent_ids: Vec<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Results)]
struct TrustBatchResponse {
    /// In the order of `agentIds`.
    #[schema(value_type = Vec<PublicTrust>)]
    results: Vec<Value>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(trust))
        .routes(routes!(trust_batch))
        .routes(routes!(payment_trust))
        .routes(routes!(payment_trust_batch))
}

/// Defines the single and batch routes of one response dialect.
macro_rules! query_routes {
    ($dialect:expr, $one:ident at $one_path:literal, $batch:ident at $batch_path:literal) => {
        /// Returns an agent's level, limits and recommendation.
        #[utoipa::path(get, path = $one_path, params(("id" = String, Path), TrustQuery), responses((status = 200, body = PublicTrust)))]
        async fn $one(State(app): State<App>, RateLimitedCaller(client): RateLimitedCaller, PathId(id): PathId, Query(query): Query<TrustQuery>) -> Result<Json<Value>, Error> {
            app.authority().public_trust.query(client.as_deref(), &id, $dialect, query.signed == Some(true)).await.map(Json)
        }

        /// Returns the level, limits and recommendation of up to 100 agents. An unknown agent gets
        /// a `DENY` result.
        #[utoipa::path(post, path = $batch_path, params(TrustQuery), request_body = TrustBatchBody, responses((status = 200, body = TrustBatchResponse)))]
        async fn $batch(State(app): State<App>, RateLimitedCaller(client): RateLimitedCaller, Query(query): Query<TrustQuery>, JsonBody(batch): JsonBody<TrustBatchBody>) -> Result<Json<TrustBatchResponse>, Error> {
            let results = app.authority().public_trust.query_batch(client.as_deref(), &batch.agent_ids, $dialect, query.signed == Some(true)).await?;
            Ok(Json(TrustBatchResponse { results }))
        }
    };
}

query_routes!(ResponseDialect::Attp, trust at "/v1/trust/{id}", trust_batch at "/v1/trust/batch");
query_routes!(ResponseDialect::PaymentTrust, payment_trust at "/api/public/trust/{id}", payment_trust_batch at "/api/public/trust/batch");

impl FromRequestParts<App> for RateLimitedCaller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Error> {
        let authority = app.authority();
        let client = access::authenticate_basic_client(authority, &parts.headers)?;
        let caller = if let Some(client) = &client {
            TrustQueryCaller::Authenticated(format!("client {}", client.id))
        } else if let Some(token) = access::bearer_token(&parts.headers) {
            TrustQueryCaller::Authenticated(
                authority.managers.authenticate(token).await?.to_string(),
            )
        } else {
            TrustQueryCaller::Address(CallerAddress::from_request_parts(parts, app).await?.0)
        };
        authority
            .public_trust
            .check_rate_limit(caller)
            .await
            .map(|()| Self(client))
    }
}
