//! What is counted for every request: in arrays, so that it takes no lock, hash or allocation.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::http::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::api::access;
use crate::trust::Code;

/// Each bucket's bound is twice the one before, and the last has none.
const FIRST_BOUND_MICROS: u64 = 500;
const BUCKETS: usize = 14;
const STATUSES: usize = 600;

#[derive(Debug)]
pub struct Requests {
    routes: Vec<(&'static str, OnceLock<Box<Counts>>)>,
    /// Allowed, and then by code.
    decisions: [(OnceLock<String>, AtomicU64); 32],
}

#[derive(Debug)]
struct Counts {
    micros: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
    statuses: [AtomicU64; STATUSES],
}

impl Requests {
    pub fn new() -> Self {
        let routes = access::labels().into_iter();
        Self {
            routes: routes.map(|label| (label, OnceLock::new())).collect(),
            decisions: Default::default(),
        }
    }

    pub fn record(&self, route: usize, status: StatusCode, took: Duration) {
        let Some((_, counts)) = self.routes.get(route) else {
            return;
        };
        let counts = counts.get_or_init(|| {
            Box::new(Counts {
                micros: AtomicU64::new(0),
                buckets: Default::default(),
                statuses: [const { AtomicU64::new(0) }; STATUSES],
            })
        });
        let micros = u64::try_from(took.as_micros()).unwrap_or_default();
        counts.micros.fetch_add(micros, Relaxed);
        let status = counts.statuses.get(usize::from(status.as_u16()));
        for count in counts.buckets.get(bucket(micros)).into_iter().chain(status) {
            count.fetch_add(1, Relaxed);
        }
    }

    pub fn record_decision(&self, code: Option<Code>) {
        if let Some((label, count)) = self.decisions.get(code.map_or(0, |it| it as usize + 1)) {
            label.get_or_init(|| code.map_or_else(|| "allow".into(), |it| it.to_string()));
            count.fetch_add(1, Relaxed);
        }
    }

    fn used(&self) -> impl Iterator<Item = (&'static str, &Counts)> {
        let routes = self.routes.iter();
        routes.filter_map(|(label, counts)| Some((*label, &**counts.get()?)))
    }
}

impl Collector for Requests {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut family = encoder.encode_descriptor(
            "requests",
            "Requests answered.",
            None,
            MetricType::Counter,
        )?;
        for (route, counts) in self.used() {
            let counts = counts.statuses.iter().map(|count| count.load(Relaxed));
            for (status, count) in counts.enumerate().filter(|(_, count)| *count > 0) {
                family
                    .encode_family(&([("route", route)], [("status", status)]))?
                    .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
            }
        }

        let (name, help) = ("request_seconds", "Time to answer.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (route, counts) in self.used() {
            let bounds = (0..BUCKETS - 1).map(|it| seconds(FIRST_BOUND_MICROS << it));
            let in_each = counts.buckets.iter().map(|count| count.load(Relaxed));
            let buckets: Vec<_> = bounds.chain([f64::INFINITY]).zip(in_each).collect();
            let count = buckets.iter().map(|(_, count)| count).sum();
            let sum = seconds(counts.micros.load(Relaxed));
            family
                .encode_family(&[("route", route)])?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }

        let decisions = self.decisions.iter();
        super::counters(
            &mut encoder,
            ("decisions", "code"),
            "Actions answered, by code or `allow`.",
            decisions.filter_map(|(label, count)| Some((label.get()?, count.load(Relaxed)))),
        )
    }
}

fn bucket(micros: u64) -> usize {
    let doublings = micros.div_ceil(FIRST_BOUND_MICROS).next_power_of_two();
    (doublings.trailing_zeros() as usize).min(BUCKETS - 1)
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_that_holds_it() {
        let micros = [0, 500, 501, 1_000, 1_001, 2_048_000, 2_048_001, u64::MAX];
        assert_eq!(micros.map(bucket), [0, 0, 1, 1, 2, 12, 13, 13]);
    }
}
