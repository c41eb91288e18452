//! A reverse proxy that has the authority decide every call before it is forwarded.
//!
//! Each call passes the same stages: validate the request, plan it with the protocol's adapter,
//! authorize its actions, forward it to the upstream, and report the outcomes.

mod amount;
mod authorize;
mod call;
mod cors;
mod currency;
mod details;
mod disconnect;
mod form;
mod forward;
mod forward_auth;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod headers;
mod json;
mod kill_watch;
mod load_shed;
mod path;
mod pattern;
mod protocols;
mod redirect;
mod reply;
mod rules;
mod settlement;
mod sse;
mod startup_check;
mod tasks;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;

use crate::guard::{Guard, Refusal};
pub use amount::AmountUnit;
pub use call::CallerIp;
use call::IncomingCall;
pub use cors::CorsPolicy;
pub use kill_watch::KillWatcher;
pub use load_shed::LoadShedHandler;
pub use path::UrlPath;
pub use pattern::RulePattern;
use protocols::PlannedCall;
pub use protocols::{
    A2A_METHODS, A2aReceiver, A2aRouter, GrpcAdapter, ProtocolAdapter, ProtocolEndpoint,
    field_names, is_rule_under_parent, sends_message,
};
pub use rules::{GatewayRule, RuleSet, ValueSource};
pub use settlement::OutcomeReporter;
pub use startup_check::StartupCheckError;
pub use tasks::TaskTracker;
pub use upstream::{Upstream, UpstreamClient};

const HEALTH_PATH: &str = "/.attp/healthz";

pub struct Gateway {
    pub guard: Guard,
    pub protocol: ProtocolAdapter,
    pub rules: RuleSet,
    pub upstream_client: UpstreamClient,
    pub outcome_reporter: OutcomeReporter,
    pub kill_watcher: KillWatcher,
    pub task_tracker: TaskTracker,
    pub cors: CorsPolicy,
    /// Replace the caller's `Idempotency-Key` with one derived from the agent id, so that two
    /// agents' keys cannot collide at the upstream.
    pub scopes_idempotency_keys: bool,
    /// The longest wait between the end of the request and the headers of the reply.
    pub upstream_timeout: Duration,
    /// Only answer another proxy's forward-auth requests, and forward nothing.
    pub forward_auth: bool,
}

enum ProxyResponse {
    FromGateway(Response),
    FromUpstream(Response),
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

    async fn proxy_call(
        self: &Arc<Self>,
        call: &mut IncomingCall,
    ) -> Result<ProxyResponse, Refusal> {
        call.validate()?;
        if call.preflight_method().is_some() && !self.has_public_rule_for(call) {
            return Box::pin(self.answer_preflight(call))
                .await
                .map(ProxyResponse::FromGateway);
        }
        self.protocol.check_origin(self, call).await?;
        match self.plan_call(call).await? {
            PlannedCall::Respond(response) => {
                Ok(ProxyResponse::FromGateway(response.into_response()))
            }
            PlannedCall::Forward(plan) => {
                plan.upstream.check_query(call.head.uri.query())?;
                let authorized = self.authorize_call(call, &plan).await?;
                self.forward_call(call, *plan, authorized)
                    .await
                    .map(ProxyResponse::FromUpstream)
            }
        }
    }

    /// A public rule for `OPTIONS` passes the CORS preflight on to the upstream, unless the origin
    /// is in `allowed_origins`.
    fn has_public_rule_for(&self, call: &IncomingCall) -> bool {
        let rule = self
            .rules
            .find_by_route(call.head.method.as_str(), &call.path);
        rule.is_ok_and(|rule| rule.is_some_and(|rule| rule.public))
            && !call
                .origin()
                .is_some_and(|origin| self.cors.is_allowlisted(origin))
    }

    /// A caller with no credential gets a 401 in place of an error about its request, because an
    /// MCP client starts its OAuth flow only on a 401.
    async fn plan_call(&self, call: &mut IncomingCall) -> Result<PlannedCall, Refusal> {
        self.protocol.plan(self, call).await.map_err(|refusal| {
            let is_about_request = matches!(refusal.status().as_u16(), 400 | 403 | 415);
            if is_about_request && call.is_anonymous() {
                Refusal::anonymous()
            } else {
                refusal
            }
        })
    }
}

async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut call = IncomingCall::new(request, gateway.guard.0.body_limit);
    let (mut response, is_from_gateway) = match gateway.proxy_call(&mut call).await {
        Ok(ProxyResponse::FromUpstream(response)) => (response, false),
        Ok(ProxyResponse::FromGateway(response)) => (response, true),
        Err(refusal) => {
            call.log_refusal(&refusal);
            call.discard_body().await;
            (
                gateway.protocol.refusal_response(&gateway, &call, &refusal),
                true,
            )
        }
    };
    if call.origin().is_some() {
        Box::pin(gateway.add_cors_headers(&call, &mut response, is_from_gateway)).await;
    }
    response
}

fn not_found(reason: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "ATTP-NOT-FOUND", reason)
}

fn method_not_allowed(reason: impl Into<String>) -> Refusal {
    Refusal::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "ATTP-METHOD-NOT-ALLOWED",
        reason,
    )
}

fn unsupported_media_type(reason: impl Into<String>) -> Refusal {
    Refusal::invalid(reason).with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE)
}
