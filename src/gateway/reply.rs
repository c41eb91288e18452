//! Passes the upstream's reply on, and reads from it how the call's actions ended.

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
use super::events::Events;
use super::forward::{Forwarded, unanswered};
use super::headers::clean_reply;
use super::protocols::{Need, Protocol};
use super::redirect::{Addresses, asks_for_the_same_call};
use super::settlement::{Settled, Verdict};
use super::upstream::bad_gateway;
use crate::guard::Refusal;
use crate::guard::execution::Execution;

/// The most of a reply, or of one event, that is read for its outcome.
pub const READ_LIMIT: usize = 4 * 1024 * 1024;

const FINISH_WAIT: Duration = Duration::from_millis(250);

type Chunks = BoxStream<'static, Result<Bytes, axum::Error>>;

/// A reply on its way to the caller.
struct Flow {
    call: Forwarded,
    chunks: Chunks,
    /// For an event stream.
    events: Option<Events>,
    /// Its events may tell how an action or a task ended.
    reads_events: bool,
    /// An event has passed, so the service is at work, and an error no longer shows that it did none.
    has_begun: bool,
}

impl Forwarded {
    pub(super) async fn relay(mut self, reply: Response) -> Result<Response, Refusal> {
        let gateway = self.gateway.clone();
        let (mut head, body) = reply.into_parts();
        clean_reply(&mut head.headers);
        let addresses = Addresses {
            public_url: &gateway.guard.0.public_url,
            path: &self.path,
            upstream: &self.plan.upstream,
        };
        addresses.relocate(head.status, &mut head.headers);
        head.version = self.version;
        self.actions.name_decisions(&mut head.headers);
        let kind = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok());
        let kind = kind.map(media_type).unwrap_or_default();
        let (empty, mut chunks) = (body.is_end_stream(), body.into_data_stream().boxed());
        let (moves_money, is_events) = (self.actions.move_money(), kind == "text/event-stream");
        // In REST the status says all.
        let tells_of_ends = !matches!(gateway.protocol, Protocol::Rest(_))
            && (self.actions.count() > 0 || self.plan.follows_tasks);

        let mut document = None;
        if is_json(&kind) && (tells_of_ends || self.plan.card.is_some()) {
            match self.read_document(&mut head, &mut chunks).await {
                Ok(read) => document = Some(read),
                Err(refusal) => {
                    return Err(unanswered(&self.actions, refusal, self.has_effects).await);
                }
            }
        }
        let reads_events = tells_of_ends && is_events && head.status.is_success();
        let settled = match reads_events {
            // Its end comes later, if at all.
            true => Settled {
                execution: (self.actions.count() > 0).then_some(Execution::MayHaveRun),
                receipts: Vec::new(),
            },
            false => {
                let (status, rpc_id) = (head.status, self.rpc_id.to_value());
                let verdict = |need: &_| {
                    gateway
                        .protocol
                        .verdict(status, document.as_ref(), &rpc_id, need)
                };
                self.settle(document.as_ref(), verdict).await
            }
        };
        settled.describe(&mut head.headers);
        // With a 2xx, it says when to ask about the result.
        if self.has_effects
            && !head.status.is_success()
            && settled.execution == Some(Execution::MayHaveRun)
        {
            head.headers.remove(RETRY_AFTER);
        }
        if empty {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        self.watch.ride_out_outages(moves_money);
        let plain = !head.headers.contains_key(CONTENT_LENGTH)
            && !head.headers.contains_key(CONTENT_ENCODING);
        let actions = self.actions.clone();
        let flow = Flow {
            call: self,
            chunks,
            events: (is_events && (plain || reads_events)).then(Events::default),
            reads_events,
            has_begun: false,
        };
        let flow = stream::unfold(Some(flow), |flow| async { flow?.next().await });
        let body = match reads_events {
            true => Body::from_stream(gateway.despite_hang_up(&actions, flow.boxed())),
            false => Body::from_stream(flow),
        };
        Ok(Response::from_parts(head, body))
    }

    /// The reply's JSON, which is null if it cannot be read. `chunks` still give the whole body.
    async fn read_document(
        &mut self,
        head: &mut Parts,
        chunks: &mut Chunks,
    ) -> Result<Value, Refusal> {
        let reading = timeout(self.gateway.upstream_timeout, read_ahead(chunks));
        let (mut bytes, whole) = tokio::select! {
            biased;
            read = reading => read.unwrap_or_else(|_| Err(self.gateway.too_late()))?,
            refusal = self.watch.ended() => return Err(refusal),
        };
        let parsed = serde_json::from_slice::<Value>(&bytes).ok();
        let mut document = parsed.filter(|_| whole).unwrap_or_default();
        if let (Some(edit), Some(card)) = (&self.plan.card, document.get_mut("result")) {
            edit.apply(card);
            bytes = document.to_string().into();
            head.headers.remove(CONTENT_LENGTH);
        }
        let rest = std::mem::replace(chunks, stream::empty().boxed());
        *chunks = stream::iter([Ok(bytes)]).chain(rest).boxed();
        Ok(document)
    }

    /// Settles the call's own actions by `verdict`, and those of earlier calls whose task `message`
    /// shows to have ended.
    async fn settle(
        &mut self,
        message: Option<&Value>,
        verdict: impl Fn(&Need) -> Verdict,
    ) -> Settled {
        let settled = self.actions.settle(verdict).await;
        let Some(message) = message else {
            return settled;
        };
        let (tasks, scope) = (&self.gateway.tasks, &self.task_scope);
        for update in self.gateway.protocol.task_updates(message, &self.plan) {
            match update.end {
                // The task declines this message, and may have carried out the earlier ones.
                Some(Verdict::Refused) if self.plan.starts_task => {
                    tasks.end(scope, &update.id, Verdict::Errored).await;
                }
                Some(verdict) => tasks.end(scope, &update.id, verdict).await,
                None if self.plan.starts_task && self.actions.count() > 0 => {
                    self.plan.starts_task = false;
                    tasks.follow(scope, &update.id, &self.actions);
                }
                None => {}
            }
        }
        settled
    }
}

/// Up to about [`READ_LIMIT`] bytes, and whether that was all.
async fn read_ahead(chunks: &mut Chunks) -> Result<(Bytes, bool), Refusal> {
    let mut bytes = Vec::new();
    while bytes.len() <= READ_LIMIT {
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

impl Flow {
    async fn next(mut self) -> Option<(Result<Bytes, axum::Error>, Option<Self>)> {
        let next = tokio::select! {
            biased;
            refusal = self.call.watch.ended() => return Some((self.last_words(refusal).await, None)),
            next = self.chunks.next() => next?,
        };
        let Ok(chunk) = next else {
            return Some((next, None));
        };
        let wanted =
            self.reads_events && (self.call.actions.count() > 0 || self.call.plan.follows_tasks);
        let events = self
            .events
            .as_mut()
            .map(|events| events.feed(&chunk, wanted));
        for event in events.into_iter().flatten() {
            if let Ok(event) = serde_json::from_slice::<Value>(&event) {
                let gateway = self.call.gateway.clone();
                let is_late_error = self.has_begun && event.get("error").is_some();
                self.has_begun = true;
                let verdict = |need: &_| match gateway.protocol.event_verdict(&event, need) {
                    Verdict::Refused if is_late_error => Verdict::Errored,
                    verdict => verdict,
                };
                self.call.settle(Some(&event), verdict).await;
            }
        }
        Some((Ok(chunk), Some(self)))
    }

    /// Between two events there is room to say why. Anywhere else the reply is broken off, so that
    /// nobody takes a part for the whole.
    async fn last_words(&mut self, refusal: Refusal) -> Result<Bytes, axum::Error> {
        // The call's work is done. If the rest of its reply is at hand, the caller should learn of it.
        if self.call.has_effects
            && self.events.is_none()
            && let Ok(Ok((rest, true))) = timeout(FINISH_WAIT, read_ahead(&mut self.chunks)).await
        {
            return Ok(rest);
        }
        if self
            .events
            .as_ref()
            .is_none_or(|events| events.within_event)
        {
            return Err(axum::Error::new(refusal));
        }
        let refusal = match self.call.has_effects {
            true => refusal.after_start_of("the call"),
            false => refusal.with_execution(None),
        };
        let (name, data) = self
            .call
            .gateway
            .protocol
            .last_event(&self.call.rpc_id, &refusal);
        Ok(format!("event: {name}\ndata: {data}\n\n").into())
    }
}

/// What an HTTP status alone says. After 408 and nginx's 499 the upstream may have been halfway.
pub fn by_status(status: StatusCode) -> Verdict {
    match status.as_u16() {
        200..=299 => Verdict::Success,
        _ if asks_for_the_same_call(status) => Verdict::NotStarted,
        408 | 499 => Verdict::Unknown,
        400..=498 => Verdict::Refused,
        _ => Verdict::Unknown,
    }
}
