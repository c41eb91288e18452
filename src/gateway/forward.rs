//! Sends an authorized call to the upstream, and builds the error response if no reply comes.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::{FutureExt, StreamExt, stream};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Request, StatusCode, Version};
use http_body::Body as _;
use tokio::sync::oneshot;

use super::Gateway;
use super::authorize::AuthorizedCall;
use super::call::IncomingCall;
use super::json::LosslessJson;
use super::kill_watch::CallEndSignal;
use super::path::UrlPath;
use super::protocols::ForwardPlan;
use super::settlement::PendingActions;
use super::tasks::TaskScope;
use super::upstream::{UPSTREAM_FAILED, bad_gateway};
use crate::guard::Refusal;

/// A call in flight to the upstream. It owns its data, so that it can continue after the caller
/// disconnects.
pub struct ForwardedCall {
    pub gateway: Arc<Gateway>,
    pub plan: ForwardPlan,
    pub actions: PendingActions,
    pub watch: CallEndSignal,
    pub task_scope: TaskScope,
    /// The path that the caller requested, not the upstream's.
    pub path: UrlPath,
    pub rpc_id: LosslessJson,
    pub version: Version,
    /// The method is not safe or the call moves money, so a retry could do harm.
    pub has_side_effects: bool,
}

impl Gateway {
    pub(super) async fn forward_call(
        self: &Arc<Self>,
        call: &mut IncomingCall,
        mut plan: ForwardPlan,
        authorized: AuthorizedCall,
    ) -> Result<Response, Refusal> {
        let (actions, watch) = (
            authorized.actions.clone(),
            self.kill_watcher.start(authorized.agent.clone()),
        );
        if let Some(stream) = plan.grpc_call.take() {
            return stream
                .forward(self, call, &plan.upstream, authorized, watch)
                .await;
        }
        self.protocol
            .add_verified_sender(call, &mut plan, &authorized);
        let (mut body, arriving) = call.take_body();
        let length = body.size_hint().exact();
        let (sent, all_sent) = oneshot::channel::<()>();
        if arriving {
            body = watch_upload(body, watch.clone(), sent);
        } else {
            drop(sent);
        }
        let mut request = self.upstream_request(call, &plan.upstream, &authorized, body)?;
        let is_declared = call.head.headers.contains_key(CONTENT_LENGTH);
        if let Some(length) = length.filter(|length| *length > 0 || is_declared) {
            request.headers_mut().insert(CONTENT_LENGTH, length.into());
        } else if arriving {
            // Without this header, the body of a GET would be dropped.
            let chunked = HeaderValue::from_static("chunked");
            request.headers_mut().insert(TRANSFER_ENCODING, chunked);
        }
        let forwarded = ForwardedCall {
            gateway: self.clone(),
            task_scope: TaskScope(format!(
                "{}\n{}",
                authorized.agent_id(),
                plan.task_namespace
            )),
            plan,
            has_side_effects: !call.head.method.is_safe() || actions.moves_money(),
            actions: authorized.actions,
            watch,
            path: call.path.clone(),
            rpc_id: call.rpc_id.clone(),
            version: call.head.version,
        };
        let reply = forwarded.send_and_relay(request, all_sent).boxed();
        self.finish_on_disconnect(&actions, reply).await
    }

    pub(super) fn upstream_timed_out(&self) -> Refusal {
        let seconds = self.upstream_timeout.as_secs();
        let reason = format!("the service behind the gateway did not answer within {seconds} s");
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, UPSTREAM_FAILED, reason)
    }
}

impl ForwardedCall {
    async fn send_and_relay(
        self,
        request: Request<Body>,
        all_sent: oneshot::Receiver<()>,
    ) -> Result<Response, Refusal> {
        let (gateway, mut watch) = (self.gateway.clone(), self.watch.clone());
        let deadline = async {
            let _ = all_sent.await;
            // The upstream has the whole request, so only its reply can tell the caller the
            // outcome.
            self.watch.set_tolerates_outages(self.has_side_effects);
            tokio::time::sleep(gateway.upstream_timeout).await;
        };
        let sent = tokio::select! {
            biased;
            sent = gateway.upstream_client.send(request, self.actions.progress()) => {
                sent.map_err(|failure| self.watch.refusal().unwrap_or(failure))
            }
            refusal = watch.ended() => Err(refusal),
            () = deadline => Err(gateway.upstream_timed_out()),
        };
        match sent {
            Ok(reply) => self.relay_reply(reply).await,
            Err(refusal) => {
                Err(refusal_without_reply(&self.actions, refusal, self.has_side_effects).await)
            }
        }
    }
}

/// Adapts `refusal` for a call that got no reply. If the request certainly did not reach the
/// upstream, its actions are cancelled. Otherwise a call with side effects may have run.
pub async fn refusal_without_reply(
    actions: &PendingActions,
    refusal: Refusal,
    has_side_effects: bool,
) -> Refusal {
    let ids = actions
        .decision_ids()
        .filter(|_| refusal.decision_id().is_none());
    let refusal = if !actions.progress().may_have_arrived() {
        actions.cancel().await;
        match refusal.code() {
            UPSTREAM_FAILED => bad_gateway(
                "the service behind the gateway cannot be reached; the call was not carried out",
            ),
            _ => refusal,
        }
    } else if !has_side_effects {
        refusal.with_execution(None)
    } else if refusal.status().is_server_error() {
        refusal.after_possible_execution("the call")
    } else {
        // A client takes a 4xx to mean that nothing happened.
        refusal
            .after_possible_execution("the call")
            .with_status(StatusCode::BAD_GATEWAY)
    };
    ids.into_iter().fold(refusal, |refusal, ids| {
        refusal.with_member("decisionId", ids)
    })
}

/// Wraps a request body so that it fails when the agent is stopped. Trailers are dropped, because
/// they were not checked. `sent` is dropped when the body ends.
fn watch_upload(body: Body, watch: CallEndSignal, sent: oneshot::Sender<()>) -> Body {
    Body::from_stream(stream::unfold(
        (body.into_data_stream(), watch, sent),
        |(mut data, mut watch, sent)| async move {
            let next = tokio::select! {
                biased;
                refusal = watch.ended() => Err(axum::Error::new(refusal)),
                next = data.next() => next?,
            };
            Some((next, (data, watch, sent)))
        },
    ))
}
