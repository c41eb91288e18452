//! The public trust query, under the paths of both drafts.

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

/// A request that was within its caller's allowance, with the client that made it, if one did.
pub struct Counted(Option<Arc<Client>>);

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Form {
    /// Adds `kid` and `signature` to each answer.
    signed: Option<bool>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Batch {
    #[schema(max_items = 100)]
    agent_ids: Vec<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct Results {
    /// In the order asked.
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

macro_rules! query_routes {
    ($dialect:expr, $one:ident at $one_path:literal, $batch:ident at $batch_path:literal) => {
        /// An agent's level, limits and recommendation.
        #[utoipa::path(get, path = $one_path, params(("id" = String, Path), Form), responses((status = 200, body = PublicTrust)))]
        async fn $one(State(app): State<App>, Counted(client): Counted, PathId(id): PathId, Query(form): Query<Form>) -> Result<Json<Value>, Error> {
            app.authority().public_trust.query(client.as_deref(), &id, $dialect, form.signed == Some(true)).await.map(Json)
        }

        /// The same for up to 100 agents. An unknown one is a `DENY` row.
        #[utoipa::path(post, path = $batch_path, params(Form), request_body = Batch, responses((status = 200, body = Results)))]
        async fn $batch(State(app): State<App>, Counted(client): Counted, Query(form): Query<Form>, JsonBody(batch): JsonBody<Batch>) -> Result<Json<Results>, Error> {
            let results = app.authority().public_trust.query_batch(client.as_deref(), &batch.agent_ids, $dialect, form.signed == Some(true)).await?;
            Ok(Json(Results { results }))
        }
    };
}

query_routes!(ResponseDialect::Attp, trust at "/v1/trust/{id}", trust_batch at "/v1/trust/batch");
query_routes!(ResponseDialect::PaymentTrust, payment_trust at "/api/public/trust/{id}", payment_trust_batch at "/api/public/trust/batch");

impl FromRequestParts<App> for Counted {
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, app: &App) -> Result<Self, Error> {
        let authority = app.authority();
        let client = access::basic_client(authority, &request.headers)?;
        let asker = if let Some(client) = &client {
            TrustQueryCaller::Known(format!("client {}", client.id))
        } else if let Some(token) = access::bearer(&request.headers) {
            TrustQueryCaller::Known(authority.managers.authenticate(token).await?.to_string())
        } else {
            TrustQueryCaller::Address(CallerAddress::from_request_parts(request, app).await?.0)
        };
        authority
            .public_trust
            .count_query(asker)
            .await
            .map(|()| Self(client))
    }
}
