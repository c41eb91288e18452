//! Work that clients report: sessions, and VCAP escrows.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::Value;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId};
use crate::atep::SessionStatus;
use crate::authority::Authority;
use crate::authority::callers::Client;
use crate::authority::credentials::{Dpop, PresentedCredential, ProofOfPossession};
use crate::authority::track_records::{Escrow, SessionView, SettlementResponse};
use crate::error::Error;
use crate::model::escrow::Settlement;

type Auth = State<Arc<Authority>>;
type Caller = Extension<Arc<Client>>;

/// Defines a body that proves an agent as `POST /v1/actions` does. Serde cannot both flatten
/// shared members and refuse unknown ones.
macro_rules! body_with_token {
    ($name:ident { $($(#[$doc:meta])* $member:ident: $type:ty),* }) => {
        #[derive(Deserialize, utoipa::ToSchema)]
        #[serde(deny_unknown_fields, rename_all = "camelCase")]
        struct $name {
            /// The agent's token, for one of the caller's audiences.
            token: String,
            /// For a certificate-bound token.
            certificate_thumbprint: Option<String>,
            /// For a DPoP-bound token.
            dpop: Option<Dpop>,
            $($(#[$doc])* $member: $type),*
        }

        impl $name {
            fn credential(&mut self) -> PresentedCredential {
                let possession = ProofOfPossession {
                    certificate_thumbprint: self.certificate_thumbprint.take(),
                    dpop: self.dpop.take(),
                    dpop_thumbprint: None,
                    audience: None,
                };
                PresentedCredential::Token(std::mem::take(&mut self.token), possession)
            }
        }
    };
}

body_with_token!(AgentToken {});
body_with_token!(NewEscrow {
    /// The client's name for it.
    escrow_id: String,
    /// In the base currency.
    amount_cents: u64
});

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct SessionEvent {
    /// Such as `NAVIGATE` or `EXTRACT`.
    #[schema(max_length = 64)]
    r#type: String,
    /// Never fetched. Only the host of a `NAVIGATE` event is kept.
    url: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct StatusChange {
    status: SessionStatus,
    cost_cents: Option<u64>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct NewSettlement {
    escrow_id: String,
    status: Settlement,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(open_session))
        .routes(routes!(add_event))
        .routes(routes!(set_status))
        .routes(routes!(negotiation))
        .routes(routes!(hold_escrow))
        .routes(routes!(settle_escrow))
}

/// Opens a record of an agent's work.
#[utoipa::path(post, path = "/v1/sessions", request_body = AgentToken, responses((status = 201, body = SessionView)))]
async fn open_session(
    State(authority): Auth,
    Extension(client): Caller,
    JsonBody(mut body): JsonBody<AgentToken>,
) -> Result<(StatusCode, Json<SessionView>), Error> {
    let opened = authority
        .track_records
        .open_session(&client, body.credential())
        .await?;
    Ok((StatusCode::CREATED, Json(opened)))
}

/// Adds an event to a session of this client.
#[utoipa::path(post, path = "/v1/sessions/{id}/events", params(("id" = String, Path)), request_body = SessionEvent,
    responses((status = 200, body = SessionView)))]
async fn add_event(
    State(authority): Auth,
    Extension(client): Caller,
    PathId(id): PathId,
    JsonBody(event): JsonBody<SessionEvent>,
) -> Result<Json<SessionView>, Error> {
    let added = authority
        .track_records
        .add_event(&client, id, event.r#type, event.url.as_deref());
    added.await.map(Json)
}

/// Moves a session of this client forward.
#[utoipa::path(post, path = "/v1/sessions/{id}/status", params(("id" = String, Path)), request_body = StatusChange,
    responses((status = 200, body = SessionView)))]
async fn set_status(
    State(authority): Auth,
    Extension(client): Caller,
    PathId(id): PathId,
    JsonBody(change): JsonBody<StatusChange>,
) -> Result<Json<SessionView>, Error> {
    let moved =
        authority
            .track_records
            .set_session_status(&client, id, change.status, change.cost_cents);
    moved.await.map(Json)
}

/// The `provider` of a VCAP `negotiation_request`, with its signed passport fragment.
#[utoipa::path(post, path = "/v1/vcap/negotiation", request_body = AgentToken, responses((status = 200, body = Object)))]
async fn negotiation(
    State(authority): Auth,
    Extension(client): Caller,
    JsonBody(mut body): JsonBody<AgentToken>,
) -> Result<Json<Value>, Error> {
    let provider = authority
        .track_records
        .negotiation_provider(&client, body.credential());
    provider.await.map(Json)
}

/// Ties an escrow to its provider, and says how much of it to hold.
#[utoipa::path(post, path = "/v1/vcap/escrows", request_body = NewEscrow, responses((status = 200, body = Escrow)))]
async fn hold_escrow(
    State(authority): Auth,
    Extension(client): Caller,
    JsonBody(mut body): JsonBody<NewEscrow>,
) -> Result<Json<Escrow>, Error> {
    let credential = body.credential();
    let held =
        authority
            .track_records
            .hold_escrow(&client, credential, body.escrow_id, body.amount_cents);
    held.await.map(Json)
}

/// Counts a settled escrow, once, as a session of its provider.
#[utoipa::path(post, path = "/v1/vcap/settlements", request_body = NewSettlement, responses((status = 200, body = SettlementResponse)))]
async fn settle_escrow(
    State(authority): Auth,
    Extension(client): Caller,
    JsonBody(body): JsonBody<NewSettlement>,
) -> Result<Json<SettlementResponse>, Error> {
    let settled = authority
        .track_records
        .settle_escrow(&client, body.escrow_id, body.status);
    settled.await.map(Json)
}
