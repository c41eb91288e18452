//! One adapter for each protocol: what a call asks for, how it is refused, and how it ended.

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

use super::admit::Admitted;
use super::call::Call;
use super::details::Description;
use super::json::{Fields, Json};
use super::path::Path;
use super::reply::by_status;
use super::rules::Rule;
use super::settlement::Verdict;
use super::tasks::TaskUpdate;
use super::upstream::Upstream;
use super::{Gateway, not_found};
use crate::guard::{Action, Refusal};
#[cfg(any(test, fuzzing))]
pub use a2a::fuzzing::card;
pub use a2a::{A2a, METHODS as A2A_METHODS, Receiver, sends_message};
pub use graphql::{field_names, names_below};
pub use grpc::Grpc;

pub enum Protocol {
    Rest(Upstream),
    Mcp(Endpoint),
    A2a(A2a),
    Graphql(Endpoint),
    Grpc(Grpc),
}

/// The one path at which a protocol is served. No other leads to the upstream.
pub struct Endpoint {
    pub path: Path,
    pub upstream: Upstream,
}

pub enum Step {
    /// A document that the gateway serves itself.
    Answer(axum::Json<Value>),
    Forward(Box<Plan>),
}

#[derive(Default)]
pub struct Plan {
    pub upstream: Upstream,
    /// With none, the call still needs a running agent.
    pub needs: Vec<Need>,
    /// An A2A request that is to carry the sender's verified trust.
    pub message: Option<Json>,
    /// For a reply that holds an A2A agent card.
    pub card: Option<a2a::CardEdit>,
    pub stream: Option<grpc::Stream>,
    /// The reply may be only the handle of a task that does the work.
    pub starts_task: bool,
    /// The reply may show that an earlier call's task has ended.
    pub follows_tasks: bool,
    /// The task whose result is asked for, which the reply does not name.
    pub asked_task: Option<String>,
    /// The MCP session or the A2A agent within which task ids are unique.
    pub task_owner: String,
}

/// A rule that a call meets, and the action that it makes of the call.
#[derive(Clone)]
pub struct Need {
    pub rule: Arc<Rule>,
    pub action: Option<Action>,
    /// Where a GraphQL reply tells of it.
    pub place: graphql::Place,
    /// An MCP server with sessions routes replies by the id that the caller chose. So an error may
    /// answer another request with the same id, and refunds nothing.
    pub in_session: bool,
    /// It sends an A2A message, so the task in the reply is its own. Other calls only ask about one.
    pub is_message: bool,
}

impl Protocol {
    pub(super) async fn plan(&self, gateway: &Gateway, call: &mut Call) -> Result<Step, Refusal> {
        match self {
            Self::Rest(upstream) => rest::plan(gateway, upstream, call).await,
            Self::Mcp(endpoint) => mcp::plan(gateway, endpoint, call).await,
            Self::A2a(router) => router.plan(gateway, call).await,
            Self::Graphql(endpoint) => graphql::plan(gateway, endpoint, call).await,
            Self::Grpc(service) => service.plan(gateway, call).await,
        }
    }

    pub(super) async fn check_origin(&self, gateway: &Gateway, call: &Call) -> Result<(), Refusal> {
        match self {
            Self::Mcp(_) if call.origin().is_some() => Box::pin(gateway.check_origin(call)).await,
            _ => Ok(()),
        }
    }

    /// Where, and for which method, to ask the service whether it allows this call's origin. The
    /// documents that the gateway serves go by the protocol's endpoint.
    pub(super) async fn cors_target(
        &self,
        gateway: &Gateway,
        call: &Call,
        method: Method,
    ) -> Option<(Upstream, Method)> {
        match self {
            Self::Rest(upstream) => {
                gateway.rules.route(method.as_str(), &call.path).ok()??;
                Some((upstream.below(&call.path), method))
            }
            Self::Mcp(endpoint) | Self::Graphql(endpoint) => {
                Some((endpoint.upstream.clone(), Method::POST))
            }
            Self::A2a(router) => {
                let (receiver, _) = router.receiver_of(call).ok()?;
                Some((receiver.endpoint(gateway).await.ok()?, Method::POST))
            }
            Self::Grpc(_) => None,
        }
    }

    /// Writes into the body what is known only once the call has been admitted.
    pub(super) fn stamp(&self, call: &mut Call, plan: &mut Plan, admitted: &Admitted) {
        if let Some(request) = plan.message.take() {
            call.replace_body(
                a2a::stamped(request, admitted, &plan.needs)
                    .to_string()
                    .into(),
            );
        }
    }

    pub(super) fn refuse(&self, gateway: &Gateway, call: &Call, refusal: &Refusal) -> Response {
        let rpc_id = &call.rpc_id;
        match self {
            Self::Rest(_) => refusal.clone().into_response(),
            Self::Mcp(endpoint) => mcp::refuse(gateway, endpoint, rpc_id, refusal),
            Self::A2a(_) => json_rpc::refuse(
                rpc_id,
                refusal,
                json_rpc::failure(rpc_id, a2a::error(refusal)),
            ),
            Self::Graphql(_) => graphql::refuse(call, refusal),
            Self::Grpc(_) => refusal.grpc_response(),
        }
    }

    /// The name and data of the server-sent event that ends a stream.
    pub(super) fn last_event(&self, rpc_id: &Json, refusal: &Refusal) -> (&'static str, Value) {
        match self {
            Self::Mcp(_) => ("message", mcp::failure(rpc_id, refusal)),
            Self::A2a(_) => ("message", json_rpc::failure(rpc_id, a2a::error(refusal))),
            Self::Graphql(_) => ("next", graphql::errors(refusal)),
            Self::Rest(_) | Self::Grpc(_) => ("error", refusal.problem()),
        }
    }

    /// `document` is the body of a JSON reply, and null if that could not be read.
    pub(super) fn verdict(
        &self,
        status: StatusCode,
        document: Option<&Value>,
        rpc_id: &Value,
        need: &Need,
    ) -> Verdict {
        let by_status = by_status(status);
        // A 4xx from in front of the protocol, such as a failed authentication or an unknown
        // session. SDKs also give a 4xx to what a handler throws, but then with the request's id.
        let is_outside = |document: &Value| match document.get("jsonrpc") {
            Some(_) => document.get("result").is_none() && !json_rpc::answers(document, rpc_id),
            None => {
                document.is_object()
                    && ["data", "errors"]
                        .iter()
                        .all(|it| document.get(it).is_none())
            }
        };
        match (self, by_status, document) {
            (Self::Rest(_), ..) | (_, Verdict::NotStarted, _) => by_status,
            (_, Verdict::Refused, _)
                if !need.place.one_of_several && document.is_none_or(is_outside) =>
            {
                by_status
            }
            _ if status.is_server_error() => Verdict::Unknown,
            (Self::Mcp(_), _, Some(document)) if status.is_client_error() => {
                mcp::client_error_verdict(document)
            }
            (.., Some(document)) => self.event_verdict(document, need),
            (.., None) => Verdict::Unknown,
        }
    }

    pub(super) fn event_verdict(&self, event: &Value, need: &Need) -> Verdict {
        match self {
            Self::Mcp(_) => mcp::if_surely_its_own(mcp::verdict(event), need.in_session),
            Self::A2a(_) => a2a::verdict(event, need.is_message),
            Self::Graphql(_) => graphql::verdict(event, &need.place),
            Self::Rest(_) | Self::Grpc(_) => Verdict::Unknown,
        }
    }

    /// What a reply or an event says of tasks.
    pub(super) fn task_updates(&self, message: &Value, plan: &Plan) -> Vec<TaskUpdate> {
        match self {
            Self::Mcp(_) => mcp::task_updates(message, plan),
            Self::A2a(_) => a2a::task_updates(message),
            _ => Vec::new(),
        }
    }
}

impl Endpoint {
    pub(super) fn check(&self, call: &Call) -> Result<(), Refusal> {
        if call.path.trimmed() != self.path.trimmed() {
            return Err(not_found(format!("this gateway serves only {}", self.path)));
        }
        call.refuse_query()
    }
}

impl Need {
    /// With no action yet.
    fn new(rule: &Arc<Rule>) -> Self {
        Self {
            rule: rule.clone(),
            action: None,
            place: graphql::Place::default(),
            in_session: false,
            is_message: false,
        }
    }

    async fn of(
        gateway: &Gateway,
        rule: &Arc<Rule>,
        fields: &impl Fields,
    ) -> Result<Self, Refusal> {
        Ok(Self {
            action: rule.action_in(fields, &gateway.guard).await?,
            ..Self::new(rule)
        })
    }

    /// Binds the exact call into the action, if there is one.
    fn bound_to(mut self, describe: impl FnOnce() -> Description) -> Self {
        if let Some(action) = &mut self.action {
            describe().bind(action);
        }
        self
    }

    /// What reading the reply needs. An action may hold a whole message.
    pub(super) fn without_action(&self) -> Self {
        Self {
            place: self.place.clone(),
            in_session: self.in_session,
            is_message: self.is_message,
            ..Self::new(&self.rule)
        }
    }
}

impl Step {
    fn forward(upstream: Upstream, needs: Vec<Need>) -> Self {
        Plan {
            upstream,
            needs,
            ..Plan::default()
        }
        .into()
    }
}

impl From<Plan> for Step {
    fn from(plan: Plan) -> Self {
        Self::Forward(Box::new(plan))
    }
}
