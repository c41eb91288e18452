//! A reverse proxy that has every call decided before it is forwarded.
//!
//! A call goes one way: check its form, plan it by its protocol, admit it, forward it, settle it.

mod admit;
mod amount;
mod call;
mod check;
mod cors;
mod currency;
mod details;
mod events;
mod form;
mod forward;
mod forward_auth;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod hang_up;
mod headers;
mod json;
mod path;
mod pattern;
mod protocols;
mod redirect;
mod reply;
mod rules;
mod settlement;
mod tasks;
mod upstream;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;

use crate::guard::{Guard, Refusal};
pub use amount::Unit;
use call::Call;
pub use call::Origin;
pub use check::Fault;
pub use cors::Cors;
pub use path::Path;
pub use pattern::Pattern;
use protocols::Step;
pub use protocols::{
    A2A_METHODS, A2a, Endpoint, Grpc, Protocol, Receiver, field_names, names_below, sends_message,
};
pub use rules::{Rule, Rules, Text};
pub use settlement::Outcomes;
pub use tasks::Tasks;
pub use upstream::{Connector, Upstream};
pub use watch::Watches;

pub const HEALTH_PATH: &str = "/.attp/healthz";

pub struct Gateway {
    pub guard: Guard,
    pub protocol: Protocol,
    pub rules: Rules,
    pub connector: Connector,
    pub outcomes: Outcomes,
    pub watches: Watches,
    pub tasks: Tasks,
    pub cors: Cors,
    /// The service gets an `Idempotency-Key` that no other agent can have.
    pub scopes_idempotency_keys: bool,
    /// From the end of the request to the head of the reply.
    pub upstream_timeout: Duration,
    /// Only answers another proxy's questions, and forwards nothing.
    pub forward_auth: bool,
}

enum Answered {
    ByGateway(Response),
    ByService(Response),
}

impl Gateway {
    pub fn router(self) -> Router {
        let router = Router::new().route(HEALTH_PATH, get(async || "ok\n"));
        let router = match self.forward_auth {
            true => router.fallback(forward_auth::handle),
            false => router.fallback(handle),
        };
        router.with_state(Arc::new(self))
    }

    async fn proxy(self: &Arc<Self>, call: &mut Call) -> Result<Answered, Refusal> {
        call.check()?;
        if call.preflight_method().is_some() && !self.has_public_rule_for(call) {
            return Box::pin(self.preflight(call))
                .await
                .map(Answered::ByGateway);
        }
        self.protocol.check_origin(self, call).await?;
        match self.plan(call).await? {
            Step::Answer(response) => Ok(Answered::ByGateway(response.into_response())),
            Step::Forward(plan) => {
                plan.upstream.check_query(call.head.uri.query())?;
                let admitted = self.admit(call, &plan).await?;
                self.forward(call, *plan, admitted)
                    .await
                    .map(Answered::ByService)
            }
        }
    }

    /// Such a rule for `OPTIONS` leaves the preflight to the service.
    fn has_public_rule_for(&self, call: &Call) -> bool {
        let rule = self.rules.route(call.head.method.as_str(), &call.path);
        rule.is_ok_and(|rule| rule.is_some_and(|rule| rule.public))
            && !call.origin().is_some_and(|origin| self.cors.lists(origin))
    }

    /// A caller with no credential is told that first: it is how an MCP client learns to get one.
    async fn plan(&self, call: &mut Call) -> Result<Step, Refusal> {
        self.protocol.plan(self, call).await.map_err(|refusal| {
            let about_the_call = matches!(refusal.status().as_u16(), 400 | 403 | 415);
            if about_the_call && call.is_anonymous() {
                Refusal::anonymous()
            } else {
                refusal
            }
        })
    }
}

async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut call = Call::new(request, gateway.guard.0.body_limit);
    let (mut response, is_own) = match gateway.proxy(&mut call).await {
        Ok(Answered::ByService(response)) => (response, false),
        Ok(Answered::ByGateway(response)) => (response, true),
        Err(refusal) => {
            call.log(&refusal);
            call.discard_body().await;
            (gateway.protocol.refuse(&gateway, &call, &refusal), true)
        }
    };
    if call.origin().is_some() {
        Box::pin(gateway.share(&call, &mut response, is_own)).await;
    }
    response
}

fn not_found(reason: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "ATTP-NOT-FOUND", reason)
}

fn not_allowed(reason: impl Into<String>) -> Refusal {
    Refusal::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "ATTP-METHOD-NOT-ALLOWED",
        reason,
    )
}

fn unsupported(reason: impl Into<String>) -> Refusal {
    Refusal::invalid(reason).with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE)
}
