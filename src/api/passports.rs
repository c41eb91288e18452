//! Routes for ATEP passports, the key that signs them, and operators' changes to tiers.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::Value;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId, Query};
use super::public_trust::RateLimitedCaller;
use super::reason::{ReasonBody, checked_reason};
use crate::atep::{EnvelopeFormat, PassportView};
use crate::authority::Authority;
use crate::authority::track_records::{PassportFormat, TierDecision, TrackRecordView, WorkLogPage};
use crate::error::Error;
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct PassportQuery {
    /// Adds the HMAC for the configured partner platform of this name.
    partner: Option<String>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct EnvelopeQuery {
    #[serde(default)]
    #[param(inline)]
    format: EnvelopeFormat,
    /// Which passport to include. A verifiable credential always holds the public one.
    #[serde(default)]
    #[param(inline)]
    view: PassportView,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct WorkLogQuery {
    /// The `next` value of the previous page.
    from: Option<u64>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct TierReview {
    approved: bool,
    reason: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Demotion)]
struct DemoteTierBody {
    tier: String,
    reason: Option<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(full_passport))
        .routes(routes!(public_passport))
        .routes(routes!(envelope))
        .routes(routes!(credential))
        .routes(routes!(aggregate))
        .routes(routes!(import_passport))
        .routes(routes!(work_log))
        .routes(routes!(track_record))
        .routes(routes!(review_tier))
        .routes(routes!(demote_tier))
        .routes(routes!(reinstate_tier))
        .routes(routes!(passport_keys))
        .routes(routes!(did_document))
        .routes(routes!(did_document_under_path))
}

/// An agent's full ATEP passport.
#[utoipa::path(get, path = "/agents/{id}/passport", params(("id" = String, Path), PassportQuery), responses((status = 200, body = Object)))]
async fn full_passport(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    Query(query): Query<PassportQuery>,
) -> Result<Json<Value>, Error> {
    let form = query
        .partner
        .map_or(PassportFormat::Plain, PassportFormat::Partner);
    authority
        .track_records
        .atep_passport(&by, &id, form)
        .await
        .map(Json)
}

/// The public passport of an agent whose principal is public.
#[utoipa::path(get, path = "/agents/{id}/passport/public", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn public_passport(
    State(authority): State<Arc<Authority>>,
    _: RateLimitedCaller,
    PathId(id): PathId,
) -> Result<Json<Value>, Error> {
    authority.track_records.public_passport(&id).await.map(Json)
}

/// The passport in a portability envelope, signed with Ed25519.
#[utoipa::path(get, path = "/agents/{id}/passport/envelope", params(("id" = String, Path), EnvelopeQuery), responses((status = 200, body = Object)))]
async fn envelope(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    Query(query): Query<EnvelopeQuery>,
) -> Result<Json<Value>, Error> {
    let form = PassportFormat::Envelope(query.format, query.view);
    authority
        .track_records
        .atep_passport(&by, &id, form)
        .await
        .map(Json)
}

/// The public passport as a W3C verifiable credential.
#[utoipa::path(get, path = "/agents/{id}/passport/credential", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn credential(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<Value>, Error> {
    let exported = authority
        .track_records
        .atep_passport(&by, &id, PassportFormat::Credential);
    exported.await.map(Json)
}

/// The agent's own passport together with those that it has imported.
#[utoipa::path(get, path = "/agents/{id}/passport/aggregate", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn aggregate(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<Value>, Error> {
    let exported = authority
        .track_records
        .atep_passport(&by, &id, PassportFormat::Aggregate);
    exported.await.map(Json)
}

/// Imports a configured partner platform's envelope or signed passport, and returns the aggregate
/// passport.
#[utoipa::path(post, path = "/agents/{id}/passport/imports", params(("id" = String, Path)), request_body = Object,
    responses((status = 200, body = Object)))]
async fn import_passport(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(document): JsonBody<Value>,
) -> Result<Json<Value>, Error> {
    let imported = authority.track_records.import_passport(&by, &id, document);
    imported.await.map(Json)
}

/// The append-only log from which the passport is computed.
#[utoipa::path(get, path = "/agents/{id}/passport/log", params(("id" = String, Path), WorkLogQuery), responses((status = 200, body = WorkLogPage)))]
async fn work_log(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    Query(query): Query<WorkLogQuery>,
) -> Result<Json<WorkLogPage>, Error> {
    let log = authority
        .track_records
        .work_log(&by, &id, query.from.unwrap_or(1));
    log.await.map(Json)
}

/// An agent's tier and badges, with details that the passport format has no field for.
#[utoipa::path(get, path = "/v1/agents/{id}/tier", params(("id" = String, Path)), responses((status = 200, body = TrackRecordView)))]
async fn track_record(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<TrackRecordView>, Error> {
    authority
        .track_records
        .track_record(&by, &id)
        .await
        .map(Json)
}

/// Records the manual review that the TRUSTED tier requires.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/review", params(("id" = String, Path)), request_body = TierReview,
    responses((status = 200, body = TrackRecordView)))]
async fn review_tier(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(TierReview { approved, reason }): JsonBody<TierReview>,
) -> Result<Json<TrackRecordView>, Error> {
    let ruling = TierDecision::Review { approved };
    let updated = authority
        .track_records
        .decide_tier(&by, id, ruling, checked_reason(reason)?);
    updated.await.map(Json)
}

/// Lowers an agent's tier, and keeps it from rising again.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/demote", params(("id" = String, Path)), request_body = DemoteTierBody,
    responses((status = 200, body = TrackRecordView)))]
async fn demote_tier(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(DemoteTierBody { tier, reason }): JsonBody<DemoteTierBody>,
) -> Result<Json<TrackRecordView>, Error> {
    let ruling = TierDecision::Demote { tier };
    let updated = authority
        .track_records
        .decide_tier(&by, id, ruling, checked_reason(reason)?);
    updated.await.map(Json)
}

/// Lifts a demotion, so that the agent gets the tier that its track record earns.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/reinstate", params(("id" = String, Path)), request_body = Option<ReasonBody>,
    responses((status = 200, body = TrackRecordView)))]
async fn reinstate_tier(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<ReasonBody>,
) -> Result<Json<TrackRecordView>, Error> {
    let updated =
        authority
            .track_records
            .decide_tier(&by, id, TierDecision::Reinstate, body.into_checked()?);
    updated.await.map(Json)
}

/// The public key for ATEP passports. It signs no tokens, so it is not in `jwks.json`.
#[utoipa::path(get, path = "/.well-known/atep-keys.json", responses((status = 200, body = Object)))]
async fn passport_keys(State(authority): State<Arc<Authority>>) -> Json<Value> {
    Json(authority.track_records.passport_signer().key_set())
}

/// The `did:web` document that verifiable credentials refer to.
#[utoipa::path(get, path = "/.well-known/did.json", responses((status = 200, body = Object)))]
async fn did_document(State(authority): State<Arc<Authority>>) -> Json<Value> {
    Json(authority.track_records.passport_signer().did_document())
}

/// The `did:web` document, at the path that resolvers use when the authority's URL has a path.
#[utoipa::path(get, path = "/did.json", responses((status = 200, body = Object)))]
async fn did_document_under_path(authority: State<Arc<Authority>>) -> Json<Value> {
    did_document(authority).await
}
