//! The counts that the overview shows.
//!
//! A request adds to the tally in its audit chain's head, a record that it writes anyway. Sealing
//! the chain moves those counts into the totals of the principal and of its partition.

use serde::{Deserialize, Serialize};

use crate::array_form::array_form;
use crate::clock::{HOUR_MS, Time};

pub const KEPT_HOURS: i64 = 7 * 24;
const KEPT_DENIALS: usize = 6;

/// Either totals, or a delta that has yet to be added to them. In a delta, the agent counts can be
/// negative.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    /// The number of agents at each level, L0 to L4.
    pub levels: [i64; 5],
    /// The number of stopped agents.
    pub stopped: i64,
    /// The hours that had a decision, oldest first.
    pub hours: Vec<HourlyCounts>,
    /// The latest denials, newest first.
    pub denials: Vec<RecentDenial>,
}

array_form! {
    /// The decisions made in one hour.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(default)]
    pub struct HourlyCounts {
        /// Hours since the Unix epoch.
        pub hour: i64,
        pub allowed: u64,
        pub held: u64,
        pub denied: u64,
        /// The total amount of the allowed actions.
        pub cents: u64,
    }
}

/// Locates a denial's envelope in an audit chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecentDenial {
    pub at: Time,
    /// The chain's name. Empty while the denial is in that chain's own head.
    pub chain: String,
    pub position: u64,
}

impl Tally {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds `other`. Its denials that name no chain are attributed to `chain`.
    pub fn add(&mut self, other: &Self, chain: &str) {
        for (count, other) in self.levels.iter_mut().zip(other.levels) {
            *count += other;
        }
        self.stopped += other.stopped;
        other.hours.iter().for_each(|hour| self.add_hour(*hour));
        for mut denial in other.denials.iter().rev().cloned() {
            if denial.chain.is_empty() {
                chain.clone_into(&mut denial.chain);
            }
            self.add_denial(denial);
        }
    }

    pub fn add_hour(&mut self, other: HourlyCounts) {
        let position = self
            .hours
            .partition_point(|existing| existing.hour < other.hour);
        match self
            .hours
            .get_mut(position)
            .filter(|existing| existing.hour == other.hour)
        {
            Some(existing) => existing.add(&other),
            None => {
                self.hours.insert(position, other);
                self.hours
                    .retain(|existing| existing.hour > other.hour - KEPT_HOURS);
            }
        }
    }

    pub fn add_denial(&mut self, denial: RecentDenial) {
        let position = self
            .denials
            .partition_point(|existing| existing.at > denial.at);
        self.denials.insert(position, denial);
        self.denials.truncate(KEPT_DENIALS);
    }

    /// Sums `count` consecutive hours, ending with the hour that contains `last`.
    pub fn sum_hours(&self, count: i64, last: Time) -> HourlyCounts {
        let end = HourlyCounts::empty_at(last).hour;
        let mut sum = HourlyCounts {
            hour: end + 1 - count,
            ..HourlyCounts::default()
        };
        let wanted = sum.hour..=end;
        let hours = self.hours.iter().filter(|it| wanted.contains(&it.hour));
        hours.for_each(|hour| sum.add(hour));
        sum
    }
}

impl HourlyCounts {
    /// Zero counts for the hour that contains `at`.
    pub fn empty_at(at: Time) -> Self {
        Self {
            hour: at.ms().div_euclid(HOUR_MS),
            ..Self::default()
        }
    }

    pub fn start(&self) -> Time {
        Time::from_ms(self.hour * HOUR_MS)
    }

    pub fn decisions(&self) -> u64 {
        self.allowed + self.held + self.denied
    }

    fn add(&mut self, other: &Self) {
        self.allowed += other.allowed;
        self.held += other.held;
        self.denied += other.denied;
        self.cents = self.cents.saturating_add(other.cents);
    }
}
