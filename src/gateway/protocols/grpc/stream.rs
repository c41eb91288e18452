//! Both directions of a gRPC call.

use std::sync::{Arc, Mutex, PoisonError};

use axum::body::{Body, BodyDataStream};
use axum::response::Response;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use prost_reflect::MessageDescriptor;

use super::need_of;
use crate::body::{self, BodyError};
use crate::gateway::Gateway;
use crate::gateway::admit::{Admitted, Sender};
use crate::gateway::call::Call;
use crate::gateway::forward::clean_reply;
use crate::gateway::outcomes::{Grant, Outcomes, add_receipts};
use crate::gateway::protocols::Verdict;
use crate::gateway::rules::Rule;
use crate::gateway::upstream::Upstream;
use crate::gateway::watch::Watch;
use crate::guard::Refusal;
use crate::guard::refusal::unreadable;

const PREFIX_BYTES: usize = 5;
/// The messages of a longer stream are decided and stay spent, but get no outcome.
const MAX_AWAITING_OUTCOME: usize = 10_000;

pub struct Stream {
    pub(super) rule: Arc<Rule>,
    pub(super) input: Option<MessageDescriptor>,
    /// A message that is decided with the call itself.
    pub(super) first: Option<Bytes>,
    pub(super) messages: Messages,
}

/// Cuts a body into whole messages.
pub struct Messages {
    /// Behind a lock only because a body is not `Sync`.
    data: Mutex<BodyDataStream>,
    buffer: BytesMut,
    limit: usize,
}

/// What the two directions share.
#[derive(Clone)]
struct Shared {
    watch: Watch,
    grants: Arc<Mutex<Vec<Grant>>>,
    outcomes: Outcomes,
}

struct Upload {
    gateway: Arc<Gateway>,
    stream: Stream,
    sender: Option<Arc<Sender>>,
    shared: Shared,
}

impl Stream {
    /// No timeout applies: a stream may rightly be silent for long, and a caller sets its own deadline.
    pub(in crate::gateway) async fn forward(
        self,
        gateway: &Arc<Gateway>,
        call: &Call,
        upstream: &Upstream,
        mut admitted: Admitted,
    ) -> Result<Response, Refusal> {
        let mut shared = Shared {
            watch: gateway.watches.start(admitted.sender.clone()),
            grants: Arc::default(),
            outcomes: gateway.outcomes.clone(),
        };
        let upload = Upload {
            gateway: gateway.clone(),
            stream: self,
            sender: admitted.sender.clone(),
            shared: shared.clone(),
        };
        let body = Body::from_stream(stream::unfold(Some(upload), |upload| async {
            upload?.next().await
        }));
        let request = match gateway.request(call, upstream, &admitted, body) {
            Ok(request) => request,
            Err(refusal) => return Err(gateway.abandon(admitted, refusal, false).await),
        };
        let sent = tokio::select! {
            biased;
            refusal = shared.watch.ended() => Err((refusal, true)),
            sent = gateway.connector.send(request) => sent.map_err(|failure| (failure.refusal, failure.may_have_arrived)),
        };
        let (mut head, body) = match sent {
            Ok(reply) => reply.into_parts(),
            Err((refusal, may_have_arrived)) => {
                let refusal = shared.watch.refusal().unwrap_or(refusal);
                return Err(gateway.abandon(admitted, refusal, may_have_arrived).await);
            }
        };
        clean_reply(&mut head.headers);
        admitted.name_decisions(&mut head.headers);
        shared.grants().append(&mut admitted.grants);
        if head.status != StatusCode::OK || head.headers.contains_key("grpc-status") {
            shared.settle(&mut head.headers, false).await;
        }
        if body.is_end_stream() {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        let frames = stream::unfold(Some((body, shared, false)), |state| async {
            let (mut body, mut shared, answered) = state?;
            let frame = tokio::select! {
                biased;
                refusal = shared.watch.ended() => return Some((Ok(Frame::trailers(refusal.grpc_trailers())), None)),
                frame = body.frame() => frame?,
            };
            Some(match frame.map(Frame::into_trailers) {
                Ok(Err(data)) => {
                    let answered =
                        answered || data.data_ref().is_some_and(|bytes| !bytes.is_empty());
                    (Ok(data), Some((body, shared, answered)))
                }
                Ok(Ok(mut trailers)) => {
                    clean_reply(&mut trailers);
                    shared.settle(&mut trailers, answered).await;
                    (Ok(Frame::trailers(trailers)), None)
                }
                Err(error) => (
                    shared
                        .watch
                        .refusal()
                        .map(|refusal| Frame::trailers(refusal.grpc_trailers()))
                        .ok_or(error),
                    None,
                ),
            })
        });
        Ok(Response::from_parts(
            head,
            Body::new(StreamBody::new(frames)),
        ))
    }
}

impl Shared {
    fn grants(&self) -> std::sync::MutexGuard<'_, Vec<Grant>> {
        self.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An error that ends a call says nothing of the messages before the last, or of work that the
    /// server has already `answered`.
    async fn settle(&self, trailers: &mut HeaderMap, answered: bool) {
        let grants = std::mem::take(&mut *self.grants());
        let verdict = match trailers
            .get("grpc-status")
            .and_then(|status| status.to_str().ok())
        {
            Some("0") => Verdict::Success,
            _ if answered || grants.len() > 1 => Verdict::Unknown,
            // INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, PERMISSION_DENIED, FAILED_PRECONDITION,
            // OUT_OF_RANGE, UNIMPLEMENTED and UNAUTHENTICATED.
            Some("3" | "5" | "6" | "7" | "9" | "11" | "12" | "16") => Verdict::Refused,
            // UNKNOWN, RESOURCE_EXHAUSTED and ABORTED.
            Some("2" | "8" | "10") => Verdict::Errored,
            _ => Verdict::Unknown,
        };
        let receipts = self.outcomes.settle(grants, |_| verdict).await;
        // Clients bound the size of trailers, so a long stream's are not all named.
        add_receipts(trailers, receipts.get(..10).unwrap_or(&receipts));
    }
}

impl Upload {
    /// A refusal breaks the upload off. Ending it cleanly would tell the server to commit what it has.
    async fn next(mut self) -> Option<(Result<Bytes, Refusal>, Option<Self>)> {
        let mut watch = self.shared.watch.clone();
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
        let Stream {
            rule,
            input,
            first,
            messages,
        } = &mut self.stream;
        if let Some(first) = first.take() {
            return Ok(Some(first));
        }
        let Some(message) = messages.next().await? else {
            return Ok(None);
        };
        let need = need_of(&self.gateway, rule, input.as_ref(), &message).await?;
        if let (Some(action), Some(sender)) = (&need.action, &self.sender) {
            let permit = sender.caller.authorize(action).await?;
            let mut grants = self.shared.grants();
            if grants.len() < MAX_AWAITING_OUTCOME {
                grants.push(Grant { need, permit });
            }
        }
        Ok(Some(message))
    }
}

impl Messages {
    pub fn new(body: Body, limit: usize) -> Self {
        Self {
            data: body.into_data_stream().into(),
            buffer: BytesMut::new(),
            limit,
        }
    }

    pub async fn first(&mut self) -> Result<Bytes, Refusal> {
        let first = tokio::time::timeout(body::TIMEOUT, self.next())
            .await
            .map_err(|_| unreadable(BodyError::Late))?;
        first?.ok_or_else(|| Refusal::invalid("the call holds no message"))
    }

    /// With its prefix.
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        loop {
            match framed_length(&self.buffer) {
                Some(length) if length - PREFIX_BYTES > self.limit => {
                    return Err(unreadable(BodyError::TooLarge(self.limit)));
                }
                Some(length) if length <= self.buffer.len() => {
                    return Ok(Some(self.buffer.split_to(length).freeze()));
                }
                _ => {}
            }
            match self
                .data
                .get_mut()
                .unwrap_or_else(PoisonError::into_inner)
                .next()
                .await
            {
                Some(Ok(chunk)) => self.buffer.extend_from_slice(&chunk),
                None if self.buffer.is_empty() => return Ok(None),
                _ => return Err(unreadable(BodyError::CutOff)),
            }
        }
    }
}

pub fn is_one_message(body: &[u8]) -> bool {
    framed_length(body) == Some(body.len())
}

fn framed_length(bytes: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *bytes.first_chunk::<PREFIX_BYTES>()?;
    Some(PREFIX_BYTES.saturating_add(u32::from_be_bytes(length) as usize))
}
