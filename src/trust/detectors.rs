//! The anomaly detectors (attp-01 section 9, payment-trust-00 section 9).

use std::collections::VecDeque;

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::Policy;
use super::policy::{MagnitudeRule, ProbingRule};
use crate::array_form::array_form;
use crate::clock::{DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, Time};

array_form! {
    /// The most recent allowed amounts.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub struct AmountHistory {
        recent: VecDeque<u64>,
        /// The exact sums over `recent`. A thousand squares of 53-bit amounts fit in a `u128`.
        sum: u128,
        sum_of_squares: u128,
        largest: u64,
    }
}

/// An amount, with the mean and standard deviation of the earlier amounts.
pub struct AmountDeviation {
    amount: f64,
    mean: f64,
    sigma: f64,
}

impl AmountHistory {
    pub fn add(&mut self, cents: u64, policy: &Policy) {
        if cents == 0 {
            return;
        }
        self.largest = self.largest.max(cents);
        self.recent.push_back(cents);
        self.sum += u128::from(cents);
        self.sum_of_squares += u128::from(cents).pow(2);
        while self.recent.len() > policy.history_length.into()
            && let Some(oldest) = self.recent.pop_front()
        {
            self.sum -= u128::from(oldest);
            self.sum_of_squares -= u128::from(oldest).pow(2);
        }
    }

    pub fn largest(&self) -> u64 {
        self.largest
    }

    /// `None` for a zero amount, or while there are too few amounts for a baseline.
    pub fn deviation_of(&self, cents: u64, policy: &Policy) -> Option<AmountDeviation> {
        if cents == 0 || self.recent.len() < policy.baseline_amounts.into() {
            return None;
        }
        let count = self.recent.len() as u128;
        let mean = self.sum as f64 / count as f64;
        let spread = (count * self.sum_of_squares).saturating_sub(self.sum.pow(2));
        let sigma = ((spread as f64).sqrt() / count as f64).max(mean * policy.min_sigma);
        Some(AmountDeviation {
            amount: cents as f64,
            mean,
            sigma,
        })
    }
}

impl AmountDeviation {
    /// Whether the amount is more than `sigmas` standard deviations above the mean.
    pub fn exceeds_sigmas(&self, sigmas: f64) -> bool {
        self.amount > self.mean + sigmas * self.sigma
    }

    pub fn is_magnitude_anomaly(&self, policy: &Policy) -> bool {
        match policy.magnitude_rule {
            MagnitudeRule::Deviation => self.exceeds_sigmas(policy.magnitude_sigmas),
            MagnitudeRule::Multiple => self.amount > self.mean * policy.magnitude_multiple,
        }
    }
}

/// 32-bit digests of recent counterparties, the most recent last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KnownCounterparties(VecDeque<u32>);

impl KnownCounterparties {
    pub fn digest(name: &str) -> u32 {
        let hash = digest(&SHA256, name.trim().to_lowercase().as_bytes());
        hash.as_ref()
            .first_chunk()
            .map_or(0, |bytes| u32::from_be_bytes(*bytes))
    }

    pub fn contains(&self, digest: u32) -> bool {
        self.0.contains(&digest)
    }

    pub fn add(&mut self, digest: u32, policy: &Policy) {
        if let Some(known) = self.0.iter().rposition(|known| *known == digest) {
            self.0.remove(known);
        }
        push_bounded(&mut self.0, digest, policy.counterparties_remembered.into());
    }
}

array_form! {
    /// The times of day of the agent's allowed actions, for the temporal detector.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub struct ActiveHours {
        /// For each UTC hour, the last day with an action in it.
        last_day: [Option<i64>; 24],
        /// The number of UTC days with an action.
        days: u32,
        actions: u32,
    }
}

impl ActiveHours {
    pub fn add(&mut self, now: Time) {
        let day = Some(now.ms().div_euclid(DAY_MS));
        if self.last_day.iter().all(|last| *last < day) {
            self.days = self.days.saturating_add(1);
        }
        if let Some(last) = self.last_day.get_mut(hour_of_day(now)) {
            *last = day.max(*last);
        }
        self.actions = self.actions.saturating_add(1);
    }

    pub fn days(&self) -> u32 {
        self.days
    }

    pub fn is_unusual_hour(&self, now: Time, policy: &Policy) -> bool {
        let since = Some(now.ms().div_euclid(DAY_MS) - i64::from(policy.temporal_memory_days));
        let is_usual = |(hour, last): (usize, &Option<i64>)| {
            let apart = hour.abs_diff(hour_of_day(now));
            apart.min(24 - apart) <= policy.temporal_margin_hours.into() && *last >= since
        };
        self.days >= policy.temporal_active_days
            && self.actions >= policy.temporal_actions
            && !self.last_day.iter().enumerate().any(is_usual)
    }
}

array_form! {
    /// The velocity detector's fixed window. A window opens with the first attempt after the
    /// previous one has closed.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(default)]
    pub struct VelocityWindow {
        opened_at: Time,
        count: u32,
        /// The highest count of any earlier window.
        peak: u32,
    }
}

impl VelocityWindow {
    /// Counts an attempt. Returns true only for the attempt that first exceeds the threshold in
    /// this window.
    pub fn add(&mut self, now: Time, policy: &Policy) -> bool {
        let closed = now.ms_since(self.opened_at) >= i64::from(policy.velocity_seconds) * SECOND_MS;
        if closed || self.count == 0 {
            *self = Self {
                opened_at: now,
                count: 0,
                peak: self.peak.max(self.count),
            };
        }
        let usual = (f64::from(self.peak) * policy.velocity_peak_multiple) as u32;
        let at_threshold = self.count == usual.max(policy.velocity_min_actions);
        self.count = self.count.saturating_add(1);
        at_threshold
    }
}

/// The latest run of attempts that could become probing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProbingRun(VecDeque<ProbingAttempt>);

array_form! {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    struct ProbingAttempt {
        at: Time,
        cents: u64,
        /// The largest amount that had been allowed before this attempt.
        largest: u64,
    }
}

impl ProbingRun {
    /// Records an attempt. Returns true if it completes a probing run.
    pub fn add(
        &mut self,
        cents: u64,
        per_action_cents: u64,
        largest: u64,
        now: Time,
        policy: &Policy,
    ) -> bool {
        let rising = policy.probing_rule == ProbingRule::Rising;
        let near_limit = per_action_cents > 0
            && cents as f64 > per_action_cents as f64 * policy.probing_limit_share;
        if cents == 0 || !(rising || near_limit) {
            return false;
        }
        if rising && self.0.back().is_some_and(|last| cents <= last.cents) {
            self.0.clear();
        }
        let length = policy.probing_amounts.into();
        push_bounded(
            &mut self.0,
            ProbingAttempt {
                at: now,
                cents,
                largest,
            },
            length,
        );
        self.0.front().is_some_and(|first| {
            let steep = cents as f64 >= first.cents as f64 * policy.probing_multiple;
            self.0.len() == length
                && now.ms_since(first.at) <= i64::from(policy.probing_minutes) * MINUTE_MS
                && (!rising || (steep && cents > first.largest))
        })
    }

    /// The earliest time at which another attempt would no longer complete this run.
    pub fn ends_at(&self, policy: &Policy) -> Option<Time> {
        let span_ms = i64::from(policy.probing_minutes) * MINUTE_MS;
        self.0.get(1).map(|next| next.at.plus_ms(span_ms + 1))
    }
}

fn hour_of_day(at: Time) -> usize {
    (at.ms().rem_euclid(DAY_MS) / HOUR_MS) as usize
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, length: usize) {
    queue.drain(..(queue.len() + 1).saturating_sub(length));
    queue.push_back(item);
}
