//! ProtocolAdapter adapters. Each one maps a call to actions, formats refusals, and reads the outcome from
//! the reply.

mod a2a;
mod graphql;
mod grpc;
mod json_rpc;
mod mcp;
mod rest;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde_json::Value;

use super::authorize::AuthorizedCall;
use super::call::IncomingCall;
use super::details::CallDescription;
use super::json::{FieldSource, LosslessJson};
use super::path::UrlPath;
use super::reply::verdict_from_status;
use super::rules::GatewayRule;
use super::settlement::CallVerdict;
use super::tasks::TaskUpdate;
use super::upstream::Upstream;
use super::{Gateway, not_found};
use crate::guard::{Action, Refusal};
#[cfg(any(test, fuzzing))]
pub use a2a::fuzzing::card;
pub use a2a::{A2aReceiver, A2aRouter, METHODS as A2A_METHODS, sends_message};
pub use graphql::{field_names, is_rule_under_parent};
pub use grpc::GrpcAdapter;

pub enum ProtocolAdapter {
    Rest(Upstream),
    Mcp(ProtocolEndpoint),
    A2a(A2aRouter),
    Graphql(ProtocolEndpoint),
    Grpc(GrpcAdapter),
}

/// The single path at which a protocol is served. No other path is forwarded.
pub struct ProtocolEndpoint {
    pub path: UrlPath,
    pub upstream: Upstream,
}

/// What an adapter decides to do with a call.
pub enum PlannedCall {
    /// A document that the gateway serves itself.
    Respond(axum::Json<Value>),
    Forward(Box<ForwardPlan>),
}

/// What to authorize for a call, where to forward it, and how to read its reply.
#[derive(Default)]
pub struct ForwardPlan {
    pub upstream: Upstream,
    /// If this is empty, the caller must still be a running agent.
    pub rule_matches: Vec<RuleMatch>,
    /// An A2A request, to which the sender's verified id and trust level will be added.
    pub a2a_request: Option<LosslessJson>,
    /// Set if the reply will contain an A2A agent card.
    pub card_rewrite: Option<a2a::AgentCardRewrite>,
    pub grpc_call: Option<grpc::GrpcCall>,
    /// The reply may be only the handle of a task that does the work.
    pub starts_task: bool,
    /// The reply may show that an earlier call's task has ended.
    pub reports_tasks: bool,
    /// The task whose result the call requests. The reply does not repeat the id.
    pub requested_task: Option<String>,
    /// The MCP session or the A2A agent within which task ids are unique.
    pub task_namespace: String,
}

/// A rule that a call matched, and the action that the rule built from the call.
#[derive(Clone)]
pub struct RuleMatch {
    pub rule: Arc<GatewayRule>,
    pub action: Option<Action>,
    /// For GraphQL: where the field's result is in the reply.
    pub result_location: graphql::ResultLocation,
    /// The call is in an MCP session. There the server routes replies by an id that the caller
    /// chose, so an error may belong to another request with the same id, and must not cause a
    /// refund.
    pub in_session: bool,
    /// The call sends an A2A message, so the task in the reply gives its outcome. Other A2A calls
    /// only refer to an existing task.
    pub is_message: bool,
}

impl ProtocolAdapter {
    pub(super) async fn plan(
        &self,
        gateway: &Gateway,
        call: &mut IncomingCall,
    ) -> Result<PlannedCall, Refusal> {
        match self {
            Self::Rest(upstream) => rest::plan(gateway, upstream, call).await,
            Self::Mcp(endpoint) => mcp::plan(gateway, endpoint, call).await,
            Self::A2a(router) => router.plan(gateway, call).await,
            Self::Graphql(endpoint) => graphql::plan(gateway, endpoint, call).await,
            Self::Grpc(service) => service.plan(gateway, call).await,
        }
    }

    pub(super) async fn check_origin(
        &self,
        gateway: &Gateway,
        call: &IncomingCall,
    ) -> Result<(), Refusal> {
        match self {
            Self::Mcp(_) if call.origin().is_some() => Box::pin(gateway.check_origin(call)).await,
            _ => Ok(()),
        }
    }

    /// The URL and method of the preflight that asks the upstream about this call's origin.
    /// Documents that the gateway serves itself follow the CORS policy of the protocol's endpoint.
    pub(super) async fn cors_target(
        &self,
        gateway: &Gateway,
        call: &IncomingCall,
        method: Method,
    ) -> Option<(Upstream, Method)> {
        match self {
            Self::Rest(upstream) => {
                gateway
                    .rules
                    .find_by_route(method.as_str(), &call.path)
                    .ok()??;
                Some((upstream.join_path(&call.path), method))
            }
            Self::Mcp(endpoint) | Self::Graphql(endpoint) => {
                Some((endpoint.upstream.clone(), Method::POST))
            }
            Self::A2a(router) => {
                let (receiver, _) = router.find_receiver(call).ok()?;
                Some((receiver.endpoint(gateway).await.ok()?, Method::POST))
            }
            Self::Grpc(_) => None,
        }
    }

    /// For A2A: adds the verified sender to the body, which is possible only after authorization.
    pub(super) fn add_verified_sender(
        &self,
        call: &mut IncomingCall,
        plan: &mut ForwardPlan,
        authorized: &AuthorizedCall,
    ) {
        if let Some(request) = plan.a2a_request.take() {
            call.replace_body(
                a2a::with_verified_sender(request, authorized, &plan.rule_matches)
                    .to_string()
                    .into(),
            );
        }
    }

    pub(super) fn refusal_response(
        &self,
        gateway: &Gateway,
        call: &IncomingCall,
        refusal: &Refusal,
    ) -> Response {
        let rpc_id = &call.rpc_id;
        match self {
            Self::Rest(_) => refusal.clone().into_response(),
            Self::Mcp(endpoint) => mcp::refusal_response(gateway, endpoint, rpc_id, refusal),
            Self::A2a(_) => json_rpc::refusal_response(
                rpc_id,
                refusal,
                json_rpc::error_message(rpc_id, a2a::error_object(refusal)),
            ),
            Self::Graphql(_) => graphql::refusal_response(call, refusal),
            Self::Grpc(_) => refusal.grpc_response(),
        }
    }

    /// The name and data of the server-sent event that ends a stream with `refusal`.
    pub(super) fn error_event(
        &self,
        rpc_id: &LosslessJson,
        refusal: &Refusal,
    ) -> (&'static str, Value) {
        match self {
            Self::Mcp(_) => ("message", mcp::error_message(rpc_id, refusal)),
            Self::A2a(_) => (
                "message",
                json_rpc::error_message(rpc_id, a2a::error_object(refusal)),
            ),
            Self::Graphql(_) => ("next", graphql::error_body(refusal)),
            Self::Rest(_) | Self::Grpc(_) => ("error", refusal.problem()),
        }
    }

    /// The verdict for a complete reply. `document` is `None` if the body is not JSON, and JSON
    /// null if it could not be parsed.
    pub(super) fn verdict(
        &self,
        status: StatusCode,
        document: Option<&Value>,
        rpc_id: &Value,
        rule_match: &RuleMatch,
    ) -> CallVerdict {
        let status_verdict = verdict_from_status(status);
        // Detects a 4xx from the HTTP layer rather than a handler, such as failed authentication or
        // an unknown session. SDKs also send a 4xx when a handler throws, but with the request's
        // id.
        let is_transport_error = |document: &Value| match document.get("jsonrpc") {
            Some(_) => {
                document.get("result").is_none() && !json_rpc::is_response_to(document, rpc_id)
            }
            None => {
                document.is_object()
                    && ["data", "errors"]
                        .iter()
                        .all(|it| document.get(it).is_none())
            }
        };
        match (self, status_verdict, document) {
            (Self::Rest(_), ..) | (_, CallVerdict::NotStarted, _) => status_verdict,
            (_, CallVerdict::Refused, _)
                if !rule_match.result_location.in_batch
                    && document.is_none_or(is_transport_error) =>
            {
                status_verdict
            }
            _ if status.is_server_error() => CallVerdict::Unknown,
            (Self::Mcp(_), _, Some(document)) if status.is_client_error() => {
                mcp::client_error_verdict(document)
            }
            (.., Some(document)) => self.event_verdict(document, rule_match),
            (.., None) => CallVerdict::Unknown,
        }
    }

    pub(super) fn event_verdict(&self, event: &Value, rule_match: &RuleMatch) -> CallVerdict {
        match self {
            Self::Mcp(_) => mcp::distrust_in_session(mcp::verdict(event), rule_match.in_session),
            Self::A2a(_) => a2a::verdict(event, rule_match.is_message),
            Self::Graphql(_) => graphql::verdict(event, &rule_match.result_location),
            Self::Rest(_) | Self::Grpc(_) => CallVerdict::Unknown,
        }
    }

    /// The task statuses that a reply or an event reports.
    pub(super) fn task_updates(&self, message: &Value, plan: &ForwardPlan) -> Vec<TaskUpdate> {
        match self {
            Self::Mcp(_) => mcp::task_updates(message, plan),
            Self::A2a(_) => a2a::task_updates(message),
            _ => Vec::new(),
        }
    }
}

impl ProtocolEndpoint {
    pub(super) fn check_target(&self, call: &IncomingCall) -> Result<(), Refusal> {
        if call.path.trimmed() != self.path.trimmed() {
            return Err(not_found(format!("this gateway serves only {}", self.path)));
        }
        call.reject_query()
    }
}

impl RuleMatch {
    /// A match with no action yet.
    fn new(rule: &Arc<GatewayRule>) -> Self {
        Self {
            rule: rule.clone(),
            action: None,
            result_location: graphql::ResultLocation::default(),
            in_session: false,
            is_message: false,
        }
    }

    async fn with_action_from(
        gateway: &Gateway,
        rule: &Arc<GatewayRule>,
        fields: &impl FieldSource,
    ) -> Result<Self, Refusal> {
        Ok(Self {
            action: rule.build_action(fields, &gateway.guard).await?,
            ..Self::new(rule)
        })
    }

    /// Attaches the description of the call to the action, if there is an action.
    fn with_description(mut self, describe: impl FnOnce() -> CallDescription) -> Self {
        if let Some(action) = &mut self.action {
            describe().attach_to(action);
        }
        self
    }

    /// A copy with only what is needed to read the reply. The action can hold a whole message.
    pub(super) fn without_action(&self) -> Self {
        Self {
            result_location: self.result_location.clone(),
            in_session: self.in_session,
            is_message: self.is_message,
            ..Self::new(&self.rule)
        }
    }
}

impl PlannedCall {
    fn forward(upstream: Upstream, rule_matches: Vec<RuleMatch>) -> Self {
        ForwardPlan {
            upstream,
            rule_matches,
            ..ForwardPlan::default()
        }
        .into()
    }
}

impl From<ForwardPlan> for PlannedCall {
    fn from(plan: ForwardPlan) -> Self {
        Self::Forward(Box::new(plan))
    }
}
