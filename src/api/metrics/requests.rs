//! Metrics that requests update: counts by route and status, latency, and decisions by code.

use std::fmt;
use std::time::Duration;

use axum::http::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::api::access;
use crate::trust::RefusalCode;

/// The latency buckets double, from 0.5 ms to 2.048 s.
const FIRST_BUCKET_SECONDS: f64 = 0.0005;
const FINITE_BUCKETS: u16 = 13;

/// A label set that holds one name and its value.
type Label<V> = [(&'static str, V); 1];

#[derive(Debug)]
pub struct RequestMetrics {
    /// Indexed by the `index` of a `MatchedRoute`.
    route_labels: Vec<&'static str>,
    requests: Family<(Label<&'static str>, Label<u16>), Counter>,
    latency: Family<Label<&'static str>, Histogram>,
    decisions: Family<Label<String>, Counter>,
}

impl RequestMetrics {
    pub fn new() -> Self {
        Self {
            route_labels: access::route_labels(),
            requests: Family::default(),
            latency: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(
                    FIRST_BUCKET_SECONDS,
                    2.0,
                    FINITE_BUCKETS,
                ))
            }),
            decisions: Family::default(),
        }
    }

    pub fn record(&self, route: usize, status: StatusCode, elapsed: Duration) {
        let Some(&label) = self.route_labels.get(route) else {
            return;
        };
        let (route, status) = ([("route", label)], [("status", status.as_u16())]);
        self.requests.get_or_create(&(route, status)).inc();
        let seconds = elapsed.as_secs_f64();
        self.latency.get_or_create(&route).observe(seconds);
    }

    /// `code` is `None` for an action that was allowed.
    pub fn record_decision(&self, code: Option<RefusalCode>) {
        let code = code.map_or_else(|| "allow".into(), |code| code.to_string());
        self.decisions.get_or_create(&[("code", code)]).inc();
    }
}

/// Unlike `Registry::register`, this prints `HELP` and `TYPE` for a family with no series yet.
impl Collector for RequestMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut encode = |name, help, family: &dyn EncodeMetric| {
            family.encode(encoder.encode_descriptor(name, help, None, family.metric_type())?)
        };
        encode("requests", "Requests answered.", &self.requests)?;
        encode("request_seconds", "Time to answer.", &self.latency)?;
        let help = "Actions answered, by code or `allow`.";
        encode("decisions", help, &self.decisions)
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text;
    use prometheus_client::registry::Registry;

    use super::*;

    fn render(metrics: RequestMetrics) -> String {
        let (mut registry, mut output) = (Registry::default(), String::new());
        registry.register_collector(Box::new(metrics));
        text::encode(&mut output, &registry).unwrap();
        output
    }

    #[test]
    fn series_have_their_documented_names_labels_and_buckets() {
        let metrics = RequestMetrics::new();
        for micros in [500, 501, 2_048_000, 2_048_001] {
            metrics.record(0, StatusCode::NOT_FOUND, Duration::from_micros(micros));
        }
        metrics.record_decision(None);
        metrics.record_decision(Some(RefusalCode::NonceReplay));
        let output = render(metrics);
        for expected in [
            r#"requests_total{route="other",status="404"} 4"#,
            r#"request_seconds_count{route="other"} 4"#,
            r#"request_seconds_bucket{le="0.0005",route="other"} 1"#,
            r#"request_seconds_bucket{le="0.001",route="other"} 2"#,
            r#"request_seconds_bucket{le="2.048",route="other"} 3"#,
            r#"request_seconds_bucket{le="+Inf",route="other"} 4"#,
            r#"decisions_total{code="allow"} 1"#,
            r#"decisions_total{code="ATTP-NONCE-REPLAY"} 1"#,
        ] {
            assert!(output.lines().any(|line| line == expected), "{output}");
        }
        assert_eq!(output.matches("_bucket{").count(), 14);
    }

    #[test]
    fn families_are_described_before_the_first_request() {
        assert_eq!(render(RequestMetrics::new()).matches("# TYPE").count(), 3);
    }
}
