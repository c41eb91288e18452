//! The audit chain, as a stream of JSON lines.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, Query};
use crate::audit::SYSTEM_CHAIN;
use crate::authority::Authority;
use crate::authority::archive::{ArchiveRequest, ArchiveResponse};
use crate::error::Error;
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Which {
    /// A principal's id, or `system`. By default a principal's own, and for an operator `system`.
    chain: Option<String>,
    /// The first position wanted.
    from: Option<u64>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(export_audit))
        .routes(routes!(archive_audit))
}

/// A chain's entries and checkpoints. The last line is a fresh checkpoint for its head.
#[utoipa::path(get, path = "/v1/audit", params(Which), responses((status = 200, body = String, content_type = "application/x-ndjson")))]
async fn export_audit(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(which): Query<Which>,
) -> Result<impl IntoResponse, Error> {
    let chain = which.chain.unwrap_or_else(|| match &by {
        Manager::Principal(own) => own.to_string(),
        Manager::Operator(_) => SYSTEM_CHAIN.to_owned(),
    });
    let lines = authority
        .audit_log
        .export_chain(&by, chain, which.from.unwrap_or(1))
        .await?;
    Ok((
        [(CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(lines),
    ))
}

/// Moves the next part of a chain to a file. Repeat it until `file` is null.
#[utoipa::path(post, path = "/v1/audit/archive", request_body = ArchiveRequest, responses((status = 200, body = ArchiveResponse)))]
async fn archive_audit(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(request): JsonBody<ArchiveRequest>,
) -> Result<Json<ArchiveResponse>, Error> {
    authority
        .archive
        .archive_next_segment(&by, request)
        .await
        .map(Json)
}
