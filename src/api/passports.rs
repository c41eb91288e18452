//! ATEP passports, the key that signs them, and operators' rulings on tiers.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::Value;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId, Query};
use super::public_trust::Counted;
use super::reason::{Why, checked_reason};
use crate::atep::{EnvelopeFormat, PassportView};
use crate::authority::Authority;
use crate::authority::track_records::{PassportForm, TierRuling, TrackRecordView, WorkLog};
use crate::error::Error;
use crate::model::manager::Manager;

type Auth = State<Arc<Authority>>;
type By = Extension<Manager>;
type Document = Result<Json<Value>, Error>;
type Summary = Result<Json<TrackRecordView>, Error>;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Signing {
    /// Adds the HMAC for the configured platform of this name.
    partner: Option<String>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Payload {
    #[serde(default)]
    #[param(inline)]
    format: EnvelopeFormat,
    /// A credential always holds the public passport.
    #[serde(default)]
    #[param(inline)]
    view: PassportView,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct LogPage {
    /// The `next` of the page before.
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
struct Demotion {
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
#[utoipa::path(get, path = "/agents/{id}/passport", params(("id" = String, Path), Signing), responses((status = 200, body = Object)))]
async fn full_passport(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    Query(signing): Query<Signing>,
) -> Document {
    let form = signing
        .partner
        .map_or(PassportForm::Plain, PassportForm::Partner);
    authority
        .track_records
        .atep_passport(&by, &id, form)
        .await
        .map(Json)
}

/// The public passport of an agent whose principal is public.
#[utoipa::path(get, path = "/agents/{id}/passport/public", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn public_passport(State(authority): Auth, _: Counted, PathId(id): PathId) -> Document {
    authority.track_records.public_passport(&id).await.map(Json)
}

/// The passport in a portability envelope, signed with Ed25519.
#[utoipa::path(get, path = "/agents/{id}/passport/envelope", params(("id" = String, Path), Payload), responses((status = 200, body = Object)))]
async fn envelope(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    Query(payload): Query<Payload>,
) -> Document {
    let form = PassportForm::Envelope(payload.format, payload.view);
    authority
        .track_records
        .atep_passport(&by, &id, form)
        .await
        .map(Json)
}

/// The public passport as a W3C verifiable credential.
#[utoipa::path(get, path = "/agents/{id}/passport/credential", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn credential(State(authority): Auth, Extension(by): By, PathId(id): PathId) -> Document {
    let exported = authority
        .track_records
        .atep_passport(&by, &id, PassportForm::Credential);
    exported.await.map(Json)
}

/// The agent's own passport together with those that it has imported.
#[utoipa::path(get, path = "/agents/{id}/passport/aggregate", params(("id" = String, Path)), responses((status = 200, body = Object)))]
async fn aggregate(State(authority): Auth, Extension(by): By, PathId(id): PathId) -> Document {
    let exported = authority
        .track_records
        .atep_passport(&by, &id, PassportForm::Aggregate);
    exported.await.map(Json)
}

/// Imports a configured platform's envelope or signed passport, and gives the aggregate.
#[utoipa::path(post, path = "/agents/{id}/passport/imports", params(("id" = String, Path)), request_body = Object,
    responses((status = 200, body = Object)))]
async fn import_passport(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(document): JsonBody<Value>,
) -> Document {
    let imported = authority.track_records.import_passport(&by, &id, document);
    imported.await.map(Json)
}

/// The append-only log from which the passport follows.
#[utoipa::path(get, path = "/agents/{id}/passport/log", params(("id" = String, Path), LogPage), responses((status = 200, body = WorkLog)))]
async fn work_log(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    Query(page): Query<LogPage>,
) -> Result<Json<WorkLog>, Error> {
    let log = authority
        .track_records
        .work_log(&by, &id, page.from.unwrap_or(1));
    log.await.map(Json)
}

/// An agent's tier and badges, with what a passport has no place for.
#[utoipa::path(get, path = "/v1/agents/{id}/tier", params(("id" = String, Path)), responses((status = 200, body = TrackRecordView)))]
async fn track_record(State(authority): Auth, Extension(by): By, PathId(id): PathId) -> Summary {
    authority
        .track_records
        .track_record(&by, &id)
        .await
        .map(Json)
}

/// Records the manual review that TRUSTED needs.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/review", params(("id" = String, Path)), request_body = TierReview,
    responses((status = 200, body = TrackRecordView)))]
async fn review_tier(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(TierReview { approved, reason }): JsonBody<TierReview>,
) -> Summary {
    let ruling = TierRuling::Review { approved };
    let ruled = authority
        .track_records
        .rule_on_tier(&by, id, ruling, checked_reason(reason)?);
    ruled.await.map(Json)
}

/// Lowers an agent's tier, and keeps it from rising again.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/demote", params(("id" = String, Path)), request_body = Demotion,
    responses((status = 200, body = TrackRecordView)))]
async fn demote_tier(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(Demotion { tier, reason }): JsonBody<Demotion>,
) -> Summary {
    let ruling = TierRuling::Demote { tier };
    let ruled = authority
        .track_records
        .rule_on_tier(&by, id, ruling, checked_reason(reason)?);
    ruled.await.map(Json)
}

/// Lets a demoted agent have the tier that its record earns.
#[utoipa::path(post, path = "/v1/agents/{id}/tier/reinstate", params(("id" = String, Path)), request_body = Option<Why>,
    responses((status = 200, body = TrackRecordView)))]
async fn reinstate_tier(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(why): JsonBody<Why>,
) -> Summary {
    let ruled = authority
        .track_records
        .rule_on_tier(&by, id, TierRuling::Reinstate, why.reason()?);
    ruled.await.map(Json)
}

/// The key that signs ATEP passports. It signs no token, and so is not in `jwks.json`.
#[utoipa::path(get, path = "/.well-known/atep-keys.json", responses((status = 200, body = Object)))]
async fn passport_keys(State(authority): Auth) -> Json<Value> {
    Json(authority.track_records.notary().key_set())
}

/// The `did:web` document that credentials name.
#[utoipa::path(get, path = "/.well-known/did.json", responses((status = 200, body = Object)))]
async fn did_document(State(authority): Auth) -> Json<Value> {
    Json(authority.track_records.notary().did_document())
}

/// The same document, where resolvers look when our URL has a path.
#[utoipa::path(get, path = "/did.json", responses((status = 200, body = Object)))]
async fn did_document_under_path(authority: Auth) -> Json<Value> {
    did_document(authority).await
}
