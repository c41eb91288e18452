//! The load on this process and the state of the fleet, read when metrics are scraped.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;

use super::{encode_counter_family, encode_gauge_metric};
use crate::authority::Authority;
use crate::authority::health::FleetStatus;
use crate::authority::stops::KillCounters;
use crate::server::{CloseReason, ServerLoad, ShedReason};

/// The fleet status is cached because anyone may scrape, and scrapes must not load the store.
const FLEET_CACHE_TTL: Duration = Duration::from_secs(5);
/// A scrape does not wait longer, because the other metrics matter most when the store hangs.
const STORE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct StateMetrics {
    load: Arc<ServerLoad>,
    kills: KillCounters,
    store_failures: Counter,
    fleet: Mutex<FleetCache>,
}

#[derive(Debug, Default)]
struct FleetCache {
    requested_at: Option<Instant>,
    /// `None` until the first read has finished, and `Some(None)` if the latest read failed.
    status: Option<Option<FleetStatus>>,
}

impl StateMetrics {
    pub fn new(authority: &Authority, load: Arc<ServerLoad>) -> Self {
        Self {
            load,
            kills: authority.stops.kill_counters(),
            store_failures: authority.health.store_failures(),
            fleet: Mutex::default(),
        }
    }

    /// Reads the fleet status from the store, unless a read started recently.
    pub async fn refresh(&self, authority: &Authority) {
        {
            let mut fleet = self.fleet();
            if fleet
                .requested_at
                .is_some_and(|at| at.elapsed() < FLEET_CACHE_TTL)
            {
                return;
            }
            fleet.requested_at = Some(Instant::now());
        }
        let status = tokio::time::timeout(STORE_TIMEOUT, authority.health.fleet_status()).await;
        self.fleet().status = Some(status.ok().and_then(Result::ok));
    }

    fn fleet(&self) -> MutexGuard<'_, FleetCache> {
        self.fleet.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn encode_load(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let (load, limits) = (&self.load, &self.load.limits);
        let connections = load.connections.load(Relaxed) + load.spare_connections.load(Relaxed);
        #[rustfmt::skip]
        let gauges = [
            ("requests_in_flight", "Requests being worked on.", load.requests.load(Relaxed)),
            ("max_requests", "The limit on requests in flight.", limits.max_requests),
            ("connections", "Open connections, spare ones too.", connections),
            ("max_connections", "The limit on connections.", limits.max_connections),
            ("buffered_bytes", "Bytes held of large request bodies.", load.body_budget.used()),
            ("max_buffered_bytes", "The limit on those bytes.", limits.max_buffered_bytes),
        ];
        for (name, help, value) in gauges {
            encode_gauge_metric(encoder, name, help, value)?;
        }
        encode_counter_family(
            encoder,
            ("requests_shed", "limit"),
            "Requests answered 503 because a limit was reached.",
            ShedReason::ALL.map(|reason| (reason.config_key(), load.shed_count(reason))),
        )?;
        encode_counter_family(
            encoder,
            ("connections_closed", "reason"),
            "Connections that were ended because their client held them up.",
            CloseReason::ALL.map(|reason| (reason.label(), load.closed_count(reason))),
        )
    }

    fn encode_fleet(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let Some(status) = self.fleet().status else {
            return Ok(());
        };
        let up = i64::from(status.is_some());
        encode_gauge_metric(encoder, "store_up", "1 while the store answers.", up)?;
        let Some(fleet) = status else { return Ok(()) };
        #[rustfmt::skip]
        let gauges = [
            ("frozen", "1 while every agent is frozen.", fleet.frozen.into()),
            ("freeze_pending", "1 while a vote awaits a second operator.", fleet.vote_pending.into()),
            ("stopped_agents", "Agents that are stopped individually.", fleet.stopped_agents),
            ("reviews_waiting", "Held actions, counted up to 100.", fleet.reviews_waiting),
        ];
        for (name, help, value) in gauges {
            encode_gauge_metric(encoder, name, help, value)?;
        }
        let mut family =
            encoder.encode_descriptor("agents", "Agents by level.", None, MetricType::Gauge)?;
        for (level, count) in fleet.levels.iter().enumerate() {
            let labels = [("level", level)];
            family.encode_family(&labels)?.encode_gauge(count)?;
        }
        Ok(())
    }
}

impl Collector for StateMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        self.encode_load(&mut encoder)?;
        self.encode_fleet(&mut encoder)?;
        encode_counter_family(
            &mut encoder,
            ("kills", "target"),
            "Kill switches activated through this process.",
            [
                ("agent", self.kills.agents.get()),
                ("principal", self.kills.principals.get()),
            ],
        )?;
        let help = "Reads and commits that the store failed.";
        encoder
            .encode_descriptor("store_failures", help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&self.store_failures.get(), None)?;
        let help = "The version of this build.";
        encoder
            .encode_descriptor("build_info", help, None, MetricType::Gauge)?
            .encode_family(&[("version", env!("CARGO_PKG_VERSION"))])?
            .encode_gauge(&1_i64)
    }
}
