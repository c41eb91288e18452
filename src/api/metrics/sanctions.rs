//! The state of the sanctions lists, read when metrics are scraped.

use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::gates::sanctions::{ListStatus, ListUpdater};

pub struct SanctionsListMetrics(pub Arc<ListUpdater>);

impl Collector for SanctionsListMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let statuses = self.0.statuses();
        let mut gauge = |name, help, value: fn(&ListStatus) -> Option<i64>| {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for status in &statuses {
                // The encoder does not escape label values.
                let label = status
                    .label
                    .replace(|c: char| c == '"' || c == '\\' || c.is_control(), "_");
                if let Some(value) = value(status) {
                    family
                        .encode_family(&[("list", label)])?
                        .encode_gauge(&value)?;
                }
            }
            Ok(())
        };
        gauge(
            "sanctions_list_alarm",
            "1 while a list cannot be refreshed or is too old.",
            |status| Some(status.alarm.is_some().into()),
        )?;
        gauge(
            "sanctions_list_age_seconds",
            "Time since a list's source confirmed it.",
            |status| status.loaded.as_ref().map(|(_, age)| *age),
        )
    }
}

impl fmt::Debug for SanctionsListMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SanctionsListMetrics")
    }
}
