//! Principals and agents, for their owners.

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
use super::reason::{Why, checked_reason};
use crate::authority::Authority;
use crate::authority::paging::{Page, Paging};
use crate::authority::registry::{
    AgentView, ApiKey, AttestationRequest, KeyChange, NewAgent, NewPrincipal, PrincipalChange,
    PrincipalView, RegistrationResponse,
};
use crate::authority::reports::AgentFilter;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::trust::Level;

type Auth = State<Arc<Authority>>;
type By = Extension<Manager>;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Listing {
    /// Only ids that start with this.
    prefix: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// 50 by default.
    #[param(minimum = 1, maximum = 200)]
    limit: Option<usize>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct AgentListing {
    /// Only this principal's agents.
    principal_id: Option<String>,
    /// Only ids that start with this. It cannot go with `search`, `level` or `stopped`.
    prefix: Option<String>,
    /// The start of an id or name, or of a word in either, in any case.
    search: Option<String>,
    #[param(value_type = Option<u8>, maximum = 4)]
    level: Option<Level>,
    /// True for only the agents with a stop of their own.
    stopped: Option<bool>,
    /// The `next` of the page before.
    after: Option<String>,
    /// 50 by default. Under several filters, a page may have fewer and still have a `next`.
    #[param(minimum = 1, maximum = 200)]
    limit: Option<usize>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct Agents {
    agents: Vec<AgentView>,
    next: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct Principals {
    principals: Vec<PrincipalView>,
    next: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct Grant {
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
    State(authority): Auth,
    Extension(by): By,
    JsonBody(new): JsonBody<NewPrincipal>,
) -> Result<Response, Error> {
    Ok(secret(
        StatusCode::CREATED,
        authority.principals.create_principal(by, new).await?,
    ))
}

/// Lists principals.
#[utoipa::path(get, path = "/v1/principals", params(Listing), responses((status = 200, body = Principals)))]
async fn list_principals(
    State(authority): Auth,
    Extension(by): By,
    Query(listing): Query<Listing>,
) -> Result<Json<Principals>, Error> {
    let Page { items, next } = authority
        .principals
        .list_principals(&by, &listing.paging())
        .await?;
    Ok(Json(Principals {
        principals: items,
        next,
    }))
}

/// Shows a principal.
#[utoipa::path(get, path = "/v1/principals/{id}", params(("id" = String, Path)), responses((status = 200, body = PrincipalView)))]
async fn show_principal(
    State(authority): Auth,
    Extension(by): By,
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
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(change): JsonBody<PrincipalChange>,
) -> Result<Json<PrincipalView>, Error> {
    authority
        .principals
        .update_principal(&by, &PrincipalId::new(id), change)
        .await
        .map(Json)
}

/// Replaces a principal's API key. The old one ends at once.
#[utoipa::path(post, path = "/v1/principals/{id}/keys", params(("id" = String, Path)), responses((status = 200, body = ApiKey)))]
async fn rotate_api_key(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
) -> Result<Response, Error> {
    Ok(secret(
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
    State(authority): Auth,
    Extension(by): By,
    JsonBody(new): JsonBody<NewAgent>,
) -> Result<Response, Error> {
    Ok(secret(
        StatusCode::CREATED,
        authority.registry.register_agent(by, new).await?,
    ))
}

/// Lists the agents that the caller reaches, by id.
#[utoipa::path(get, path = "/v1/agents", params(AgentListing), responses((status = 200, body = Agents)))]
async fn list_agents(
    State(authority): Auth,
    Extension(by): By,
    Query(listing): Query<AgentListing>,
) -> Result<Json<Agents>, Error> {
    let AgentListing {
        principal_id: principal,
        prefix,
        search: text,
        level,
        stopped,
        after,
        limit,
    } = listing;
    let (paging, stopped) = (
        Paging {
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
    Ok(Json(Agents {
        agents: items,
        next,
    }))
}

/// Shows an agent, with its dimensions and what a promotion still needs.
#[utoipa::path(get, path = "/v1/agents/{id}", params(("id" = String, Path)), responses((status = 200, body = AgentView)))]
async fn show_agent(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
) -> Result<Json<AgentView>, Error> {
    authority.registry.agent_view(&by, &id).await.map(Json)
}

/// Deletes an agent and its track record. Its stop, penalties and spend wait for its return.
#[utoipa::path(delete, path = "/v1/agents/{id}", params(("id" = String, Path)), request_body = Option<Why>, responses((status = 204)))]
async fn delete_agent(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(why): JsonBody<Why>,
) -> Result<StatusCode, Error> {
    authority
        .registry
        .delete_agent(&by, &id, why.reason()?)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Gives an agent a new key and passport. The old key stays good for the grace period.
#[utoipa::path(post, path = "/v1/agents/{id}/keys", params(("id" = String, Path)), request_body = KeyChange,
    responses((status = 200, body = RegistrationResponse)))]
async fn rotate_agent_key(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(change): JsonBody<KeyChange>,
) -> Result<Response, Error> {
    Ok(secret(
        StatusCode::OK,
        authority.registry.rotate_key(&by, id, change).await?,
    ))
}

/// Issues a new passport for the agent's current key.
#[utoipa::path(post, path = "/v1/agents/{id}/renew", params(("id" = String, Path)), responses((status = 200, body = RegistrationResponse)))]
async fn renew_passport(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
) -> Result<Json<RegistrationResponse>, Error> {
    authority.registry.renew_passport(&by, id).await.map(Json)
}

/// Declares the code that an agent runs, with an attestor's statement about it.
#[utoipa::path(post, path = "/v1/agents/{id}/attest", params(("id" = String, Path)), request_body = AttestationRequest,
    responses((status = 200, body = AgentView)))]
async fn attest(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(given): JsonBody<AttestationRequest>,
) -> Result<Json<AgentView>, Error> {
    authority.registry.attest(&by, id, given).await.map(Json)
}

/// Approves the promotion of an L3 agent to L4.
#[utoipa::path(post, path = "/v1/agents/{id}/approve", params(("id" = String, Path)), request_body = Option<Why>,
    responses((status = 200, body = AgentView)))]
async fn approve_agent(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(why): JsonBody<Why>,
) -> Result<Json<AgentView>, Error> {
    authority
        .registry
        .approve_agent(&by, id, why.reason()?)
        .await
        .map(Json)
}

/// Sets an agent's level, up or down, and clears its penalties. Its ceiling still holds.
#[utoipa::path(post, path = "/v1/agents/{id}/grant", params(("id" = String, Path)), request_body = Grant,
    responses((status = 200, body = AgentView)))]
async fn grant(
    State(authority): Auth,
    Extension(by): By,
    PathId(id): PathId,
    JsonBody(grant): JsonBody<Grant>,
) -> Result<Json<AgentView>, Error> {
    authority
        .registry
        .grant_level(&by, id, grant.level, checked_reason(grant.reason)?)
        .await
        .map(Json)
}

impl Listing {
    fn paging(&self) -> Paging {
        Paging {
            after: self.after.clone(),
            prefix: self.prefix.clone(),
            limit: self.limit,
        }
    }
}

/// An answer that may hold a key.
fn secret(status: StatusCode, body: impl Serialize) -> Response {
    (status, [(CACHE_CONTROL, "no-store")], Json(body)).into_response()
}
