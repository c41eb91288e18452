//! The liveness, readiness and metrics routes.

use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::{App, Routes};
use crate::error::Error;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(healthz))
        .routes(routes!(readyz))
        .routes(routes!(metrics))
}

/// Liveness: succeeds while the process is running.
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Object)))]
async fn healthz() -> Json<Value> {
    Json(json!({"status": "ok"}))
}

/// Readiness: succeeds if the store responds and a signing key is available.
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = Object)))]
async fn readyz(State(app): State<App>) -> Result<Json<Value>, Error> {
    app.authority().health.check_ready().await?;
    Ok(Json(json!({"status": "ready"})))
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = String, content_type = "application/openmetrics-text")))]
async fn metrics(State(app): State<App>) -> impl IntoResponse {
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    (
        [(CONTENT_TYPE, content_type)],
        app.0.metrics.render(app.authority()).await,
    )
}
