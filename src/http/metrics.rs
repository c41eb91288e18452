//! Prometheus metrics. Labels come from fixed sets, never from a request's text.

use std::time::Duration;

use axum::http::StatusCode;
use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::list_metrics::ListMetrics;
use crate::authority::Authority;
use crate::trust::Code;

pub struct Metrics {
    registry: Registry,
    requests: Family<Answered, Counter>,
    seconds: Family<Route, Histogram>,
    decisions: Family<Decided, Counter>,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Decided {
    code: String,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Answered {
    route: &'static str,
    status: u16,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Route {
    route: &'static str,
}

impl Metrics {
    pub fn new(authority: &Authority) -> Self {
        let requests = Family::<Answered, Counter>::default();
        let seconds: Family<Route, Histogram> =
            Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_5, 2.0, 13)));
        let mut registry = Registry::with_prefix("attp");
        registry.register("requests", "Requests answered", requests.clone());
        registry.register("request_seconds", "Time to answer", seconds.clone());
        if let Some(lists) = authority.settings().gates.sanctions() {
            registry.register_collector(Box::new(ListMetrics(lists.clone())));
        }
        let decisions = Family::<Decided, Counter>::default();
        registry.register(
            "decisions",
            "Actions answered, by code or `allow`",
            decisions.clone(),
        );
        Self {
            decisions,
            registry,
            requests,
            seconds,
        }
    }

    pub fn record(&self, route: &'static str, status: StatusCode, took: Duration) {
        let status = status.as_u16();
        self.requests
            .get_or_create(&Answered { route, status })
            .inc();
        self.seconds
            .get_or_create(&Route { route })
            .observe(took.as_secs_f64());
    }

    pub fn record_decision(&self, code: Option<Code>) {
        let code = code.map_or_else(|| "allow".into(), |code| code.to_string());
        self.decisions.get_or_create(&Decided { code }).inc();
    }

    pub fn render(&self) -> String {
        let mut out = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode(&mut out, &self.registry);
        out
    }
}
