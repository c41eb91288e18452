//! Management routes for principals and agents.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathId, Query};
use super::reason::{ReasonBody, checked_reason};
use crate::authority::Authority;
use crate::authority::paging::{Page, PageRequest};
use crate::authority::registry::{
    AgentView, ApiKey, AttestationRequest, KeyChange, NewAgent, NewPrincipal, PrincipalChange,
    PrincipalView, RegistrationResponse,
};
use crate::authority::reports::AgentFilter;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::trust::Level;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct PrincipalListQuery {
    /// Only ids that start with this.
    prefix: Option<String>,
    /// The `next` value of the previous page.
    after: Option<String>,
    /// 50 by default.
    #[param(minimum = 1, maximum = 200)]
    limit: Option<usize>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct AgentListQuery {
    /// Only this principal's agents.
    principal_id: Option<String>,
    /// Only ids that start with this. It cannot be combined with `search`, `level` or `stopped`.
    prefix: Option<String>,
    /// Matches the start of an id or name, or of a word in either, ignoring case.
    search: Option<String>,
    #[param(value_type = Option<u8>, maximum = 4)]
    level: Option<Level>,
    /// `true` lists only agents that are stopped individually.
    stopped: Option<bool>,
    /// The `next` value of the previous page.
    after: Option<String>,
    /// 50 by default. With several filters, a page may have fewer and still have a `next`.
    #[param(minimum = 1, maximum = 200)]
    limit: Option<usize>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Agents)]
struct AgentList {
    agents: Vec<AgentView>,
    next: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Principals)]
struct PrincipalList {
    principals: Vec<PrincipalView>,
    next: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Grant)]
struct GrantLevelBody {
    #[schema(value_type = u8, maximum = 4)]
    level: Level,
    reason: Option<String>,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_principals, create_principal))
        .routes(routes!(show_principal, update_principal))
        .routes(routes!(rotate_api_key))
        .routes(routes!(list_agents, register_agent))
        .routes(routes!(show_agent, delete_agent))
        .routes(routes!(rotate_agent_key))
        .routes(routes!(renew_passport))
        .routes(routes!(attest))
        .routes(routes!(approve_agent))
        .routes(routes!(grant))
}

/// Creates a principal, or gives an API key to one that has none.
#[utoipa::path(post, path = "/v1/principals", request_body = NewPrincipal, responses((status = 201, body = ApiKey)))]
async fn create_principal(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(new): JsonBody<NewPrincipal>,
) -> Result<Response, Error> {
    Ok(no_store_json(
        StatusCode::CREATED,
        authority.principals.create_principal(by, new).await?,
    ))
}

/// Lists principals.
#[utoipa::path(get, path = "/v1/principals", params(PrincipalListQuery), responses((status = 200, body = PrincipalList)))]
async fn list_principals(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<PrincipalListQuery>,
) -> Result<Json<PrincipalList>, Error> {
    let Page { items, next } = authority
        .principals
        .list_principals(&by, &query.paging())
        .await?;
    Ok(Json(PrincipalList {
        principals: items,
        next,
    }))
}

/// Shows a principal.
#[utoipa::path(get, path = "/v1/principals/{id}", params(("id" = String, Path)), responses((status = 200, body = PrincipalView)))]
async fn show_principal(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<PrincipalView>, Error> {
    authority
        .principals
        .find_principal(&by, &PrincipalId::new(id))
        .await
        .map(Json)
}

/// Changes a principal's settings. The principal itself may change only `public`.
#[utoipa::path(post, path = "/v1/principals/{id}", params(("id" = String, Path)), request_body = PrincipalChange,
    responses((status = 200, body = PrincipalView)))]
async fn update_principal(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<PrincipalChange>,
) -> Result<Json<PrincipalView>, Error> {
    authority
        .principals
        .update_principal(&by, &PrincipalId::new(id), change)
        .await
        .map(Json)
}

/// Replaces a principal's API key. The old key stops working immediately.
#[utoipa::path(post, path = "/v1/principals/{id}/keys", params(("id" = String, Path)), responses((status = 200, body = ApiKey)))]
async fn rotate_api_key(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Response, Error> {
    Ok(no_store_json(
        StatusCode::OK,
        authority
            .principals
            .rotate_api_key(&by, PrincipalId::new(id))
            .await?,
    ))
}

/// Registers an agent with a key of its own, and issues its passport.
#[utoipa::path(post, path = "/v1/agents", request_body = NewAgent, responses((status = 201, body = RegistrationResponse)))]
async fn register_agent(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    JsonBody(new): JsonBody<NewAgent>,
) -> Result<Response, Error> {
    Ok(no_store_json(
        StatusCode::CREATED,
        authority.registry.register_agent(by, new).await?,
    ))
}

/// Lists the agents that the caller can access, ordered by id.
#[utoipa::path(get, path = "/v1/agents", params(AgentListQuery), responses((status = 200, body = AgentList)))]
async fn list_agents(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    Query(query): Query<AgentListQuery>,
) -> Result<Json<AgentList>, Error> {
    let AgentListQuery {
        principal_id: principal,
        prefix,
        search: text,
        level,
        stopped,
        after,
        limit,
    } = query;
    let (paging, stopped) = (
        PageRequest {
            after,
            prefix,
            limit,
        },
        stopped == Some(true),
    );
    let Page { items, next } = if text.is_none() && level.is_none() && !stopped {
        authority
            .registry
            .list_agents(&by, principal.as_deref(), &paging)
            .await?
    } else if paging.prefix.is_none() {
        let (filter, limit) = (
            AgentFilter {
                text,
                principal,
                level,
                stopped,
            },
            paging.checked_limit()?,
        );
        authority
            .reports
            .find_agents(&by, &filter, paging.after, limit)
            .await?
    } else {
        return Err(Error::invalid(
            "prefix: cannot go with search, level or stopped",
        ));
    };
    Ok(Json(AgentList {
        agents: items,
        next,
    }))
}

/// Shows an agent, with its trust dimensions and the requirements that remain for promotion.
#[utoipa::path(get, path = "/v1/agents/{id}", params(("id" = String, Path)), responses((status = 200, body = AgentView)))]
async fn show_agent(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<AgentView>, Error> {
    authority.registry.agent_view(&by, &id).await.map(Json)
}

/// Deletes an agent and its track record. Its stop, penalties and spend are kept, and apply again
/// if the agent returns.
#[utoipa::path(delete, path = "/v1/agents/{id}", params(("id" = String, Path)), request_body = Option<ReasonBody>, responses((status = 204)))]
async fn delete_agent(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<ReasonBody>,
) -> Result<StatusCode, Error> {
    authority
        .registry
        .delete_agent(&by, &id, body.into_checked()?)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Gives an agent a new key and passport. The old key stays valid for the grace period.
#[utoipa::path(post, path = "/v1/agents/{id}/keys", params(("id" = String, Path)), request_body = KeyChange,
    responses((status = 200, body = RegistrationResponse)))]
async fn rotate_agent_key(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<KeyChange>,
) -> Result<Response, Error> {
    Ok(no_store_json(
        StatusCode::OK,
        authority.registry.rotate_key(&by, id, change).await?,
    ))
}

/// Issues a new passport for the agent's current key.
#[utoipa::path(post, path = "/v1/agents/{id}/renew", params(("id" = String, Path)), responses((status = 200, body = RegistrationResponse)))]
async fn renew_passport(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
) -> Result<Json<RegistrationResponse>, Error> {
    authority.registry.renew_passport(&by, id).await.map(Json)
}

/// Declares the code that an agent runs, with an attestor's statement about it.
#[utoipa::path(post, path = "/v1/agents/{id}/attest", params(("id" = String, Path)), request_body = AttestationRequest,
    responses((status = 200, body = AgentView)))]
async fn attest(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(request): JsonBody<AttestationRequest>,
) -> Result<Json<AgentView>, Error> {
    authority
        .registry
        .record_attestation(&by, id, request)
        .await
        .map(Json)
}

/// Approves the promotion of an L3 agent to L4.
#[utoipa::path(post, path = "/v1/agents/{id}/approve", params(("id" = String, Path)), request_body = Option<ReasonBody>,
    responses((status = 200, body = AgentView)))]
async fn approve_agent(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<ReasonBody>,
) -> Result<Json<AgentView>, Error> {
    authority
        .registry
        .approve_l4_promotion(&by, id, body.into_checked()?)
        .await
        .map(Json)
}

/// Sets an agent's level, up or down, and clears its penalties. Its ceiling still applies.
#[utoipa::path(post, path = "/v1/agents/{id}/grant", params(("id" = String, Path)), request_body = GrantLevelBody,
    responses((status = 200, body = AgentView)))]
async fn grant(
    State(authority): State<Arc<Authority>>,
    Extension(by): Extension<Manager>,
    PathId(id): PathId,
    JsonBody(body): JsonBody<GrantLevelBody>,
) -> Result<Json<AgentView>, Error> {
    authority
        .registry
        .grant_level(&by, id, body.level, checked_reason(body.reason)?)
        .await
        .map(Json)
}

impl PrincipalListQuery {
    fn paging(&self) -> PageRequest {
        PageRequest {
            after: self.after.clone(),
            prefix: self.prefix.clone(),
            limit: self.limit,
        }
    }
}

/// A JSON response that must not be cached, because it may contain a secret key.
fn no_store_json(status: StatusCode, body: impl Serialize) -> Response {
    (status, [(CACHE_CONTROL, "no-store")], Json(body)).into_response()
}
