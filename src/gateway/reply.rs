//! Relays the upstream's reply to the caller, and reads the outcome of the call's actions from it.

use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::response::Parts;
use http_body::Body as _;
use serde_json::Value;
use tokio::time::timeout;

use super::call::{is_json, media_type};
use super::forward::{ForwardedCall, refusal_without_reply};
use super::headers::strip_reply_headers;
use super::protocols::{ProtocolAdapter, RuleMatch};
use super::redirect::{RedirectRewriter, is_method_preserving_redirect};
use super::settlement::{CallVerdict, SettlementSummary};
use super::sse::SseParser;
use super::upstream::bad_gateway;
use crate::guard::Refusal;
use crate::guard::execution::Execution;

/// How much of a reply, or of one server-sent event, is buffered to find its outcome.
pub const MAX_REPLY_READ_BYTES: usize = 4 * 1024 * 1024;

/// How long to wait for the rest of a reply after its agent is stopped.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(250);

type BodyChunks = BoxStream<'static, Result<Bytes, axum::Error>>;

/// The body of a reply, as it streams to the caller.
struct ReplyStream {
    call: ForwardedCall,
    chunks: BodyChunks,
    /// Set if the body is a stream of server-sent events.
    sse_parser: Option<SseParser>,
    /// The events are parsed, because they may report the outcome of an action or a task.
    reads_events: bool,
    /// An event has been relayed, so the upstream has started work. A later error does not prove
    /// that nothing was done.
    has_begun: bool,
}

impl ForwardedCall {
    pub(super) async fn relay_reply(mut self, reply: Response) -> Result<Response, Refusal> {
        let gateway = self.gateway.clone();
        let (mut head, body) = reply.into_parts();
        strip_reply_headers(&mut head.headers);
        let rewriter = RedirectRewriter {
            public_url: &gateway.guard.0.public_url,
            path: &self.path,
            upstream: &self.plan.upstream,
        };
        rewriter.rewrite_locations(head.status, &mut head.headers);
        head.version = self.version;
        self.actions.insert_decision_ids(&mut head.headers);
        let kind = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok());
        let kind = kind.map(media_type).unwrap_or_default();
        let (empty, mut chunks) = (body.is_end_stream(), body.into_data_stream().boxed());
        let (moves_money, is_events) = (self.actions.moves_money(), kind == "text/event-stream");
        // In REST, the status alone gives the outcome.
        let body_has_outcome = !matches!(gateway.protocol, ProtocolAdapter::Rest(_))
            && (self.actions.count() > 0 || self.plan.reports_tasks);

        let mut document = None;
        if is_json(&kind) && (body_has_outcome || self.plan.card_rewrite.is_some()) {
            match self.read_json_reply(&mut head, &mut chunks).await {
                Ok(read) => document = Some(read),
                Err(refusal) => {
                    return Err(refusal_without_reply(
                        &self.actions,
                        refusal,
                        self.has_side_effects,
                    )
                    .await);
                }
            }
        }
        let reads_events = body_has_outcome && is_events && head.status.is_success();
        let settled = match reads_events {
            // The outcome arrives in a later event, if at all.
            true => SettlementSummary {
                execution: (self.actions.count() > 0).then_some(Execution::MayHaveRun),
                receipts: Vec::new(),
            },
            false => {
                let (status, rpc_id) = (head.status, self.rpc_id.to_value());
                let verdict = |rule_match: &_| {
                    gateway
                        .protocol
                        .verdict(status, document.as_ref(), &rpc_id, rule_match)
                };
                self.settle(document.as_ref(), verdict).await
            }
        };
        settled.write_headers(&mut head.headers);
        // Do not invite a retry of a call that may have run. On a 2xx, `Retry-After` only says when
        // to poll for the result, so it stays.
        if self.has_side_effects
            && !head.status.is_success()
            && settled.execution == Some(Execution::MayHaveRun)
        {
            head.headers.remove(RETRY_AFTER);
        }
        if empty {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        self.watch.set_tolerates_outages(moves_money);
        let plain = !head.headers.contains_key(CONTENT_LENGTH)
            && !head.headers.contains_key(CONTENT_ENCODING);
        let actions = self.actions.clone();
        let reply_stream = ReplyStream {
            call: self,
            chunks,
            sse_parser: (is_events && (plain || reads_events)).then(SseParser::default),
            reads_events,
            has_begun: false,
        };
        let reply_stream = stream::unfold(Some(reply_stream), |reply_stream| async {
            reply_stream?.next().await
        });
        let body = match reads_events {
            true => Body::from_stream(gateway.finish_on_disconnect(&actions, reply_stream.boxed())),
            false => Body::from_stream(reply_stream),
        };
        Ok(Response::from_parts(head, body))
    }

    /// Buffers and parses the body. Returns null if it is invalid or too large. Afterwards `chunks`
    /// still yields the whole body.
    async fn read_json_reply(
        &mut self,
        head: &mut Parts,
        chunks: &mut BodyChunks,
    ) -> Result<Value, Refusal> {
        let reading = timeout(self.gateway.upstream_timeout, read_ahead(chunks));
        let (mut bytes, whole) = tokio::select! {
            biased;
            read = reading => read.unwrap_or_else(|_| Err(self.gateway.upstream_timed_out()))?,
            refusal = self.watch.ended() => return Err(refusal),
        };
        let parsed = serde_json::from_slice::<Value>(&bytes).ok();
        let mut document = parsed.filter(|_| whole).unwrap_or_default();
        if let (Some(rewrite), Some(card)) = (&self.plan.card_rewrite, document.get_mut("result")) {
            rewrite.apply(card);
            bytes = document.to_string().into();
            head.headers.remove(CONTENT_LENGTH);
        }
        let rest = std::mem::replace(chunks, stream::empty().boxed());
        *chunks = stream::iter([Ok(bytes)]).chain(rest).boxed();
        Ok(document)
    }

    /// Settles this call's actions with `verdict`. Also settles the actions of earlier calls, if
    /// `message` shows that their task has ended.
    async fn settle(
        &mut self,
        message: Option<&Value>,
        verdict: impl Fn(&RuleMatch) -> CallVerdict,
    ) -> SettlementSummary {
        let settled = self.actions.settle(verdict).await;
        let Some(message) = message else {
            return settled;
        };
        let (tasks, scope) = (&self.gateway.task_tracker, &self.task_scope);
        for update in self.gateway.protocol.task_updates(message, &self.plan) {
            match update.verdict {
                // The task rejects this message, but may have carried out earlier ones.
                Some(CallVerdict::Refused) if self.plan.starts_task => {
                    tasks
                        .settle_task(scope, &update.id, CallVerdict::Errored)
                        .await;
                }
                Some(verdict) => tasks.settle_task(scope, &update.id, verdict).await,
                None if self.plan.starts_task && self.actions.count() > 0 => {
                    self.plan.starts_task = false;
                    tasks.track(scope, &update.id, &self.actions);
                }
                None => {}
            }
        }
        settled
    }
}

/// Reads up to about [`MAX_REPLY_READ_BYTES`]. The flag is true if that was the whole body.
async fn read_ahead(chunks: &mut BodyChunks) -> Result<(Bytes, bool), Refusal> {
    let mut bytes = Vec::new();
    while bytes.len() <= MAX_REPLY_READ_BYTES {
        match chunks.next().await {
            Some(Ok(chunk)) => bytes.extend_from_slice(&chunk),
            Some(Err(_)) => {
                return Err(bad_gateway("the reply was cut off"));
            }
            None => {
                *chunks = stream::empty().boxed();
                return Ok((bytes.into(), true));
            }
        }
    }
    Ok((bytes.into(), false))
}

impl ReplyStream {
    async fn next(mut self) -> Option<(Result<Bytes, axum::Error>, Option<Self>)> {
        let next = tokio::select! {
            biased;
            refusal = self.call.watch.ended() => return Some((self.final_chunk(refusal).await, None)),
            next = self.chunks.next() => next?,
        };
        let Ok(chunk) = next else {
            return Some((next, None));
        };
        let collect_data =
            self.reads_events && (self.call.actions.count() > 0 || self.call.plan.reports_tasks);
        let events = self
            .sse_parser
            .as_mut()
            .map(|parser| parser.feed(&chunk, collect_data));
        for event in events.into_iter().flatten() {
            if let Ok(event) = serde_json::from_slice::<Value>(&event) {
                let gateway = self.call.gateway.clone();
                let is_late_error = self.has_begun && event.get("error").is_some();
                self.has_begun = true;
                let verdict =
                    |rule_match: &_| match gateway.protocol.event_verdict(&event, rule_match) {
                        CallVerdict::Refused if is_late_error => CallVerdict::Errored,
                        verdict => verdict,
                    };
                self.call.settle(Some(&event), verdict).await;
            }
        }
        Some((Ok(chunk), Some(self)))
    }

    /// Ends the body when the watch ends the call. Between two server-sent events, it sends an
    /// error event with the reason. Elsewhere it aborts the body, so that the caller cannot mistake
    /// a truncated reply for a complete one.
    async fn final_chunk(&mut self, refusal: Refusal) -> Result<Bytes, axum::Error> {
        // The upstream has done the work, so deliver the rest of the reply if it arrives promptly.
        if self.call.has_side_effects
            && self.sse_parser.is_none()
            && let Ok(Ok((rest, true))) = timeout(DRAIN_TIMEOUT, read_ahead(&mut self.chunks)).await
        {
            return Ok(rest);
        }
        if self
            .sse_parser
            .as_ref()
            .is_none_or(|parser| parser.within_event)
        {
            return Err(axum::Error::new(refusal));
        }
        let refusal = match self.call.has_side_effects {
            true => refusal.after_possible_execution("the call"),
            false => refusal.with_execution(None),
        };
        let (name, data) = self
            .call
            .gateway
            .protocol
            .error_event(&self.call.rpc_id, &refusal);
        Ok(format!("event: {name}\ndata: {data}\n\n").into())
    }
}

/// The verdict from the HTTP status alone. After a 408 or nginx's 499, the upstream may have done
/// part of the work.
pub fn verdict_from_status(status: StatusCode) -> CallVerdict {
    match status.as_u16() {
        200..=299 => CallVerdict::Success,
        _ if is_method_preserving_redirect(status) => CallVerdict::NotStarted,
        408 | 499 => CallVerdict::Unknown,
        400..=498 => CallVerdict::Refused,
        _ => CallVerdict::Unknown,
    }
}
