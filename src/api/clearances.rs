//! Routes that clear false positives of sanctions screening.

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
use crate::model::clearance::SanctionsClearance;
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Clearing)]
struct ClearMatchesBody {
    /// The matches to clear. By default, all of the decision's matches.
    matches: Option<Vec<ListEntry>>,
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct ClearanceQuery {
    principal: String,
    /// The `next` value of the previous page.
    after: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(as = Withdrawal)]
struct WithdrawClearanceBody {
    principal_id: String,
    counterparty: String,
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(clear_matches))
        .routes(routes!(list_clearances))
        .routes(routes!(withdraw_clearance))
}

/// Declares that a decision's counterparty is not the listed party that it matched.
#[utoipa::path(post, path = "/v1/reviews/{id}/clear", params(("id" = String, Path)),
    request_body = Option<ClearMatchesBody>, responses((status = 200, body = ReviewView)))]
async fn clear_matches(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<ClearMatchesBody>,
) -> Result<Json<ReviewView>, Error> {
    let reason = checked_reason(body.reason)?;
    let cleared = authority
        .reviews
        .clear_matches(by, id, body.matches, reason);
    cleared.await.map(Json)
}

/// Lists the cleared matches of a principal's counterparties.
#[utoipa::path(get, path = "/v1/clearances", params(ClearanceQuery), responses((status = 200, body = ClearancePage)))]
async fn list_clearances(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<ClearanceQuery>,
) -> Result<Json<ClearancePage>, Error> {
    let principal = PrincipalId::new(query.principal);
    let page = authority
        .reviews
        .list_clearances(&by, &principal, query.after);
    page.await.map(Json)
}

/// Withdraws a clearance, so that the counterparty's matches block actions again.
#[utoipa::path(post, path = "/v1/clearances/withdraw", request_body = WithdrawClearanceBody, responses((status = 200, body = SanctionsClearance)))]
async fn withdraw_clearance(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(body): JsonBody<WithdrawClearanceBody>,
) -> Result<Json<SanctionsClearance>, Error> {
    let reason = checked_reason(body.reason)?;
    let principal = PrincipalId::new(body.principal_id);
    let withdrawn =
        authority
            .reviews
            .withdraw_clearance(by, &principal, &body.counterparty, reason);
    withdrawn.await.map(Json)
}
