//! Splits a gRPC request body into length-prefixed messages.

use std::sync::{Mutex, PoisonError};

use axum::body::{Body, BodyDataStream};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;

use crate::body::{self, BodyError};
use crate::gateway::rules::GatewayRule;
use crate::guard::Refusal;
use crate::guard::refusal::body_refusal;

const PREFIX_BYTES: usize = 5;

pub struct MessageReader {
    /// The mutex is only there because `Body` is not `Sync`.
    data: Mutex<BodyDataStream>,
    buffer: BytesMut,
    /// The size of the largest message that is buffered whole.
    limit: usize,
    /// If true, a message above `limit` is refused. Otherwise it is streamed in parts.
    must_read: bool,
    /// The bytes still to come of the message that is being streamed.
    remaining: usize,
}

/// A whole message, or a part of a streamed one. `Whole` and `Start` include the five-byte prefix.
pub enum MessagePart {
    Whole(Bytes),
    Start(Bytes),
    Continuation(Bytes),
}

impl MessagePart {
    pub fn into_bytes(self) -> Bytes {
        let (Self::Whole(bytes) | Self::Start(bytes) | Self::Continuation(bytes)) = self;
        bytes
    }
}

impl MessageReader {
    pub fn new(body: Body, limit: usize, rule: &GatewayRule) -> Self {
        Self {
            data: body.into_data_stream().into(),
            buffer: BytesMut::new(),
            limit: if rule.action.is_some() { limit } else { 0 },
            must_read: rule.reads_fields(),
            remaining: 0,
        }
    }

    pub async fn first(&mut self) -> Result<MessagePart, Refusal> {
        let first = tokio::time::timeout(body::TIMEOUT, self.next())
            .await
            .map_err(|_| body_refusal(BodyError::TimedOut))?;
        first?.ok_or_else(|| Refusal::invalid("the call holds no message"))
    }

    pub async fn next(&mut self) -> Result<Option<MessagePart>, Refusal> {
        loop {
            if self.remaining == 0 {
                match framed_length(&self.buffer) {
                    Some(length) if length - PREFIX_BYTES > self.limit => {
                        if self.must_read {
                            return Err(body_refusal(BodyError::TooLarge(self.limit)));
                        }
                        self.remaining = length;
                        return Ok(Some(MessagePart::Start(self.take_part())));
                    }
                    Some(length) if length <= self.buffer.len() => {
                        return Ok(Some(MessagePart::Whole(
                            self.buffer.split_to(length).freeze(),
                        )));
                    }
                    _ => {}
                }
            } else if !self.buffer.is_empty() {
                return Ok(Some(MessagePart::Continuation(self.take_part())));
            }
            let data = self.data.get_mut().unwrap_or_else(PoisonError::into_inner);
            match data.next().await {
                Some(Ok(chunk)) => self.buffer.extend_from_slice(&chunk),
                None if self.buffer.is_empty() && self.remaining == 0 => return Ok(None),
                _ => return Err(body_refusal(BodyError::Truncated)),
            }
        }
    }

    /// Takes the buffered bytes of the message that is being streamed.
    fn take_part(&mut self) -> Bytes {
        let length = self.remaining.min(self.buffer.len());
        self.remaining -= length;
        self.buffer.split_to(length).freeze()
    }
}

pub fn is_one_message(body: &[u8]) -> bool {
    framed_length(body) == Some(body.len())
}

fn framed_length(bytes: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *bytes.first_chunk::<PREFIX_BYTES>()?;
    Some(PREFIX_BYTES.saturating_add(u32::from_be_bytes(length) as usize))
}
