//! Routes that decide actions and record their outcomes.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa_axum::routes;

use super::credentials::CredentialFields;
use super::extract::{JsonBody, PathId, Query};
use super::proxies::CallerAddress;
use super::{App, Routes};
use crate::authority::Authority;
use crate::authority::actions::{
    Action, ActionRequest, ActionState, Cancellation, CancellationResult, ClientAttempt,
    DecisionResponse, OutcomeResponse,
};
use crate::authority::callers::Client;
use crate::authority::credentials::{PresentedCredential, SignedRequest};
use crate::clock::Time;
use crate::crypto::signed_json;
use crate::error::Error;
use crate::text::printable;
use crate::trust::{ActionOutcome, Level};

/// The action's members are either next to a `token` or a `proof`, or inside a `request` that the
/// agent signed.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
struct ActionBody {
    #[serde(flatten)]
    credential: CredentialFields,
    /// The action's members, with `agentId`, `nonce`, `timestamp` and `signature`.
    #[schema(value_type = Option<Object>)]
    request: Option<Map<String, Value>>,
    /// The lowest level that the client accepts for this action.
    #[schema(value_type = Option<u8>, maximum = 4)]
    min_level: Option<Level>,
    /// Identifies this attempt, so that an action that certainly did not run can be retried.
    attempt: Option<ClientAttempt>,
    #[serde(flatten)]
    #[schema(value_type = Option<Action>)]
    action: Map<String, Value>,
}

/// The `request` member of an [`ActionBody`].
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SignedAction {
    agent_id: String,
    nonce: String,
    timestamp: Timestamp,
    signature: String,
    #[serde(flatten)]
    action: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "must be an RFC 3339 time, or milliseconds since 1970"
)]
enum Timestamp {
    Milliseconds(i64),
    Text(Time),
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct OutcomeBody {
    status: ActionOutcome,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct ActionQuery {
    /// `true` adds `place`, the action's position and hash in the audit chain, to the response.
    place: Option<bool>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct OutcomeQuery {
    /// `false` omits the receipt, which is faster.
    receipt: Option<bool>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(decide_action))
        .routes(routes!(action_state))
        .routes(routes!(report_outcome))
        .routes(routes!(cancel_attempt))
}

/// Decides an action, and counts its spend if it is allowed.
#[utoipa::path(post, path = "/v1/actions", params(ActionQuery), request_body = ActionBody,
    responses((status = 200, body = DecisionResponse, description = "Allowed, denied or held")))]
async fn decide_action(
    State(app): State<App>,
    Extension(client): Extension<Arc<Client>>,
    CallerAddress(address): CallerAddress,
    Query(query): Query<ActionQuery>,
    JsonBody(body): JsonBody<ActionBody>,
) -> Result<Json<DecisionResponse>, Error> {
    let (credential, action) = match (body.credential.into_credential()?, body.request) {
        (Some(credential), None) => (credential, deserialize_members(body.action, "")?),
        (None, Some(request)) => match body.action.keys().next() {
            None => parse_signed_request(request)?,
            Some(unknown) => {
                let unknown = printable(unknown, 100);
                return Err(Error::invalid(format!(
                    "{unknown}: unknown beside `request`, which holds the whole action"
                )));
            }
        },
        _ => {
            return Err(Error::invalid(
                "prove the agent with exactly one of `token`, `proof` and `request`",
            ));
        }
    };
    let request = ActionRequest {
        client: client.clone(),
        address: Some(address),
        credential,
        action,
        min_level: body.min_level.unwrap_or_default(),
        attempt: body.attempt,
    };
    let mut response = app.authority().actions.decide_action(request).await?;
    response.place = response.place.filter(|_| query.place == Some(true));
    app.0.metrics.record_decision(response.code);
    if let Some(code) = response.code.filter(|code| code.is_credential_error()) {
        // Logged here, because credential errors leave no audit entry.
        tracing::info!(client = client.id, %code, cause = response.reason, "action refused");
    }
    Ok(Json(response))
}

/// Returns a decision's current state to the client that requested the decision.
#[utoipa::path(get, path = "/v1/actions/{id}", params(("id" = String, Path)), responses((status = 200, body = ActionState)))]
async fn action_state(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    PathId(id): PathId,
) -> Result<Json<ActionState>, Error> {
    authority.outcomes.action_state(&client, id).await.map(Json)
}

/// Reports how an allowed action ended. For a success, the response has a receipt.
#[utoipa::path(post, path = "/v1/actions/{id}/outcome", params(("id" = String, Path), OutcomeQuery), request_body = OutcomeBody,
    responses((status = 200, body = OutcomeResponse)))]
async fn report_outcome(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    PathId(id): PathId,
    Query(query): Query<OutcomeQuery>,
    JsonBody(body): JsonBody<OutcomeBody>,
) -> Result<Json<OutcomeResponse>, Error> {
    authority
        .outcomes
        .report_outcome(&client, id, body.status, query.receipt != Some(false))
        .await
        .map(Json)
}

/// Cancels an attempt that was never carried out, whether or not the client received its decision.
#[utoipa::path(post, path = "/v1/attempts/{id}/cancel", params(("id" = String, Path)), request_body = Cancellation,
    responses((status = 200, body = CancellationResult)))]
async fn cancel_attempt(
    State(authority): State<Arc<Authority>>,
    Extension(client): Extension<Arc<Client>>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<Cancellation>,
) -> Result<Json<CancellationResult>, Error> {
    authority
        .outcomes
        .cancel_attempt(&client, id, body)
        .await
        .map(Json)
}

fn parse_signed_request(
    request: Map<String, Value>,
) -> Result<(PresentedCredential, Action), Error> {
    let mut signed_members = request.clone();
    signed_members.remove("signature");
    let SignedAction {
        agent_id,
        nonce,
        timestamp,
        signature,
        action,
    } = deserialize_members(request, "request: ")?;
    let action = deserialize_members(action, "request: ")?;
    let timestamp = match timestamp {
        Timestamp::Milliseconds(ms) => Time::from_ms(ms),
        Timestamp::Text(time) => time,
    };
    let message = signed_json::canonical(&signed_members)?;
    Ok((
        PresentedCredential::Signed(SignedRequest {
            agent_id,
            nonce,
            timestamp,
            message,
            signature,
            message_format: "the RFC 8785 form of the request without `signature`",
            ..SignedRequest::default()
        }),
        action,
    ))
}

/// Deserializes the members of a JSON object. An error gives the path of the offending member,
/// after `prefix`.
pub(super) fn deserialize_members<T: DeserializeOwned>(
    members: Map<String, Value>,
    prefix: &str,
) -> Result<T, Error> {
    let members = Value::Object(members);
    // Tracking the path is slower, so it is done only in a second pass after an error.
    T::deserialize(&members)
        .or_else(|_| serde_path_to_error::deserialize(&members))
        .map_err(|error| Error::invalid(printable(&format!("{prefix}{error}"), 400)))
}
