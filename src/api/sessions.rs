//! Routes with which clients report an agent's work: sessions and VCAP escrows.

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
use crate::authority::track_records::{EscrowResponse, SessionView, SettlementResponse};
use crate::error::Error;
use crate::model::escrow::Settlement;

/// Defines a request body that authenticates an agent by token, as `POST /v1/actions` does. It is a
/// macro because serde cannot combine `flatten` with `deny_unknown_fields`.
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
            fn take_credential(&mut self) -> PresentedCredential {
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
    /// The client's id for the escrow.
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
    /// The URL is never fetched. Only its host is stored, and only for a `NAVIGATE` event.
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

/// Opens a session, which records an agent's work.
#[utoipa::path(post, path = "/v1/sessions", request_body = AgentToken, responses((status = 201, body = SessionView)))]
async fn open_session(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(mut body): JsonBody<AgentToken>,
) -> Result<(StatusCode, Json<SessionView>), Error> {
    let opened = authority
        .track_records
        .open_session(&client, body.take_credential())
        .await?;
    Ok((StatusCode::CREATED, Json(opened)))
}

/// Adds an event to a session of this client.
#[utoipa::path(post, path = "/v1/sessions/{id}/events", params(("id" = String, Path)), request_body = SessionEvent,
    responses((status = 200, body = SessionView)))]
async fn add_event(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    PathId(id): PathId,
    JsonBody(event): JsonBody<SessionEvent>,
) -> Result<Json<SessionView>, Error> {
    let added =
        authority
            .track_records
            .add_session_event(&client, id, event.r#type, event.url.as_deref());
    added.await.map(Json)
}

/// Advances the status of a session of this client.
#[utoipa::path(post, path = "/v1/sessions/{id}/status", params(("id" = String, Path)), request_body = StatusChange,
    responses((status = 200, body = SessionView)))]
async fn set_status(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<StatusChange>,
) -> Result<Json<SessionView>, Error> {
    let updated =
        authority
            .track_records
            .set_session_status(&client, id, change.status, change.cost_cents);
    updated.await.map(Json)
}

/// Returns the `provider` of a VCAP `negotiation_request`, with its signed passport fragment.
#[utoipa::path(post, path = "/v1/vcap/negotiation", request_body = AgentToken, responses((status = 200, body = Object)))]
async fn negotiation(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(mut body): JsonBody<AgentToken>,
) -> Result<Json<Value>, Error> {
    let provider = authority
        .track_records
        .negotiation_provider(&client, body.take_credential());
    provider.await.map(Json)
}

/// Binds an escrow to its provider, and returns how much of the amount to hold.
#[utoipa::path(post, path = "/v1/vcap/escrows", request_body = NewEscrow, responses((status = 200, body = EscrowResponse)))]
async fn hold_escrow(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(mut body): JsonBody<NewEscrow>,
) -> Result<Json<EscrowResponse>, Error> {
    let credential = body.take_credential();
    let held =
        authority
            .track_records
            .hold_escrow(&client, credential, body.escrow_id, body.amount_cents);
    held.await.map(Json)
}

/// Counts a settled escrow, once, as a session of its provider.
#[utoipa::path(post, path = "/v1/vcap/settlements", request_body = NewSettlement, responses((status = 200, body = SettlementResponse)))]
async fn settle_escrow(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(body): JsonBody<NewSettlement>,
) -> Result<Json<SettlementResponse>, Error> {
    let settled = authority
        .track_records
        .settle_escrow(&client, body.escrow_id, body.status);
    settled.await.map(Json)
}
