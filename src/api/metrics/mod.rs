//! Prometheus metrics. Labels come from fixed sets, never from a request's text.

mod events;
mod process;
mod requests;
mod sanctions;
mod state;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::authority::Authority;
use crate::server::ServerLoad;
use crate::trust::RefusalCode;
use events::EventMetrics;
use process::ProcessMetrics;
use requests::RequestMetrics;
use sanctions::SanctionsListMetrics;
use state::StateMetrics;

/// How many rendered responses may be in memory before scrapes share the latest one. `/metrics` is
/// never shed, so this bounds the memory held by callers that never read their response.
const MAX_LIVE_RENDERINGS: usize = 256;

pub struct Metrics {
    registry: Registry,
    /// The standard `process_*` metrics, which have no `attp` prefix.
    process_registry: Registry,
    requests: Arc<RequestMetrics>,
    state: Arc<StateMetrics>,
    /// The most recently rendered response.
    latest: Mutex<Bytes>,
    /// Each [`RenderedMetrics`] holds a clone, so the reference count says how many are in memory.
    live_renderings: Arc<()>,
}

struct RenderedMetrics {
    text: String,
    _live: Arc<()>,
}

impl Metrics {
    pub fn new(authority: &Authority, load: Arc<ServerLoad>) -> Self {
        let (requests, state) = (
            Arc::new(RequestMetrics::new()),
            Arc::new(StateMetrics::new(authority, load)),
        );
        let mut registry = Registry::with_prefix("attp");
        registry.register_collector(Box::new(requests.clone()));
        registry.register_collector(Box::new(state.clone()));
        let receivers = &authority.receivers;
        if !receivers.is_empty() {
            registry.register_collector(Box::new(EventMetrics(receivers.clone())));
        }
        if let Some(lists) = authority.gates.sanctions() {
            registry.register_collector(Box::new(SanctionsListMetrics(lists.clone())));
        }
        let mut process_registry = Registry::with_prefix("process");
        process_registry.register_collector(Box::new(ProcessMetrics::new()));
        Self {
            registry,
            process_registry,
            requests,
            state,
            latest: Mutex::default(),
            live_renderings: Arc::default(),
        }
    }

    /// `route_index` is the `index` of a `MatchedRoute`.
    pub fn record(&self, route_index: usize, status: StatusCode, elapsed: Duration) {
        self.requests.record(route_index, status, elapsed);
    }

    pub fn record_decision(&self, code: Option<RefusalCode>) {
        self.requests.record_decision(code);
    }

    /// The response to a scrape, in the OpenMetrics text format.
    pub async fn render(&self, authority: &Authority) -> Bytes {
        self.state.refresh(authority).await;
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::strong_count(&self.live_renderings) > MAX_LIVE_RENDERINGS {
            return latest.clone();
        }
        let mut out = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode_registry(&mut out, &self.process_registry);
        let _ = text::encode(&mut out, &self.registry);
        *latest = Bytes::from_owner(RenderedMetrics {
            text: out,
            _live: self.live_renderings.clone(),
        });
        latest.clone()
    }
}

impl AsRef<[u8]> for RenderedMetrics {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

fn encode_gauge_metric(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    value: impl EncodeGaugeValue,
) -> fmt::Result {
    let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    metric.encode_gauge(&value)
}

/// Encodes a counter with one label.
fn encode_counter_family<L: AsRef<str>>(
    encoder: &mut DescriptorEncoder,
    (name, label): (&str, &str),
    help: &str,
    counts: impl IntoIterator<Item = (L, u64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
    counts.into_iter().try_for_each(|(value, count)| {
        family
            .encode_family(&[(label, value.as_ref())])?
            .encode_counter::<NoLabelSet, _, u64>(&count, None)
    })
}
