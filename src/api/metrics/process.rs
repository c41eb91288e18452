//! The process's memory, CPU time and start time. The first two are available only on Linux.

use std::fmt;
use std::fs::read_to_string;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::encode_gauge_metric;
use crate::clock::{Clock, Time};

/// `USER_HZ`, the unit of times in /proc.
const TICKS_PER_SECOND: f64 = 100.0;

#[derive(Debug)]
pub struct ProcessMetrics {
    started: Time,
}

impl ProcessMetrics {
    pub fn new() -> Self {
        let started = Clock::system().now();
        Self { started }
    }
}

impl Collector for ProcessMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let (help, started) = ("When the process started.", self.started.seconds());
        encode_gauge_metric(&mut encoder, "start_time_seconds", help, started)?;
        if let Some(bytes) = resident_bytes() {
            encode_gauge_metric(
                &mut encoder,
                "resident_memory_bytes",
                "Memory in use.",
                bytes,
            )?;
        }
        if let Some(seconds) = cpu_seconds() {
            encoder
                .encode_descriptor("cpu_seconds", "CPU time used.", None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&seconds, None)?;
        }
        Ok(())
    }
}

fn resident_bytes() -> Option<u64> {
    let status = read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|it| it.strip_prefix("VmRSS:"))?;
    let kib: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024)
}

/// The sum of `utime` and `stime` in proc_pid_stat(5). Fields are counted from the `)` that ends
/// the command name, because the name may contain spaces.
fn cpu_seconds() -> Option<f64> {
    let stat = read_to_string("/proc/self/stat").ok()?;
    let fields = stat.rsplit_once(')')?.1.split_whitespace();
    let ticks = fields.skip(11).take(2).map(|it| it.parse::<f64>().ok());
    Some(ticks.sum::<Option<f64>>()? / TICKS_PER_SECOND)
}
