//! Both directions of a gRPC call.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderMap, Request, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};

use super::Called;
use super::messages::{Messages, Piece};
use crate::gateway::Gateway;
use crate::gateway::admit::{Admitted, Sender};
use crate::gateway::call::Call;
use crate::gateway::forward::unanswered;
use crate::gateway::headers::clean_reply;
use crate::gateway::reply::by_status;
use crate::gateway::settlement::{OpenActions, Verdict};
use crate::gateway::upstream::Upstream;
use crate::gateway::watch::Watch;
use crate::guard::Refusal;
use crate::guard::execution::Execution;
use crate::guard::refusal::GRPC_PUSHBACK;

/// Clients bound the size of trailers, so a long stream's receipts are not all named.
const MAX_NAMED_RECEIPTS: usize = 10;

pub struct Stream {
    pub(super) method: Called,
    pub(super) client_streams: bool,
    /// A message, or the start of one, that is decided with the call itself.
    pub(super) first: Option<Bytes>,
    pub(super) messages: Messages,
}

struct Upload {
    gateway: Arc<Gateway>,
    stream: Stream,
    sender: Option<Arc<Sender>>,
    actions: OpenActions,
    watch: Watch,
}

struct Download {
    gateway: Arc<Gateway>,
    actions: OpenActions,
    watch: Watch,
    client_streams: bool,
    /// The server has sent a message.
    answered: bool,
}

impl Stream {
    /// No timeout applies: a stream may rightly be silent for long, and a caller sets its own deadline.
    pub(in crate::gateway) async fn forward(
        self,
        gateway: &Arc<Gateway>,
        call: &Call,
        upstream: &Upstream,
        admitted: Admitted,
        watch: Watch,
    ) -> Result<Response, Refusal> {
        let actions = &admitted.actions;
        watch.ride_out_outages(actions.move_money());
        let download = Download {
            gateway: gateway.clone(),
            actions: actions.clone(),
            watch: watch.clone(),
            client_streams: self.client_streams,
            answered: false,
        };
        let upload = Upload {
            gateway: gateway.clone(),
            stream: self,
            sender: admitted.sender.clone(),
            actions: actions.clone(),
            watch,
        };
        let body = Body::from_stream(stream::unfold(Some(upload), |upload| async {
            upload?.next().await
        }));
        let request = gateway.request(call, upstream, &admitted, body)?;
        gateway
            .despite_hang_up(actions, download.exchange(request).boxed())
            .await
    }
}

impl Download {
    async fn exchange(mut self, request: Request<Body>) -> Result<Response, Refusal> {
        let (gateway, actions) = (self.gateway.clone(), self.actions.clone());
        // Those of later messages are not named: there may be thousands.
        let mut named = HeaderMap::new();
        actions.name_decisions(&mut named);
        let sent = tokio::select! {
            biased;
            refusal = self.watch.ended() => Err(refusal),
            sent = gateway.connector.send(request, actions.progress()) => sent,
        };
        let (mut head, body) = match sent {
            Ok(reply) => reply.into_parts(),
            Err(refusal) => {
                let refusal = self.watch.refusal().unwrap_or(refusal);
                return Err(
                    match self.client_streams && actions.progress().may_have_arrived() {
                        true => self.cut_off(refusal),
                        false => unanswered(&actions, refusal, actions.count() > 0).await,
                    },
                );
            }
        };
        clean_reply(&mut head.headers);
        head.headers.extend(named);
        if head.status != StatusCode::OK || head.headers.contains_key("grpc-status") {
            self.settle(head.status, &mut head.headers).await;
        }
        if body.is_end_stream() {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        let frames = stream::unfold(Some((self, body)), |state| async {
            let (mut download, mut body) = state?;
            let frame = download.next(&mut body).await?;
            let is_last = !frame.as_ref().is_ok_and(Frame::is_data);
            Some((frame, (!is_last).then_some((download, body))))
        });
        let frames = gateway.despite_hang_up(&actions, frames.boxed());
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
                self.answered |= data.data_ref().is_some_and(|bytes| !bytes.is_empty());
                data
            }
            Ok(Ok(mut trailers)) => {
                clean_reply(&mut trailers);
                self.settle(StatusCode::OK, &mut trailers).await;
                Frame::trailers(trailers)
            }
            Err(refusal) => Frame::trailers(self.cut_off(refusal).grpc_trailers()),
        }))
    }

    /// The server has what was sent so far, and a client's retry would send all of that again.
    fn cut_off(&self, refusal: Refusal) -> Refusal {
        match (self.actions.move_money(), self.client_streams) {
            (true, true) => refusal.after_start_of("the earlier messages"),
            (true, false) => refusal
                .after_start_of("the call")
                .with_status(StatusCode::BAD_GATEWAY),
            (false, _) => refusal.with_execution(None),
        }
    }

    /// An error that ends a call says nothing of the messages before the last, or of work that the
    /// server has already answered.
    async fn settle(&self, status: StatusCode, trailers: &mut HeaderMap) {
        let code = trailers.get("grpc-status").and_then(|it| it.to_str().ok());
        let verdict = match code {
            Some("0") => Verdict::Success,
            _ if self.answered || self.actions.count() > 1 => Verdict::Unknown,
            // INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, PERMISSION_DENIED, FAILED_PRECONDITION,
            // OUT_OF_RANGE, UNIMPLEMENTED and UNAUTHENTICATED.
            Some("3" | "5" | "6" | "7" | "9" | "11" | "12" | "16") => Verdict::Refused,
            // UNKNOWN, RESOURCE_EXHAUSTED and ABORTED.
            Some("2" | "8" | "10") => Verdict::Errored,
            // From a proxy in front of the server.
            None if !status.is_success() => by_status(status),
            _ => Verdict::Unknown,
        };
        let moves_money = self.actions.move_money();
        let mut settled = self.actions.settle(|_| verdict).await;
        settled.receipts.truncate(MAX_NAMED_RECEIPTS);
        settled.describe(trailers);
        if moves_money && settled.execution == Some(Execution::MayHaveRun) {
            trailers.insert(GRPC_PUSHBACK, (-1).into());
        }
    }
}

impl Upload {
    /// A refusal breaks the upload off. Ending it cleanly would tell the server to commit what it has.
    async fn next(mut self) -> Option<(Result<Bytes, Refusal>, Option<Self>)> {
        let mut watch = self.watch.clone();
        let next = tokio::select! {
            biased;
            refusal = watch.ended() => Err(refusal),
            next = self.decided() => next.transpose()?,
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

    async fn decided(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some(first) = self.stream.first.take() {
            return Ok(Some(first));
        }
        let Some(piece) = self.stream.messages.next().await? else {
            // The server has it all, so only its reply can tell the caller what happened.
            self.watch.ride_out_outages(self.actions.move_money());
            return Ok(None);
        };
        let method = &self.stream.method;
        if let (Some(sender), Piece::Whole(_) | Piece::Start(_)) = (&self.sender, &piece)
            && method.rule.action.is_some()
        {
            let need = method.need_of(&self.gateway, &piece).await?;
            if let Some(action) = &need.action {
                self.actions
                    .add(&need, sender.caller.authorize(action).await?);
            }
        }
        Ok(Some(piece.into_bytes()))
    }
}
