//! Prometheus metrics. Labels come from fixed sets, never from a request's text.

mod process;
mod requests;
mod state;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Load;
use super::event_metrics::EventMetrics;
use super::list_metrics::ListMetrics;
use crate::authority::Authority;
use crate::trust::Code;
use requests::Requests;
use state::State;

pub struct Metrics {
    registry: Registry,
    /// Those that every Prometheus client names alike.
    process: Registry,
    requests: Arc<Requests>,
    state: Arc<State>,
}

impl Metrics {
    pub fn new(authority: &Authority, load: Arc<Load>) -> Self {
        let (requests, state) = (Arc::new(Requests::new()), Arc::new(State::new(load)));
        let mut registry = Registry::with_prefix("attp");
        registry.register_collector(Box::new(requests.clone()));
        registry.register_collector(Box::new(state.clone()));
        let receivers = &authority.settings().receivers;
        if !receivers.is_empty() {
            registry.register_collector(Box::new(EventMetrics(receivers.clone())));
        }
        if let Some(lists) = authority.settings().gates.sanctions() {
            registry.register_collector(Box::new(ListMetrics(lists.clone())));
        }
        let mut process = Registry::with_prefix("process");
        process.register_collector(Box::new(process::Process::new()));
        Self {
            registry,
            process,
            requests,
            state,
        }
    }

    /// `route` is a route's number in the access table.
    pub fn record(&self, route: usize, status: StatusCode, took: Duration) {
        self.requests.record(route, status, took);
    }

    pub fn record_decision(&self, code: Option<Code>) {
        self.requests.record_decision(code);
    }

    pub async fn render(&self, authority: &Authority) -> String {
        self.state.refresh(authority).await;
        let mut out = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode_registry(&mut out, &self.process);
        let _ = text::encode(&mut out, &self.registry);
        out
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
