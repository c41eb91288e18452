//! The backlog and delivery counts of each event receiver, read when metrics are scraped.

use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::authority::events::{DeliveryOutcome, EventReceiver};

pub struct EventMetrics(pub Arc<[EventReceiver]>);

impl Collector for EventMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let help = "Events that wait to be delivered.";
        let mut family =
            encoder.encode_descriptor("event_backlog", help, None, MetricType::Gauge)?;
        for receiver in self.0.iter() {
            family
                .encode_family(&[("receiver", receiver.name())])?
                .encode_gauge(&receiver.backlog().cast_signed())?;
        }
        let help = "Attempts to deliver an event, and events dropped undelivered.";
        let mut family =
            encoder.encode_descriptor("event_deliveries", help, None, MetricType::Counter)?;
        for receiver in self.0.iter() {
            for (outcome, result) in DeliveryOutcome::ALL {
                family
                    .encode_family(&[("receiver", receiver.name()), ("result", result)])?
                    .encode_counter::<NoLabelSet, _, u64>(&receiver.outcome_count(outcome), None)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for EventMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EventMetrics")
    }
}
