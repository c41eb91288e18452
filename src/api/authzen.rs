//! The AuthZEN 1.0 evaluation API. An evaluation is a dry run: it spends and records nothing.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa_axum::routes;

use super::actions::deserialize_members;
use super::extract::JsonBody;
use super::{App, Routes};
use crate::authority::actions::ActionRequest;
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::error::Error;
use crate::limits::MAX_BATCH;
use crate::trust::Verdict;

/// The members of an action that are read from `action.properties`. AuthZEN requires unknown
/// members to be ignored.
const ACTION_PROPERTIES: [&str; 9] = [
    "magnitude",
    "currency",
    "counterparty",
    "counterpartyCountry",
    "content",
    "autoApprove",
    "receiver",
    "intent",
    "details",
];

type JsonObject = Map<String, Value>;

#[derive(Deserialize)]
struct Evaluation {
    subject: Entity,
    action: Named,
    #[serde(rename = "resource")]
    _resource: Entity,
}

/// An AuthZEN subject or resource. This type's name appears in error messages.
#[derive(Deserialize)]
struct Entity {
    #[serde(rename = "type")]
    _kind: String,
    id: String,
    #[serde(default)]
    properties: JsonObject,
}

/// An AuthZEN action. This type's name appears in error messages.
#[derive(Deserialize)]
struct Named {
    name: String,
    #[serde(default)]
    properties: JsonObject,
}

#[derive(Deserialize)]
struct EvaluationBatch {
    #[serde(default)]
    evaluations: Vec<JsonObject>,
    #[serde(default)]
    options: Options,
    /// The remaining top-level members, which each evaluation may override.
    #[serde(flatten)]
    defaults: JsonObject,
}

/// The options of a batch. This type's name appears in error messages.
#[derive(Default, Deserialize)]
struct Options {
    #[serde(default)]
    evaluations_semantic: EvaluationsSemantic,
}

/// Whether a batch stops early.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum EvaluationsSemantic {
    #[default]
    ExecuteAll,
    DenyOnFirstDeny,
    PermitOnFirstPermit,
}

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(authzen_configuration))
        .routes(routes!(evaluate_one))
        .routes(routes!(evaluate_many))
}

/// AuthZEN policy decision point metadata.
#[utoipa::path(get, path = "/.well-known/authzen-configuration", responses((status = 200, body = Object)))]
async fn authzen_configuration(State(app): State<App>) -> Json<Value> {
    Json(json!({
        "policy_decision_point": app.authority().issuer,
        "access_evaluation_endpoint": app.url("/access/v1/evaluation"),
        "access_evaluations_endpoint": app.url("/access/v1/evaluations"),
    }))
}

/// Evaluates whether the agent `subject.id` would now be allowed the action `action.name`. Nothing
/// is spent.
#[utoipa::path(post, path = "/access/v1/evaluation", request_body = Object, responses((status = 200, body = Object)))]
async fn evaluate_one(
    State(app): State<App>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(body): JsonBody<JsonObject>,
) -> Result<Json<Value>, Error> {
    evaluate(&app, &client, body).await.map(Json)
}

/// Runs up to 100 evaluations, each independently of the others.
#[utoipa::path(post, path = "/access/v1/evaluations", request_body = Object, responses((status = 200, body = Object)))]
async fn evaluate_many(
    State(app): State<App>,
    Extension(client): Extension<Arc<Client>>,
    JsonBody(body): JsonBody<EvaluationBatch>,
) -> Result<Json<Value>, Error> {
    evaluate_batch(&app, &client, body).await.map(Json)
}

async fn evaluate_batch(
    app: &App,
    client: &Arc<Client>,
    batch: EvaluationBatch,
) -> Result<Value, Error> {
    match batch.evaluations.len() {
        0 => return evaluate(app, client, batch.defaults).await,
        1..=MAX_BATCH => {}
        _ => return Err(Error::invalid("evaluations: longer than the limit of 100")),
    }
    let mut responses = Vec::new();
    for overrides in batch.evaluations {
        let mut members = batch.defaults.clone();
        members.extend(overrides);
        let response = match evaluate(app, client, members).await {
            Err(error) if !error.is_server_error() => {
                json!({"decision": false, "context": {"error": {"status": 400, "message": error.hint}}})
            }
            response => response?,
        };
        let allowed = response.get("decision") == Some(&Value::Bool(true));
        responses.push(response);
        if let (EvaluationsSemantic::DenyOnFirstDeny, false)
        | (EvaluationsSemantic::PermitOnFirstPermit, true) =
            (batch.options.evaluations_semantic, allowed)
        {
            break;
        }
    }
    Ok(json!({"evaluations": responses}))
}

async fn evaluate(app: &App, client: &Arc<Client>, members: JsonObject) -> Result<Value, Error> {
    let Evaluation {
        mut subject,
        mut action,
        ..
    } = deserialize_members(members, "")?;
    let min_level = serde_json::from_value::<Option<_>>(
        action.properties.remove("minLevel").unwrap_or_default(),
    );
    let token = serde_json::from_value(subject.properties.remove("token").unwrap_or_default());
    action
        .properties
        .retain(|name, _| ACTION_PROPERTIES.contains(&name.as_str()));
    action
        .properties
        .insert("action".into(), action.name.into());
    action.properties.insert(
        "actionId".into(),
        hex::encode(crate::crypto::random::<16>()).into(),
    );
    let request = ActionRequest {
        client: client.clone(),
        address: None,
        credential: PresentedCredential::DryRun {
            agent_id: subject.id,
            token: token
                .map_err(|_| Error::invalid("subject.properties.token: must be a string"))?,
        },
        action: deserialize_members(action.properties, "action.properties.")?,
        min_level: min_level
            .map_err(|_| Error::invalid("action.properties.minLevel: must be 0 to 4"))?
            .unwrap_or_default(),
        attempt: None,
    };
    let response = app.authority().actions.decide_action(request).await?;
    let mut context = json!({"code": response.code, "limit": response.limit, "reason": response.reason, "trustLevel": response.trust_level});
    if let (Some(context), Some(seconds)) = (context.as_object_mut(), response.retry_after_seconds)
    {
        context.insert("retryAfterSeconds".into(), seconds.into());
    }
    Ok(json!({"decision": response.decision == Verdict::Allow, "context": context}))
}
