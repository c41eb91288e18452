//! Passes the upstream's reply on, and reads from it how the call's actions ended.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, StatusCode};
use http_body::Body as _;
use serde_json::Value;

use super::Gateway;
use super::admit::Admitted;
use super::call::{Call, is_json, media_type};
use super::forward::clean_reply;
use super::json::Json;
use super::outcomes::{Grant, add_receipts};
use super::protocols::{Plan, Protocol, Verdict};
use super::upstream::bad_gateway;
use super::watch::Watch;
use crate::guard::Refusal;
use crate::guard::refusal::header_text;

/// The most of a reply, or of one event, that is read for its outcome.
pub const READ_LIMIT: usize = 4 * 1024 * 1024;

type Chunks = BoxStream<'static, Result<Bytes, axum::Error>>;

/// A reply on its way to the caller.
struct Flow {
    gateway: Arc<Gateway>,
    chunks: Chunks,
    watch: Watch,
    rpc_id: Json,
    /// For an event stream.
    events: Option<Events>,
    /// Those that an event has yet to settle.
    grants: Vec<Grant>,
}

/// Finds the data of server-sent events in bytes as they pass.
#[derive(Default)]
pub(super) struct Events {
    line: Vec<u8>,
    data: Vec<u8>,
    pub(super) within_event: bool,
    after_return: bool,
}

impl Gateway {
    pub(super) async fn relay(
        self: &Arc<Self>,
        call: &Call,
        plan: Plan,
        admitted: Admitted,
        mut watch: Watch,
        reply: Response,
    ) -> Result<Response, Refusal> {
        let (mut head, body) = reply.into_parts();
        clean_reply(&mut head.headers);
        self.relocate(&mut head.headers);
        head.version = call.head.version;
        admitted.name_decisions(&mut head.headers);
        let kind = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok())
            .map(media_type)
            .unwrap_or_default();
        let (is_events, is_rest) = (
            kind == "text/event-stream",
            matches!(self.protocol, Protocol::Rest(_)),
        );
        let (empty, mut chunks) = (body.is_end_stream(), body.into_data_stream().boxed());

        let mut document = None;
        if !is_rest && is_json(&kind) && (plan.card.is_some() || !admitted.grants.is_empty()) {
            let read = tokio::select! {
                read = tokio::time::timeout(self.upstream_timeout, read_ahead(&mut chunks)) => read,
                refusal = watch.ended() => Ok(Err(refusal)),
            };
            let (mut bytes, whole) = match read.unwrap_or_else(|_| Err(self.too_late())) {
                Ok(read) => read,
                Err(refusal) => return Err(self.abandon(admitted, refusal, true).await),
            };
            document = Some(
                serde_json::from_slice::<Value>(&bytes)
                    .ok()
                    .filter(|_| whole)
                    .unwrap_or_default(),
            );
            if let (Some(edit), Some(document)) = (&plan.card, &mut document)
                && let Some(card) = document.get_mut("result")
            {
                edit.apply(card);
                bytes = document.to_string().into();
                head.headers.remove(CONTENT_LENGTH);
            }
            chunks = stream::iter([Ok(bytes)]).chain(chunks).boxed();
        }

        let mut grants = admitted.grants;
        if is_rest || !is_events || !head.status.is_success() {
            let verdict = |need: &_| self.protocol.verdict(head.status, document.as_ref(), need);
            add_receipts(
                &mut head.headers,
                &self
                    .outcomes
                    .settle(std::mem::take(&mut grants), verdict)
                    .await,
            );
        }
        if empty {
            return Ok(Response::from_parts(head, Body::empty()));
        }
        let plain = !head.headers.contains_key(CONTENT_LENGTH)
            && !head.headers.contains_key(http::header::CONTENT_ENCODING);
        let flow = Flow {
            gateway: self.clone(),
            chunks,
            watch,
            rpc_id: call.rpc_id.clone(),
            events: (is_events && (plain || !grants.is_empty())).then(Events::default),
            grants,
        };
        Ok(Response::from_parts(
            head,
            Body::from_stream(stream::unfold(Some(flow), |flow| async {
                flow?.next().await
            })),
        ))
    }

    /// The upstream knows only its own address, which callers must not be sent to.
    fn relocate(&self, headers: &mut HeaderMap) {
        let (Protocol::Rest(upstream), Some(Ok(location))) = (
            &self.protocol,
            headers.get(LOCATION).map(|url| url.to_str()),
        ) else {
            return;
        };
        let base = format!("{}{}", upstream.origin, upstream.path);
        if let Some(rest) = location
            .strip_prefix(base.trim_end_matches('/'))
            .filter(|rest| rest.starts_with('/'))
        {
            headers.insert(
                LOCATION,
                header_text(&format!("{}{rest}", self.guard.0.public_url)),
            );
        }
    }
}

/// Up to about [`READ_LIMIT`] bytes, and whether that was all.
async fn read_ahead(chunks: &mut Chunks) -> Result<(Bytes, bool), Refusal> {
    let mut bytes = Vec::new();
    while bytes.len() <= READ_LIMIT {
        match chunks.next().await {
            Some(Ok(chunk)) => bytes.extend_from_slice(&chunk),
            Some(Err(_)) => {
                return Err(bad_gateway(
                    "the reply was cut off; the call may have been carried out",
                ));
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
            refusal = self.watch.ended() => return Some((self.last_words(refusal), None)),
            next = self.chunks.next() => next?,
        };
        let Ok(chunk) = next else {
            return Some((next, None));
        };
        let events = self
            .events
            .as_mut()
            .map(|events| events.feed(&chunk, !self.grants.is_empty()));
        for event in events
            .into_iter()
            .flatten()
            .filter_map(|data| serde_json::from_slice::<Value>(&data).ok())
        {
            let verdict = |need: &_| self.gateway.protocol.event_verdict(&event, need);
            if self
                .grants
                .iter()
                .any(|grant| verdict(&grant.need) != Verdict::Unknown)
            {
                let grants = std::mem::take(&mut self.grants);
                self.gateway.outcomes.settle(grants, verdict).await;
            }
        }
        Some((Ok(chunk), Some(self)))
    }

    /// Between two events there is room to say why. Anywhere else the reply is broken off, so that
    /// nobody takes a part for the whole.
    fn last_words(&self, refusal: Refusal) -> Result<Bytes, axum::Error> {
        if self
            .events
            .as_ref()
            .is_none_or(|events| events.within_event)
        {
            return Err(axum::Error::new(refusal));
        }
        let (name, data) = self.gateway.protocol.last_event(&self.rpc_id, &refusal);
        Ok(format!("event: {name}\ndata: {data}\n\n").into())
    }
}

impl Events {
    /// The data of each event that `chunk` completes, if it is `wanted`.
    pub(super) fn feed(&mut self, chunk: &[u8], wanted: bool) -> Vec<Vec<u8>> {
        let mut complete = Vec::new();
        for &byte in chunk {
            let after_return = std::mem::replace(&mut self.after_return, byte == b'\r');
            match byte {
                b'\n' if after_return => {}
                b'\n' | b'\r' if self.line.is_empty() => {
                    self.within_event = false;
                    complete.extend(
                        Some(std::mem::take(&mut self.data)).filter(|data| !data.is_empty()),
                    );
                }
                b'\n' | b'\r' => {
                    if let Some(data) = self
                        .line
                        .strip_prefix(b"data:")
                        .filter(|_| self.data.len() < READ_LIMIT)
                    {
                        self.data.extend(data.iter().chain(b"\n"));
                    }
                    self.line.clear();
                }
                _ => {
                    self.within_event = true;
                    if self.line.len() < if wanted { READ_LIMIT } else { 1 } {
                        self.line.push(byte);
                    }
                }
            }
        }
        complete
    }
}

/// What an HTTP status alone says. After 408 and nginx's 499 the upstream may have been halfway.
pub fn by_status(status: StatusCode) -> Verdict {
    match status.as_u16() {
        200..=299 => Verdict::Success,
        408 | 499 => Verdict::Unknown,
        400..=498 => Verdict::Refused,
        _ => Verdict::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_found_however_the_stream_is_cut() {
        let stream =
            b": ping\r\n\r\nevent: message\r\ndata: [1,\r\ndata: 2]\r\n\r\ndata:3\n\ndata: 4";
        for size in 1..stream.len() {
            let mut events = Events::default();
            let found = stream
                .chunks(size)
                .flat_map(|chunk| events.feed(chunk, true));
            let found: Vec<Value> = found
                .map(|data| serde_json::from_slice(&data).unwrap())
                .collect();
            assert_eq!(Value::from(found), serde_json::json!([[1, 2], 3]));
            assert!(events.within_event);
        }
    }
}
