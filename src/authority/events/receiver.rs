//! An event receiver: its HTTP client and its delivery counters.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Certificate, Client, Response};
use serde_json::Value;
use url::Url;

use super::EventService;
use super::formats::EventFormat;
use crate::outgoing;
use crate::txn::outbox::{EventSubscription, OutboxEvent};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// A configured endpoint to which events are pushed.
pub struct EventReceiver {
    pub subscription: EventSubscription,
    pub max_backlog: u64,
    format: EventFormat,
    url: Url,
    authorization: Option<HeaderValue>,
    client: Client,
    backlog: AtomicU64,
    outcome_counts: [AtomicU64; DeliveryOutcome::ALL.len()],
}

/// The outcome of a delivery attempt, or `Dropped` for an event that was discarded undelivered.
#[derive(Clone, Copy)]
pub enum DeliveryOutcome {
    Delivered,
    Failed,
    Refused,
    Dropped,
}

pub enum DeliveryError {
    /// The receiver is up and rejected the request, possibly because of this one event.
    Refused(String),
    /// The failure is not specific to this event: any other would fail too.
    Failed(String),
}

impl DeliveryOutcome {
    /// Every outcome, with its metric label.
    pub const ALL: [(Self, &'static str); 4] = [
        (Self::Delivered, "delivered"),
        (Self::Failed, "failed"),
        (Self::Refused, "refused"),
        (Self::Dropped, "dropped"),
    ];
}

impl EventReceiver {
    /// If `roots` is not empty, it replaces the system's trusted root certificates.
    pub fn new(
        subscription: EventSubscription,
        format: EventFormat,
        url: Url,
        authorization: Option<HeaderValue>,
        roots: &[Certificate],
        max_backlog: u64,
    ) -> Result<Self, String> {
        let mut builder = outgoing::client_builder(&url, REQUEST_TIMEOUT, 0);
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
            outcome_counts: Default::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.subscription.receiver
    }

    pub fn backlog(&self) -> u64 {
        self.backlog.load(Ordering::Relaxed)
    }

    /// How many times this replica has recorded `outcome` since it started.
    pub fn outcome_count(&self, outcome: DeliveryOutcome) -> u64 {
        let count = self.outcome_counts.get(outcome as usize);
        count.map_or(0, |count| count.load(Ordering::Relaxed))
    }

    /// Sends a `HEAD` request, and no event. Any response shows that the host, port and certificate
    /// are right.
    pub async fn check_reachable(&self) -> Result<String, String> {
        // Report only the origin, because a webhook URL's path is often a secret.
        let origin = self.url.origin().ascii_serialization();
        match self.client.head(self.url.clone()).send().await {
            Ok(_) => Ok(format!("{origin} answers")),
            Err(error) => Err(format!("{origin}: {}", outgoing::describe_error(error))),
        }
    }

    pub(super) fn set_backlog(&self, events: u64) {
        self.backlog.store(events, Ordering::Relaxed);
    }

    pub fn record_outcome(&self, outcome: DeliveryOutcome, events: usize) {
        if let Some(count) = self.outcome_counts.get(outcome as usize) {
            count.fetch_add(events as u64, Ordering::Relaxed);
        }
    }

    pub async fn send(
        &self,
        service: &EventService,
        event: &OutboxEvent,
    ) -> Result<(), DeliveryError> {
        let mut request = self.client.post(self.url.clone());
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = self.format.encode_request(request, service, event);
        let request = request.map_err(|error| DeliveryError::Failed(error.to_string()))?;
        let response = request.send().await;
        let response =
            response.map_err(|error| DeliveryError::Failed(outgoing::describe_error(error)))?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            400 | 403 | 406 | 409 | 413 | 422 | 451 | 500 => Err(DeliveryError::Refused(
                describe_error_response(response).await,
            )),
            _ => Err(DeliveryError::Failed(
                describe_error_response(response).await,
            )),
        }
    }
}

/// Describes an error response by its status and its `err` code (RFC 8935 section 2.3). The rest of
/// the body is left out, because it could echo a credential.
async fn describe_error_response(mut response: Response) -> String {
    let first_chunk = response.chunk().await.ok().flatten().unwrap_or_default();
    let body: Value = serde_json::from_slice(&first_chunk).unwrap_or_default();
    let is_code =
        |code: &&str| code.len() < 40 && code.bytes().all(|b| b == b'_' || b.is_ascii_lowercase());
    let status = response.status();
    match body.get("err").and_then(Value::as_str).filter(is_code) {
        Some(code) => format!("the receiver answered {status}: {code}"),
        None => format!("the receiver answered {status}"),
    }
}
