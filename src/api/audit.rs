//! Routes that export an audit chain as JSON lines, and archive it.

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
struct AuditQuery {
    /// A principal's id, or `system`. The default is a principal's own chain, or `system` for an
    /// operator.
    chain: Option<String>,
    /// The first position to export.
    from: Option<u64>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(export_audit))
        .routes(routes!(archive_audit))
}

/// Exports a chain's entries and checkpoints. The last line is a new checkpoint for the head of the
/// chain.
#[utoipa::path(get, path = "/v1/audit", params(AuditQuery), responses((status = 200, body = String, content_type = "application/x-ndjson")))]
async fn export_audit(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<AuditQuery>,
) -> Result<impl IntoResponse, Error> {
    let chain = query.chain.unwrap_or_else(|| match &by {
        Manager::Principal(principal) => principal.to_string(),
        Manager::Operator(_) => SYSTEM_CHAIN.to_owned(),
    });
    let lines = authority
        .audit_log
        .export_chain(&by, chain, query.from.unwrap_or(1))
        .await?;
    Ok((
        [(CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(lines),
    ))
}

/// Moves the next segment of a chain to a file. Repeat the call until `file` is null.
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
