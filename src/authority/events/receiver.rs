//! One configured receiver: how to reach it, and how that has gone.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Certificate, Client, Response};
use serde_json::Value;
use url::Url;

use super::EventService;
use super::formats::EventFormat;
use crate::outgoing;
use crate::txn::outbox::{OutboxEvent, Subscription};

const TIMEOUT: Duration = Duration::from_secs(15);

pub struct EventReceiver {
    pub subscription: Subscription,
    pub max_backlog: u64,
    format: EventFormat,
    url: Url,
    authorization: Option<HeaderValue>,
    client: Client,
    backlog: AtomicU64,
    fates: [AtomicU64; DeliveryOutcome::ALL.len()],
}

/// What came of an attempt, or of an event that will get no more.
#[derive(Clone, Copy)]
pub enum DeliveryOutcome {
    Delivered,
    Failed,
    Refused,
    Dropped,
}

pub enum DeliveryError {
    /// The receiver is up, and the fault may lie with this one event.
    Refused(String),
    /// No other event would fare better.
    Failed(String),
}

impl DeliveryOutcome {
    pub const ALL: [(Self, &'static str); 4] = [
        (Self::Delivered, "delivered"),
        (Self::Failed, "failed"),
        (Self::Refused, "refused"),
        (Self::Dropped, "dropped"),
    ];
}

impl EventReceiver {
    /// Any `roots` are trusted in place of the system's.
    pub fn new(
        subscription: Subscription,
        format: EventFormat,
        url: Url,
        authorization: Option<HeaderValue>,
        roots: &[Certificate],
        max_backlog: u64,
    ) -> Result<Self, String> {
        let mut builder = outgoing::client_builder(&url, TIMEOUT, 0);
        if !roots.is_empty() {
            builder = builder.tls_certs_only(roots.to_vec());
        }
        Ok(Self {
            client: builder.build().map_err(outgoing::describe_error)?,
            subscription,
            max_backlog,
            format,
            url,
            authorization,
            backlog: AtomicU64::new(0),
            fates: Default::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.subscription.receiver
    }

    pub fn backlog(&self) -> u64 {
        self.backlog.load(Ordering::Relaxed)
    }

    /// By this replica, since its start.
    pub fn counted(&self, fate: DeliveryOutcome) -> u64 {
        let count = self.fates.get(fate as usize);
        count.map_or(0, |count| count.load(Ordering::Relaxed))
    }

    /// Any answer to a `HEAD` shows that name, port and certificate are right. No event is sent.
    pub async fn check(&self) -> Result<String, String> {
        // Its path is left out, because a webhook's often is its secret.
        let origin = self.url.origin().ascii_serialization();
        match self.client.head(self.url.clone()).send().await {
            Ok(_) => Ok(format!("{origin} answers")),
            Err(error) => Err(format!("{origin}: {}", outgoing::describe_error(error))),
        }
    }

    pub(super) fn set_backlog(&self, events: u64) {
        self.backlog.store(events, Ordering::Relaxed);
    }

    pub fn count(&self, fate: DeliveryOutcome, events: usize) {
        if let Some(count) = self.fates.get(fate as usize) {
            count.fetch_add(events as u64, Ordering::Relaxed);
        }
    }

    pub async fn send(
        &self,
        from: &EventService,
        event: &OutboxEvent,
    ) -> Result<(), DeliveryError> {
        let mut request = self.client.post(self.url.clone());
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = self.format.fill(request, from, event);
        let request = request.map_err(|error| DeliveryError::Failed(error.to_string()))?;
        let response = request.send().await;
        let response =
            response.map_err(|error| DeliveryError::Failed(outgoing::describe_error(error)))?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            400 | 403 | 406 | 409 | 413 | 422 | 451 | 500 => {
                Err(DeliveryError::Refused(complaint(response).await))
            }
            _ => Err(DeliveryError::Failed(complaint(response).await)),
        }
    }
}

/// The status, and the code of RFC 8935 section 2.3. The rest could echo a credential.
async fn complaint(mut response: Response) -> String {
    let start = response.chunk().await.ok().flatten().unwrap_or_default();
    let body: Value = serde_json::from_slice(&start).unwrap_or_default();
    let is_code =
        |code: &&str| code.len() < 40 && code.bytes().all(|b| b == b'_' || b.is_ascii_lowercase());
    let status = response.status();
    match body.get("err").and_then(Value::as_str).filter(is_code) {
        Some(code) => format!("the receiver answered {status}: {code}"),
        None => format!("the receiver answered {status}"),
    }
}
