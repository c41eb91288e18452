//! Clearing false sanctions matches.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId, Query};
use super::reason::checked_reason;
use crate::authority::Authority;
use crate::authority::reviews::{ClearancePage, ListEntry, ReviewView};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::clearance::Clearance;
use crate::model::manager::Manager;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(clear_matches))
        .routes(routes!(list_clearances))
        .routes(routes!(withdraw_clearance))
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct Clearing {
    /// By default all matches of the decision.
    matches: Option<Vec<ListEntry>>,
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Whose {
    principal: String,
    /// The `next` of the page before.
    after: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Withdrawal {
    principal_id: String,
    counterparty: String,
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

/// Declares that a decision's counterparty is not the listed party that it matched.
#[utoipa::path(post, path = "/v1/reviews/{id}/clear", params(("id" = String, Path)),
    request_body = Option<Clearing>, responses((status = 200, body = ReviewView)))]
async fn clear_matches(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<Clearing>,
) -> Result<Json<ReviewView>, Error> {
    let reason = checked_reason(body.reason)?;
    let cleared = authority
        .reviews
        .clear_matches(by, id, body.matches, reason);
    cleared.await.map(Json)
}

/// The matches that are cleared for a principal's counterparties.
#[utoipa::path(get, path = "/v1/clearances", params(Whose), responses((status = 200, body = ClearancePage)))]
async fn list_clearances(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<Whose>,
) -> Result<Json<ClearancePage>, Error> {
    let principal = PrincipalId::new(query.principal);
    let page = authority
        .reviews
        .list_clearances(&by, &principal, query.after);
    page.await.map(Json)
}

/// Makes a counterparty's matches block again.
#[utoipa::path(post, path = "/v1/clearances/withdraw", request_body = Withdrawal, responses((status = 200, body = Clearance)))]
async fn withdraw_clearance(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(body): JsonBody<Withdrawal>,
) -> Result<Json<Clearance>, Error> {
    let reason = checked_reason(body.reason)?;
    let principal = PrincipalId::new(body.principal_id);
    let withdrawn =
        authority
            .reviews
            .withdraw_clearance(by, &principal, &body.counterparty, reason);
    withdrawn.await.map(Json)
}
