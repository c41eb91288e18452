//! Prometheus metrics. Labels come from fixed sets, never from a request's text.

mod process;
mod requests;
mod state;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::event_metrics::EventMetrics;
use super::list_metrics::ListMetrics;
use crate::authority::Authority;
use crate::server::ServerLoad;
use crate::trust::RefusalCode;
use requests::RequestMetrics;
use state::State;

/// The route is never shed, so clients that ask and never read must not each hold a text.
const MOST_UNREAD: usize = 256;

pub struct Metrics {
    registry: Registry,
    /// Those that every Prometheus client names alike.
    process: Registry,
    requests: Arc<RequestMetrics>,
    state: Arc<State>,
    /// The newest text, and a share for each that a client has yet to take.
    last: Mutex<Bytes>,
    unread: Arc<()>,
}

struct Rendering {
    text: String,
    _unread: Arc<()>,
}

impl Metrics {
    pub fn new(authority: &Authority, load: Arc<ServerLoad>) -> Self {
        let (requests, state) = (
            Arc::new(RequestMetrics::new()),
            Arc::new(State::new(authority, load)),
        );
        let mut registry = Registry::with_prefix("attp");
        registry.register_collector(Box::new(requests.clone()));
        registry.register_collector(Box::new(state.clone()));
        let receivers = &authority.receivers;
        if !receivers.is_empty() {
            registry.register_collector(Box::new(EventMetrics(receivers.clone())));
        }
        if let Some(lists) = authority.gates.sanctions() {
            registry.register_collector(Box::new(ListMetrics(lists.clone())));
        }
        let mut process = Registry::with_prefix("process");
        process.register_collector(Box::new(process::Process::new()));
        Self {
            registry,
            process,
            requests,
            state,
            last: Mutex::default(),
            unread: Arc::default(),
        }
    }

    /// `route` is a route's number in the access table.
    pub fn record(&self, route: usize, status: StatusCode, took: Duration) {
        self.requests.record(route, status, took);
    }

    pub fn record_decision(&self, code: Option<RefusalCode>) {
        self.requests.record_decision(code);
    }

    pub async fn render(&self, authority: &Authority) -> Bytes {
        self.state.refresh(authority).await;
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::strong_count(&self.unread) > MOST_UNREAD {
            return last.clone();
        }
        let mut out = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode_registry(&mut out, &self.process);
        let _ = text::encode(&mut out, &self.registry);
        *last = Bytes::from_owner(Rendering {
            text: out,
            _unread: self.unread.clone(),
        });
        last.clone()
    }
}

impl AsRef<[u8]> for Rendering {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

fn gauge(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    value: impl EncodeGaugeValue,
) -> fmt::Result {
    let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    metric.encode_gauge(&value)
}

/// A counter with one label.
fn counters<L: AsRef<str>>(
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
