//! One adapter for each protocol: what a call asks for, how it is refused, and how it ended.

mod a2a;
mod graphql;
mod grpc;
mod json_rpc;
mod mcp;
mod rest;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::Value;

use super::admit::Admitted;
use super::call::Call;
use super::json::{Fields, Json};
use super::path::Path;
use super::reply::by_status;
use super::rules::Rule;
use super::upstream::Upstream;
use super::{Gateway, not_found};
use crate::guard::{Action, Refusal};
#[cfg(any(test, fuzzing))]
pub use a2a::fuzzing::card;
pub use a2a::{A2a, Receiver, sends_message};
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
}

/// How an action ended, as far as the reply shows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Success,
    /// The upstream clearly did not carry it out.
    Refused,
    /// A well-formed error that SDKs also make of a crash, which may have come after the money moved.
    Errored,
    Unknown,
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

    /// Writes into the body what is known only once the call has been admitted.
    pub(super) fn stamp(&self, call: &mut Call, plan: &mut Plan, admitted: &Admitted) {
        if let Some(request) = plan.message.take() {
            call.replace_body(a2a::stamped(request, admitted).to_string().into());
        }
    }

    pub(super) fn refuse(&self, gateway: &Gateway, rpc_id: &Json, refusal: &Refusal) -> Response {
        match self {
            Self::Rest(_) => refusal.clone().into_response(),
            Self::Mcp(endpoint) => mcp::refuse(gateway, endpoint, rpc_id, refusal),
            Self::A2a(_) => json_rpc::refuse(rpc_id, refusal, a2a::error(refusal)),
            Self::Graphql(_) => refusal.respond("application/json", &graphql::errors(refusal)),
            Self::Grpc(_) => refusal.grpc_response(),
        }
    }

    /// The name and data of the server-sent event that ends a stream.
    pub(super) fn last_event(&self, rpc_id: &Json, refusal: &Refusal) -> (&'static str, Value) {
        match self {
            Self::Mcp(_) => ("message", json_rpc::failure(rpc_id, mcp::error(refusal))),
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
        need: &Need,
    ) -> Verdict {
        let told = match (self, document) {
            (Self::Rest(_), _) => return by_status(status),
            _ if status.is_server_error() => return Verdict::Unknown,
            (Self::A2a(_), Some(document)) => a2a::verdict(document, false),
            (Self::Mcp(_), Some(document)) if status.is_client_error() => mcp::verdict(document),
            (_, Some(document)) => self.event_verdict(document, need),
            (_, None) => Verdict::Unknown,
        };
        // A 4xx from in front of the protocol, such as a failed authentication.
        let turned_away = by_status(status) == Verdict::Refused
            && !need.place.one_of_several
            && document.is_none_or(|document| {
                document.is_object()
                    && !["jsonrpc", "data", "errors"]
                        .iter()
                        .any(|name| document.get(name).is_some())
            });
        if turned_away { Verdict::Refused } else { told }
    }

    pub(super) fn event_verdict(&self, event: &Value, need: &Need) -> Verdict {
        match self {
            Self::Mcp(_) => match mcp::verdict(event) {
                Verdict::Refused | Verdict::Errored if need.in_session => Verdict::Unknown,
                verdict => verdict,
            },
            Self::A2a(_) => a2a::verdict(event, true),
            Self::Graphql(_) => graphql::verdict(event, &need.place),
            Self::Rest(_) | Self::Grpc(_) => Verdict::Unknown,
        }
    }
}

impl Endpoint {
    fn check(&self, call: &Call) -> Result<(), Refusal> {
        if call.path.trimmed() != self.path.trimmed() {
            return Err(not_found(format!("this gateway serves only {}", self.path)));
        }
        call.refuse_query()
    }
}

impl Need {
    async fn of(
        gateway: &Gateway,
        rule: &Arc<Rule>,
        fields: &impl Fields,
    ) -> Result<Self, Refusal> {
        let action = rule.action_in(fields, &gateway.guard).await?;
        Ok(Self {
            rule: rule.clone(),
            action,
            place: graphql::Place::default(),
            in_session: false,
        })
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
