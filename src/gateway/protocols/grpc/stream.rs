//! Forwards a gRPC call: authorizes each request message, and reads the outcome from the trailers.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderMap, Request, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tracing::{Instrument, Span};

use super::GrpcMethod;
use super::messages::{MessagePart, MessageReader};
use crate::gateway::Gateway;
use crate::gateway::authorize::{AuthorizedCall, CallingAgent};
use crate::gateway::call::IncomingCall;
use crate::gateway::forward::refusal_without_reply;
use crate::gateway::headers::strip_reply_headers;
use crate::gateway::kill_watch::CallEndSignal;
use crate::gateway::reply::verdict_from_status;
use crate::gateway::settlement::{CallVerdict, PendingActions};
use crate::gateway::upstream::Upstream;
use crate::guard::Refusal;
use crate::guard::execution::Execution;
use crate::guard::refusal::GRPC_PUSHBACK;

/// Clients limit the size of trailers, so a long stream lists only its first receipts.
const MAX_RECEIPT_TRAILERS: usize = 10;

pub struct GrpcCall {
    pub(super) method: GrpcMethod,
    pub(super) client_streams: bool,
    /// The first message, or its start, if it was authorized together with the call.
    pub(super) first: Option<Bytes>,
    pub(super) messages: MessageReader,
}

struct RequestStream {
    gateway: Arc<Gateway>,
    call: GrpcCall,
    agent: Option<Arc<CallingAgent>>,
    actions: PendingActions,
    watch: CallEndSignal,
}

struct ResponseStream {
    gateway: Arc<Gateway>,
    actions: PendingActions,
    watch: CallEndSignal,
    client_streams: bool,
    /// The server has sent a message.
    server_has_replied: bool,
}

impl GrpcCall {
    /// No timeout applies: a stream may be idle for a long time, and callers set their own
    /// deadlines.
    pub(in crate::gateway) async fn forward(
        self,
        gateway: &Arc<Gateway>,
        call: &IncomingCall,
        upstream: &Upstream,
        authorized: AuthorizedCall,
        watch: CallEndSignal,
    ) -> Result<Response, Refusal> {
        let actions = &authorized.actions;
        watch.set_tolerates_outages(actions.moves_money());
        let response_stream = ResponseStream {
            gateway: gateway.clone(),
            actions: actions.clone(),
            watch: watch.clone(),
            client_streams: self.client_streams,
            server_has_replied: false,
        };
        let request_stream = RequestStream {
            gateway: gateway.clone(),
            call: self,
            agent: authorized.agent.clone(),
            actions: actions.clone(),
            watch,
        };
        // The upstream connection polls this body from a task of its own.
        let span = Span::current();
        let body = Body::from_stream(stream::unfold(
            Some(request_stream),
            move |request_stream| async { request_stream?.next().await }.instrument(span.clone()),
        ));
        let request = gateway.upstream_request(call, upstream, &authorized, body)?;
        gateway
            .finish_on_disconnect(actions, response_stream.send_and_relay(request).boxed())
            .await
    }
}

impl ResponseStream {
    async fn send_and_relay(mut self, request: Request<Body>) -> Result<Response, Refusal> {
        let (gateway, actions) = (self.gateway.clone(), self.actions.clone());
        // The decision ids of later messages are left out, because there may be thousands.
        let mut decision_headers = HeaderMap::new();
        actions.insert_decision_ids(&mut decision_headers);
        let sent = tokio::select! {
            biased;
            refusal = self.watch.ended() => Err(refusal),
            sent = gateway.upstream_client.send(request, actions.progress()) => sent,
        };
        let (mut head, body) = match sent {
            Ok(reply) => reply.into_parts(),
            Err(refusal) => {
                let refusal = self.watch.refusal().unwrap_or(refusal);
                return Err(
                    match self.client_streams && actions.progress().may_have_arrived() {
                        true => self.refusal_after_abort(refusal),
                        false => {
                            refusal_without_reply(&actions, refusal, actions.count() > 0).await
                        }
                    },
                );
            }
        };
        strip_reply_headers(&mut head.headers);
        head.headers.extend(decision_headers);
        if head.status != StatusCode::OK || head.headers.contains_key("grpc-status") {
            self.settle(head.status, &mut head.headers).await;
        }
        if body.is_end_stream() {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        let frames = stream::unfold(Some((self, body)), |state| async {
            let (mut response_stream, mut body) = state?;
            let frame = response_stream.next(&mut body).await?;
            let is_last = !frame.as_ref().is_ok_and(Frame::is_data);
            Some((frame, (!is_last).then_some((response_stream, body))))
        });
        let frames = gateway.finish_on_disconnect(&actions, frames.boxed());
        Ok(Response::from_parts(
            head,
            Body::new(StreamBody::new(frames)),
        ))
    }

    async fn next(&mut self, body: &mut Body) -> Option<Result<Frame<Bytes>, axum::Error>> {
        let frame = tokio::select! {
            biased;
            refusal = self.watch.ended() => Err(refusal),
            frame = body.frame() => match frame? {
                Ok(frame) => Ok(frame),
                Err(error) => match self.watch.refusal() {
                    Some(refusal) => Err(refusal),
                    None => return Some(Err(error)),
                },
            },
        };
        Some(Ok(match frame.map(Frame::into_trailers) {
            Ok(Err(data)) => {
                self.server_has_replied |= data.data_ref().is_some_and(|bytes| !bytes.is_empty());
                data
            }
            Ok(Ok(mut trailers)) => {
                strip_reply_headers(&mut trailers);
                self.settle(StatusCode::OK, &mut trailers).await;
                Frame::trailers(trailers)
            }
            Err(refusal) => Frame::trailers(self.refusal_after_abort(refusal).grpc_trailers()),
        }))
    }

    /// Adapts `refusal` for a call that is aborted midway. The server has the messages sent so far,
    /// and a retry by the client would send them all again.
    fn refusal_after_abort(&self, refusal: Refusal) -> Refusal {
        match (self.actions.moves_money(), self.client_streams) {
            (true, true) => refusal.after_possible_execution("the earlier messages"),
            (true, false) => refusal
                .after_possible_execution("the call")
                .with_status(StatusCode::BAD_GATEWAY),
            (false, _) => refusal.with_execution(None),
        }
    }

    /// Settles the actions by the gRPC status. An error gives no verdict if there were several
    /// actions or the server has already sent a message, because some work may have been done.
    async fn settle(&self, status: StatusCode, trailers: &mut HeaderMap) {
        let code = trailers.get("grpc-status").and_then(|it| it.to_str().ok());
        let verdict = match code {
            Some("0") => CallVerdict::Success,
            _ if self.server_has_replied || self.actions.count() > 1 => CallVerdict::Unknown,
            // INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, PERMISSION_DENIED, FAILED_PRECONDITION,
            // OUT_OF_RANGE, UNIMPLEMENTED and UNAUTHENTICATED.
            Some("3" | "5" | "6" | "7" | "9" | "11" | "12" | "16") => CallVerdict::Refused,
            // UNKNOWN, RESOURCE_EXHAUSTED and ABORTED.
            Some("2" | "8" | "10") => CallVerdict::Errored,
            // An HTTP error with no gRPC status comes from a proxy in front of the server.
            None if !status.is_success() => verdict_from_status(status),
            _ => CallVerdict::Unknown,
        };
        let moves_money = self.actions.moves_money();
        let mut settled = self.actions.settle(|_| verdict).await;
        settled.receipts.truncate(MAX_RECEIPT_TRAILERS);
        settled.write_headers(trailers);
        if moves_money && settled.execution == Some(Execution::MayHaveRun) {
            trailers.insert(GRPC_PUSHBACK, (-1).into());
        }
    }
}

impl RequestStream {
    /// A refusal aborts the request body. A clean end would tell the server to commit what it has.
    async fn next(mut self) -> Option<(Result<Bytes, Refusal>, Option<Self>)> {
        let mut watch = self.watch.clone();
        let next = tokio::select! {
            biased;
            refusal = watch.ended() => Err(refusal),
            next = self.next_authorized() => next.transpose()?,
        };
        Some(match next {
            Ok(message) => (Ok(message), Some(self)),
            Err(refusal) => {
                tracing::info!(
                    code = refusal.code(),
                    decision = refusal.decision_id(),
                    cause = refusal.reason(),
                    "stream refused"
                );
                watch.end(refusal.clone());
                (Err(refusal), None)
            }
        })
    }

    /// The next message, or part of one, once its action has been authorized.
    async fn next_authorized(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some(first) = self.call.first.take() {
            return Ok(Some(first));
        }
        let Some(part) = self.call.messages.next().await? else {
            // The server has the whole request, so only its reply can tell the caller the outcome.
            self.watch.set_tolerates_outages(self.actions.moves_money());
            return Ok(None);
        };
        let method = &self.call.method;
        if let (Some(agent), MessagePart::Whole(_) | MessagePart::Start(_)) = (&self.agent, &part)
            && method.rule.action.is_some()
        {
            let rule_match = method.match_message(&self.gateway, &part).await?;
            if let Some(action) = &rule_match.action {
                self.actions
                    .add(&rule_match, agent.caller.authorize(action).await?);
            }
        }
        Ok(Some(part.into_bytes()))
    }
}
