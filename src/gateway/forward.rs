//! Sends an admitted call to the upstream, and answers for it if no reply comes.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::{FutureExt, StreamExt, stream};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Request, StatusCode, Version};
use http_body::Body as _;
use tokio::sync::oneshot;

use super::Gateway;
use super::admit::Admitted;
use super::call::Call;
use super::json::Json;
use super::path::Path;
use super::protocols::Plan;
use super::settlement::OpenActions;
use super::tasks::TaskScope;
use super::upstream::{UPSTREAM_FAILED, bad_gateway};
use super::watch::Watch;
use crate::guard::Refusal;

/// A call on its way through the upstream. It owns all that it needs, to outlive its caller.
pub struct Forwarded {
    pub gateway: Arc<Gateway>,
    pub plan: Plan,
    pub actions: OpenActions,
    pub watch: Watch,
    pub task_scope: TaskScope,
    /// As the caller wrote it.
    pub path: Path,
    pub rpc_id: Json,
    pub version: Version,
    /// Sending it twice could do harm.
    pub has_effects: bool,
}

impl Gateway {
    pub(super) async fn forward(
        self: &Arc<Self>,
        call: &mut Call,
        mut plan: Plan,
        admitted: Admitted,
    ) -> Result<Response, Refusal> {
        let (actions, watch) = (
            admitted.actions.clone(),
            self.watches.start(admitted.sender.clone()),
        );
        if let Some(stream) = plan.stream.take() {
            return stream
                .forward(self, call, &plan.upstream, admitted, watch)
                .await;
        }
        self.protocol.stamp(call, &mut plan, &admitted);
        let (mut body, arriving) = call.take_body();
        let length = body.size_hint().exact();
        let (sent, all_sent) = oneshot::channel::<()>();
        if arriving {
            body = watched(body, watch.clone(), sent);
        } else {
            drop(sent);
        }
        let mut request = self.request(call, &plan.upstream, &admitted, body)?;
        let is_declared = call.head.headers.contains_key(CONTENT_LENGTH);
        if let Some(length) = length.filter(|length| *length > 0 || is_declared) {
            request.headers_mut().insert(CONTENT_LENGTH, length.into());
        } else if arriving {
            // Without it, the body of a GET would be dropped.
            let chunked = HeaderValue::from_static("chunked");
            request.headers_mut().insert(TRANSFER_ENCODING, chunked);
        }
        let forwarded = Forwarded {
            gateway: self.clone(),
            task_scope: TaskScope(format!("{}\n{}", admitted.agent_id(), plan.task_owner)),
            plan,
            has_effects: !call.head.method.is_safe() || actions.move_money(),
            actions: admitted.actions,
            watch,
            path: call.path.clone(),
            rpc_id: call.rpc_id.clone(),
            version: call.head.version,
        };
        let exchange = forwarded.exchange(request, all_sent).boxed();
        self.despite_hang_up(&actions, exchange).await
    }

    pub(super) fn too_late(&self) -> Refusal {
        let seconds = self.upstream_timeout.as_secs();
        let reason = format!("the service behind the gateway did not answer within {seconds} s");
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, UPSTREAM_FAILED, reason)
    }
}

impl Forwarded {
    async fn exchange(
        self,
        request: Request<Body>,
        all_sent: oneshot::Receiver<()>,
    ) -> Result<Response, Refusal> {
        let (gateway, mut watch) = (self.gateway.clone(), self.watch.clone());
        let late = async {
            let _ = all_sent.await;
            // The service has it all. Only its reply can now tell the caller what happened.
            self.watch.ride_out_outages(self.has_effects);
            tokio::time::sleep(gateway.upstream_timeout).await;
        };
        let sent = tokio::select! {
            biased;
            sent = gateway.connector.send(request, self.actions.progress()) => {
                sent.map_err(|failure| self.watch.refusal().unwrap_or(failure))
            }
            refusal = watch.ended() => Err(refusal),
            () = late => Err(gateway.too_late()),
        };
        match sent {
            Ok(reply) => self.relay(reply).await,
            Err(refusal) => Err(unanswered(&self.actions, refusal, self.has_effects).await),
        }
    }
}

/// The answer to a call that got no reply, by whether it can have arrived.
pub async fn unanswered(actions: &OpenActions, refusal: Refusal, has_effects: bool) -> Refusal {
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
    } else if !has_effects {
        refusal.with_execution(None)
    } else if refusal.status().is_server_error() {
        refusal.after_start_of("the call")
    } else {
        // A client takes a 4xx to mean that nothing happened.
        refusal
            .after_start_of("the call")
            .with_status(StatusCode::BAD_GATEWAY)
    };
    ids.into_iter()
        .fold(refusal, |refusal, ids| refusal.with("decisionId", ids))
}

/// An upload that breaks off when its agent is stopped, without its trailers, which were not checked.
/// `sent` is dropped at its end.
fn watched(body: Body, watch: Watch, sent: oneshot::Sender<()>) -> Body {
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
