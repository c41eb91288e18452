//! Routes for the review queue of held actions and anomalies.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId, Query};
use super::reason::ReasonBody;
use crate::authority::Authority;
use crate::authority::reviews::{ReviewPage, ReviewQuery, ReviewView};
use crate::error::Error;
use crate::model::manager::Manager;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_reviews))
        .routes(routes!(show_review))
        .routes(routes!(approve_review))
        .routes(routes!(reject_review))
        .routes(routes!(dismiss_anomaly))
}

/// Lists held actions, or actions with an anomaly.
#[utoipa::path(get, path = "/v1/reviews", params(ReviewQuery), responses((status = 200, body = ReviewPage)))]
async fn list_reviews(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<ReviewQuery>,
) -> Result<Json<ReviewPage>, Error> {
    authority.reviews.list_reviews(&by, query).await.map(Json)
}

/// Shows one decision with its evidence, by its `decisionId`.
#[utoipa::path(get, path = "/v1/reviews/{id}", params(("id" = String, Path)), responses((status = 200, body = ReviewView)))]
async fn show_review(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<ReviewView>, Error> {
    authority.reviews.find_review(&by, id).await.map(Json)
}

/// Defines a route that resolves a review by calling the service method of the same name.
macro_rules! review_route {
    ($name:ident, $path:literal, $summary:literal) => {
        #[utoipa::path(post, path = $path, summary = $summary, params(("id" = String, Path)),
                    request_body = Option<ReasonBody>, responses((status = 200, body = ReviewView)))]
        async fn $name(
            State(authority): State<Arc<Authority>>,
            Extension(by): Extension<Manager>,
            PathId(id): PathId,
            JsonBody(body): JsonBody<ReasonBody>,
        ) -> Result<Json<ReviewView>, Error> {
            authority.reviews.$name(by, id, body.into_checked()?).await.map(Json)
        }
    };
}

review_route!(
    approve_review,
    "/v1/reviews/{id}/approve",
    "Approves a held action, so that its next retry is decided without the hold."
);
review_route!(
    reject_review,
    "/v1/reviews/{id}/reject",
    "Denies a held action permanently."
);
review_route!(
    dismiss_anomaly,
    "/v1/reviews/{id}/dismiss",
    "Dismisses an anomaly, and restores the points that it cost."
);
